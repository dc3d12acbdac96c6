//! Whether a second copy of the cache fits in memory. Only Linux tells.

use std::fs;

use anyhow::{Result, ensure};
use rlimit::Resource;

use super::link::proto::Offer;
use crate::memory::{Cgroups, Own, number_after, resident};
use crate::server::role::node::Node;
use crate::units::size;

const OOM_SCORE: &str = "/proc/self/oom_score_adj";

/// While this lives, the kernel ends this process first if memory runs out after all.
pub(super) struct Expendable(Option<String>);

impl Drop for Expendable {
    fn drop(&mut self) {
        let _ = self.0.as_ref().map(|score| fs::write(OOM_SCORE, score));
    }
}

/// `kept` is what the offered entries will weigh here.
pub(super) fn make_sure_of_room(offer: &Offer, kept: u64, node: &Node) -> Result<Expendable> {
    // As docs/operations.md allows for any server.
    let needed =
        kept.saturating_add(kept / 4).min(node.config.load.process_memory.unwrap_or(u64::MAX));
    let (machine, own) = (fs::read_to_string("/proc/meminfo").unwrap_or_default(), resident());
    let left =
        |limit: Resource, used: Option<u64>| Some(limit.get_soft().ok()?.saturating_sub(used?));
    let rooms = [
        (number_after(&machine, "MemAvailable:").map(|kilobytes| kilobytes << 10), "the machine"),
        (cgroup_room(node, offer), "the cgroup"),
        (left(Resource::AS, own.map(|it| it.mapped)), "ulimit -v"),
        (left(Resource::DATA, own.map(|it| it.data)), "ulimit -d"),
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
    let score = fs::read_to_string(OOM_SCORE).ok();
    Ok(Expendable(score.filter(|_| fs::write(OOM_SCORE, "1000").is_ok())))
}

/// The copy must fit whole if both servers are in one cgroup, or they would make each other shed.
/// `None` if they are not, or there is no limit: the copy then keeps what fits, as a start does.
fn cgroup_room(node: &Node, offer: &Offer) -> Option<u64> {
    let own = Own { anonymous: resident()?.anonymous, ..Own::default() };
    let group = Cgroups::of_this_process().allowed(|| own)?;
    let others = group.limit - group.available.min(group.limit);
    match node.memory.as_ref().filter(|_| node.config.has_memory_limit_of_cgroup()) {
        Some(memory) => (others > offer.used_bytes / 2).then(|| memory.spare_bytes()),
        None => Some(group.available.saturating_sub(own.anonymous)),
    }
}
