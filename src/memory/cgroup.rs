//! The memory limits of the control groups that this process is in, of version 1 or 2.

use std::fs;
use std::path::{Path, PathBuf};

use procfs_core::{FromBufRead, ProcessCGroups};

/// Version 1 writes "no limit" as a number a little under 2^63.
const NO_LIMIT: u64 = 1 << 60;

/// The names of one version. All but the files are lines of `memory.stat`.
struct Version {
    limit_files: &'static [&'static str],
    /// The lowest limit of the enclosing groups, which a container may be unable to see.
    inherited_limit: Option<&'static str>,
    /// These three are what the kernel cannot take back, as it can cached files.
    anonymous: &'static str,
    tmpfs: &'static str,
    sockets: Option<&'static str>,
}

const VERSION_1: Version = Version {
    limit_files: &["memory.limit_in_bytes"],
    inherited_limit: Some("hierarchical_memory_limit"),
    anonymous: "total_rss",
    tmpfs: "total_shmem",
    sockets: None,
};
const VERSION_2: Version = Version {
    limit_files: &["memory.max", "memory.high"],
    inherited_limit: None,
    anonymous: "anon",
    tmpfs: "shmem",
    sockets: Some("sock"),
};

/// The process's own groups, and those that enclose them.
pub(crate) struct Cgroups(Vec<(PathBuf, &'static Version)>);

/// The most of a group's memory that is this process's doing, in bytes.
#[derive(Clone, Copy, Default)]
pub(crate) struct Own {
    pub anonymous: u64,
    pub tmpfs: u64,
    pub sockets: u64,
}

/// In bytes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Allowed {
    /// The lowest of the groups' limits.
    pub limit: u64,
    /// The least that other processes leave of any group's limit.
    pub available: u64,
}

impl Cgroups {
    pub fn of_this_process() -> Self {
        let memberships = fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
        Self::find(Path::new("/sys/fs/cgroup"), &memberships)
    }

    /// A container may see its own group as the root, so every enclosing path is tried.
    fn find(root: &Path, memberships: &str) -> Self {
        let mut groups = Vec::new();
        for group in ProcessCGroups::from_buf_read(memberships.as_bytes()).into_iter().flatten() {
            let (root, version) = match &group.controllers[..] {
                [] => (root.to_owned(), &VERSION_2),
                names if names.contains(&"memory".into()) => {
                    (root.join(names.join(",")), &VERSION_1)
                }
                _ => continue,
            };
            let path = Path::new(group.pathname.trim_start_matches('/'));
            groups.extend(path.ancestors().map(|group| (root.join(group), version)));
        }
        Self(groups)
    }

    /// `None` if no group has a limit. `own` is asked just after each group is read.
    pub fn allowed(&self, own: impl Fn() -> Own) -> Option<Allowed> {
        let allowed = |(directory, version): &(PathBuf, &Version)| {
            let read = |name| fs::read_to_string(directory.join(name)).ok();
            let stat = read("memory.stat").unwrap_or_default();
            let line = |name: Option<&str>| number_after(&stat, name?);
            let limits = version.limit_files.iter().filter_map(|it| read(*it)?.trim().parse().ok());
            let limit =
                limits.chain(line(version.inherited_limit)).min().filter(|&it| it < NO_LIMIT)?;
            let (own, beyond) = (own(), |name, own| line(name).unwrap_or(0).saturating_sub(own));
            let others = [
                beyond(Some(version.anonymous), own.anonymous),
                beyond(Some(version.tmpfs), own.tmpfs),
                beyond(version.sockets, own.sockets),
            ];
            Some(Allowed { limit, available: others.into_iter().fold(limit, u64::saturating_sub) })
        };
        self.0.iter().filter_map(allowed).reduce(|a, b| Allowed {
            limit: a.limit.min(b.limit),
            available: a.available.min(b.available),
        })
    }
}

/// The number on the line that begins with the word `name`.
pub(crate) fn number_after(text: &str, name: &str) -> Option<u64> {
    text.lines().find_map(|line| {
        let mut words = line.split_whitespace();
        (words.next()? == name).then(|| words.next()?.parse().ok())?
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_tightest_enclosing_group_counts_in_either_version() {
        let root = tempfile::tempdir().unwrap();
        for (name, text) in [
            ("a/b/memory.max", "max\n"),
            ("a/c/memory.max", "800\n"),
            ("a/c/memory.high", "300\n"),
            ("a/memory.max", "1000\n"),
            ("a/memory.stat", "anon 500\nanon_thp 9\nshmem 100\nsock 50\nactive_file 300\n"),
            ("memory/memory.limit_in_bytes", "500\n"),
            ("memory/memory.stat", "rss 1\ntotal_rss 430\ntotal_cache 20\n"),
            ("cpu,memory/memory.limit_in_bytes", "9223372036854771712\n"),
            ("io,memory/memory.limit_in_bytes", "9223372036854771712\n"),
            ("io,memory/memory.stat", "hierarchical_memory_limit 700\ntotal_rss 30\n"),
        ] {
            let path = root.path().join(name);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, text).unwrap();
        }
        let allowed = |memberships, own| {
            Cgroups::find(root.path(), memberships)
                .allowed(|| own)
                .map(|it| (it.limit, it.available))
        };
        let (none, own) = (Own::default(), Own { anonymous: 400, tmpfs: 1000, sockets: 20 });
        assert_eq!(allowed("0::/a/b\n", none), Some((1000, 350)));
        assert_eq!(allowed("0::/a/b\n", own), Some((1000, 870)));
        assert_eq!(allowed("0::/a/c\n", none), Some((300, 300)));
        // A container sees its own group as the root.
        assert_eq!(allowed("5:cpu:/a\n4:memory:/docker/1\n0::/\n", none), Some((500, 70)));
        assert_eq!(allowed("4:io,memory:/task/container\n", none), Some((700, 670)));
        assert_eq!(allowed("4:cpu,memory:/\n0::/other\n", none), None);
    }
}
