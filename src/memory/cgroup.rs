//! The memory limits of the control groups that this process is in, of version 1 or 2.

use std::fs;
use std::path::{Path, PathBuf};

use procfs_core::{FromBufRead, ProcessCGroups};

/// Version 1 writes "no limit" as a number a little under 2^63.
const NO_LIMIT: u64 = 1 << 60;

/// The names of one version.
struct Version {
    limit_files: &'static [&'static str],
    /// The lines of `memory.stat` that the kernel cannot take back, as it can cached files.
    used_fields: &'static [&'static str],
}

const VERSION_1: Version =
    Version { limit_files: &["memory.limit_in_bytes"], used_fields: &["total_rss", "total_shmem"] };
const VERSION_2: Version =
    Version { limit_files: &["memory.max", "memory.high"], used_fields: &["anon", "shmem"] };

/// The process's own groups, and those that enclose them.
pub(crate) struct Cgroups(Vec<(PathBuf, &'static Version)>);

/// In bytes, for all the processes of one group.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct GroupMemory {
    pub limit: u64,
    pub used: u64,
}

impl GroupMemory {
    pub fn room(self) -> u64 {
        self.limit.saturating_sub(self.used)
    }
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

    /// The group with the least room, if any has a limit.
    pub fn tightest(&self) -> Option<GroupMemory> {
        let memory = |(directory, version): &(PathBuf, &Version)| {
            let read = |name| fs::read_to_string(directory.join(name)).ok();
            let limits = version.limit_files.iter().filter_map(|it| read(*it)?.trim().parse().ok());
            let limit = limits.min().filter(|&limit: &u64| limit < NO_LIMIT)?;
            let stat = read("memory.stat").unwrap_or_default();
            let used = version.used_fields.iter().filter_map(|name| number_after(&stat, name));
            Some(GroupMemory { limit, used: used.fold(0, u64::saturating_add) })
        };
        self.0.iter().filter_map(memory).min_by_key(|memory| memory.room())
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
            ("a/memory.stat", "anon 500\nanon_thp 9\nshmem 100\nactive_file 300\n"),
            ("memory/memory.limit_in_bytes", "500\n"),
            ("memory/memory.stat", "rss 1\ntotal_rss 430\ntotal_cache 20\n"),
            ("cpu,memory/memory.limit_in_bytes", "9223372036854771712\n"),
        ] {
            let path = root.path().join(name);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, text).unwrap();
        }
        let tightest = |memberships| {
            Cgroups::find(root.path(), memberships).tightest().map(|it| (it.limit, it.used))
        };
        assert_eq!(tightest("0::/a/b\n"), Some((1000, 600)));
        assert_eq!(tightest("0::/a/c\n"), Some((300, 0)));
        // A container sees its own group as the root.
        assert_eq!(tightest("5:cpu:/a\n4:memory:/docker/1\n0::/\n"), Some((500, 430)));
        assert_eq!(tightest("4:cpu,memory:/\n0::/other\n"), None);
    }
}
