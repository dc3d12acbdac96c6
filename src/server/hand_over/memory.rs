//! Whether a second copy of the cache fits in memory. Only Linux tells.

use std::fs;
use std::path::Path;

use anyhow::{Result, ensure};
use rlimit::Resource;

use super::link::proto::Offer;
use crate::cache::LimitChange;
use crate::units::size;

const OOM_SCORE: &str = "/proc/self/oom_score_adj";

/// While this lives, the kernel ends this process first if memory runs out after all.
pub(super) struct Expendable(Option<String>);

impl Drop for Expendable {
    fn drop(&mut self) {
        let _ = self.0.as_ref().map(|score| fs::write(OOM_SCORE, score));
    }
}

pub(super) fn make_sure_of_room(offer: &Offer, limits: LimitChange) -> Result<Expendable> {
    let mean = offer.used_bytes / offer.entries.max(1);
    let kept = [limits.max_weight, limits.max_capacity.map(|count| count.saturating_mul(mean))];
    let kept = kept.into_iter().flatten().fold(offer.used_bytes, u64::min);
    // As docs/operations.md allows for any server.
    let needed = kept.saturating_add(kept / 4);
    let rooms = [
        (kilobytes("/proc/meminfo", "MemAvailable:"), "the machine"),
        (
            cgroup_room(
                Path::new("/sys/fs/cgroup"),
                &read("/proc/self/cgroup").unwrap_or_default(),
            ),
            "the cgroup",
        ),
        (rlimit_room(Resource::AS, "VmSize:"), "ulimit -v"),
        (rlimit_room(Resource::DATA, "VmData:"), "ulimit -d"),
    ];
    for (room, whose) in rooms.into_iter().filter_map(|(room, whose)| Some((room?, whose))) {
        ensure!(
            needed <= room,
            "too little memory for a copy of the cache: it needs about {}, and {whose} leaves {}; \
             free some, give a smaller --max-bytes, or stop the old server and start this one",
            size(needed),
            size(room)
        );
    }
    Ok(Expendable(read(OOM_SCORE).filter(|_| fs::write(OOM_SCORE, "1000").is_ok())))
}

fn read(path: impl AsRef<Path>) -> Option<String> {
    fs::read_to_string(path).ok()
}

/// The number on the line that begins with the word `name`.
fn field(path: impl AsRef<Path>, name: &str) -> Option<u64> {
    read(path)?.lines().find_map(|line| {
        let mut words = line.split_whitespace();
        (words.next()? == name).then(|| words.next()?.parse().ok())?
    })
}

fn kilobytes(path: &str, name: &str) -> Option<u64> {
    Some(field(path, name)? << 10)
}

fn rlimit_room(resource: Resource, used: &str) -> Option<u64> {
    Some(resource.get_soft().ok()?.saturating_sub(kilobytes("/proc/self/status", used)?))
}

/// The least that any enclosing group has left. Cached files count as free.
fn cgroup_room(root: &Path, memberships: &str) -> Option<u64> {
    let rooms = memberships.lines().filter_map(|line| {
        let (controllers, group) = line.split_once(':')?.1.split_once(":/")?;
        let (root, limit, used, prefix) = match controllers {
            "" => (root.to_owned(), "memory.max", "memory.current", ""),
            "memory" => {
                (root.join("memory"), "memory.limit_in_bytes", "memory.usage_in_bytes", "total_")
            }
            _ => return None,
        };
        let room = |group: &Path| {
            let group = root.join(group);
            let number = |name| read(group.join(name))?.trim().parse::<u64>().ok();
            let stat = |name| field(group.join("memory.stat"), &format!("{prefix}{name}"));
            let files: u64 = ["active_file", "inactive_file"].into_iter().filter_map(stat).sum();
            Some(number(limit)?.saturating_sub(number(used)?.saturating_sub(files)))
        };
        Path::new(group).ancestors().filter_map(room).min()
    });
    rooms.min()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_tightest_enclosing_cgroup_counts_in_either_version() {
        let root = tempfile::tempdir().unwrap();
        for (name, text) in [
            ("a/b/memory.max", "max\n"),
            ("a/b/memory.current", "10\n"),
            ("a/memory.max", "1000\n"),
            ("a/memory.current", "900\n"),
            ("a/memory.stat", "anon 600\ninactive_file 200\nactive_file 100\n"),
            ("memory/memory.limit_in_bytes", "500\n"),
            ("memory/memory.usage_in_bytes", "450\n"),
            ("memory/memory.stat", "active_file 1\ntotal_active_file 20\n"),
        ] {
            let path = root.path().join(name);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, text).unwrap();
        }
        assert_eq!(cgroup_room(root.path(), "0::/a/b\n"), Some(400));
        // A container sees its own group as the root.
        assert_eq!(cgroup_room(root.path(), "5:cpu:/a\n4:memory:/docker/1\n0::/\n"), Some(70));
        assert_eq!(cgroup_room(root.path(), "0::/other\n"), None);
    }
}
