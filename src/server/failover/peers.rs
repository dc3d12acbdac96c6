//! The nodes that have a link to this one while it is the primary.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use parking_lot::Mutex;

use crate::cluster::{Closeness, MAX_SHARDS, Member, Time};

/// More links than this are refused.
pub(super) const MAX_PEERS: usize = 4 * MAX_SHARDS as usize;

#[derive(Clone)]
pub(super) struct Peer {
    pub member: Member,
    pub release: String,
    pub stage: Stage,
    pub is_leaving: bool,
    pub wants_copy: bool,
    /// From the sending of the last batch that it has confirmed, until it did.
    pub round_trip: Duration,
    /// When the oldest batch that it has not confirmed was sent.
    pub awaited_since: Option<Time>,
}

impl Peer {
    pub fn new(member: Member, release: String) -> Self {
        let (is_leaving, wants_copy, round_trip, awaited_since) = Default::default();
        Self {
            member,
            release,
            stage: Stage::Spare,
            is_leaving,
            wants_copy,
            round_trip,
            awaited_since,
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Stage {
    Spare,
    Copying,
    /// It is sent the log. With how old its last batch was when it confirmed that.
    Fed(Option<Duration>),
}

#[derive(Default)]
pub(super) struct Peers {
    /// With the number of the last to be admitted.
    linked: Mutex<(u64, BTreeMap<u64, Peer>)>,
    /// The `run` of each that was lately given a copy.
    tried: Mutex<VecDeque<u64>>,
}

/// One link's place. It is given up when this is dropped.
pub(super) struct Seat<'a> {
    peers: &'a Peers,
    number: u64,
}

impl Peers {
    /// It displaces any earlier link from that address. `None` if there are too many.
    pub fn admit(&self, peer: Peer) -> Option<Seat<'_>> {
        let (last, all) = &mut *self.linked.lock();
        all.retain(|_, other| other.member.address != peer.member.address);
        (all.len() < MAX_PEERS).then(|| {
            *last += 1;
            all.insert(*last, peer);
            Seat { peers: self, number: *last }
        })
    }

    pub fn all(&self) -> Vec<Peer> {
        self.linked.lock().1.values().cloned().collect()
    }

    pub fn note_copy(&self, to: &Member) {
        let mut tried = self.tried.lock();
        tried.truncate(MAX_PEERS);
        tried.push_front(to.run);
    }

    /// Whether a spare waits that is farther from `primary` than `standby` is. One that has had its
    /// chance does not count, or a node whose copies fail would keep the shard without a standby.
    pub fn has_farther_spare(&self, primary: &Member, standby: &Member) -> bool {
        let closeness = primary.closeness(standby);
        let is_better = |peer: &Peer| {
            peer.wants_copy
                && primary.closeness(&peer.member) < closeness
                && !self.tried.lock().contains(&peer.member.run)
        };
        closeness > Closeness::Apart && self.linked.lock().1.values().any(is_better)
    }

    pub fn find(&self, member: &Member) -> Option<Peer> {
        self.linked.lock().1.values().find(|peer| peer.member == *member).cloned()
    }
}

impl Seat<'_> {
    /// `None` if it has been displaced.
    pub fn change<T>(&self, change: impl FnOnce(&mut Peer) -> T) -> Option<T> {
        self.peers.linked.lock().1.get_mut(&self.number).map(change)
    }
}

impl Drop for Seat<'_> {
    fn drop(&mut self) {
        self.peers.linked.lock().1.remove(&self.number);
    }
}
