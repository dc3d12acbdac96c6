//! Which pipeline a call goes on: the only one, its slot's in a tier, or its shard's in a cluster.

use std::collections::HashMap;
use std::num::NonZeroU32;
use std::sync::{Arc, OnceLock, Weak};

use tokio::time::sleep;

use super::backoff;
use super::mutex::Mutex;
use super::pipeline::Pipeline;
use super::routing::{Access, Finder, Link, Monitor, Node, Route, Slot, Task};
use crate::rpc::features::Features;
use crate::rpc::proto::{ShardPlace, WatchShardsRequest, WatchShardsResponse};
use crate::slot::slot;

/// Beside the client's own addresses, calls that are about no one key may go to this many primaries.
/// So the client outlives the nodes that it was given.
const OTHER_FRONTS: usize = 3;
/// More than any cluster has.
const MOST_SLOTS: u32 = 1 << 16;

pub(super) struct Lanes {
    /// For the client's own addresses.
    front: Arc<Monitor>,
    finder: OnceLock<Finder>,
    seeds: Vec<Arc<Node>>,
    access: Access,
    pub slots: Option<NonZeroU32>,
    state: Mutex<State>,
    follower: OnceLock<Task>,
}

#[derive(Default)]
struct State {
    /// On the front: one for each slot in use, and one for calls without a slot.
    pipelines: HashMap<Slot, Arc<Pipeline>, foldhash::fast::RandomState>,
    /// From when the cluster first has several shards.
    map: Option<Arc<Map>>,
}

struct Map {
    /// Those of the cluster and of its record.
    numbers: (u64, u64),
    slot_count: NonZeroU32,
    /// For each slot, the index of its shard.
    owners: Vec<Option<u16>>,
    shards: Vec<Arc<Shard>>,
}

struct Shard {
    id: u32,
    monitor: Arc<Monitor>,
    finder: Arc<Finder>,
    direct: Arc<Pipeline>,
    /// Until one of its nodes has answered. Behind a proxy, none may be in reach.
    by_front: Arc<Pipeline>,
}

impl Lanes {
    pub fn new(link: Link, access: Access, slots: Option<NonZeroU32>) -> Arc<Self> {
        let (seeds, front) = (link.nodes(), Arc::new(Monitor::new(link, slots)));
        let (finder, state, follower) = Default::default();
        let this = Arc::new(Self { front, finder, seeds, access, slots, state, follower });
        if this.seeds.len() > 1 {
            this.front_finder().watch(&this.seeds);
        }
        if slots.is_none() {
            this.follower.get_or_init(|| {
                Task(tokio::spawn(follow_map(Arc::downgrade(&this), this.front.clone())))
            });
        }
        this
    }

    #[inline]
    pub fn of_key(&self, key: &str) -> Arc<Pipeline> {
        let mut state = self.state.lock();
        match state.map.as_ref().and_then(|map| Some(&map.shards[map.owner_of(key)?])) {
            Some(shard) => shard.lane(),
            None => self.on_front(&mut state, self.slots.map(|slots| slot(key, slots))),
        }
    }

    /// As [`Self::of_key`], for a batch. A key must have one lane throughout, or its items could pass
    /// each other.
    pub fn as_they_stand(&self) -> impl Fn(&str) -> Arc<Pipeline> {
        let map = self.state.lock().map.clone();
        let lanes: Vec<_> =
            map.iter().flat_map(|map| &map.shards).map(|shard| shard.lane()).collect();
        move |key| match map.as_ref().and_then(|map| map.owner_of(key)) {
            Some(index) => lanes[index].clone(),
            None => self.of_slot(self.slots.map(|slots| slot(key, slots))),
        }
    }

    pub fn of_slot(&self, slot: Slot) -> Arc<Pipeline> {
        self.on_front(&mut self.state.lock(), slot)
    }

    fn on_front(&self, state: &mut State, slot: Slot) -> Arc<Pipeline> {
        state.pipelines.entry(slot).or_insert_with(|| self.new_on_front(slot)).clone()
    }

    fn new_on_front(&self, slot: Slot) -> Arc<Pipeline> {
        Pipeline::new(Route::new(slot, self.front.clone()), None).into()
    }

    fn front_finder(&self) -> &Finder {
        self.finder.get_or_init(|| Finder::start(self.front.clone()))
    }

    fn learn(&self, told: WatchShardsResponse) {
        let (before, numbers) = (self.state.lock().map.clone(), (told.cluster, told.serial));
        let is_needed = before
            .as_ref()
            .map_or(told.shards.len() > 1, |it| it.numbers.0 != numbers.0 || it.numbers < numbers);
        let Some(slot_count) =
            NonZeroU32::new(told.slot_count).filter(|it| is_needed && it.get() <= MOST_SLOTS)
        else {
            return;
        };
        let (mut owners, mut shards, mut fronts) =
            (vec![None; told.slot_count as usize], Vec::new(), self.seeds.clone());
        for (index, place) in (0..=u16::MAX).zip(&told.shards) {
            let kept = before.iter().flat_map(|map| &map.shards).find(|shard| shard.id == place.id);
            let (nodes, shard) = (
                self.nodes_of(place, kept),
                kept.cloned().unwrap_or_else(|| self.new_shard(place.id)),
            );
            shard.monitor.link.set_nodes([&nodes[..], &self.seeds].concat());
            shard.finder.expect(told.cluster, false);
            shard.finder.watch(&nodes);
            fronts.extend(nodes.first().filter(|_| usize::from(index) < OTHER_FRONTS).cloned());
            for &[first, last] in place.slot_ranges.as_chunks().0 {
                owners
                    .get_mut(first as usize..=last as usize)
                    .unwrap_or_default()
                    .fill(Some(index));
            }
            shards.push(shard);
        }
        self.front_finder().expect(told.cluster, shards.len() > 1);
        self.front_finder().watch(&fronts);
        self.front.link.set_nodes(fronts);
        self.state.lock().map = Some(Arc::new(Map { numbers, slot_count, owners, shards }));
    }

    /// An address that cannot be used is left out, as if it were out of reach.
    fn nodes_of(&self, place: &ShardPlace, kept: Option<&Arc<Shard>>) -> Vec<Arc<Node>> {
        let known = kept.map(|shard| shard.monitor.link.nodes()).unwrap_or_default();
        let node = |address: &String| {
            let known = known.iter().find(|node| node.address == *address).cloned();
            known.or_else(|| self.access.node_behind(&self.seeds[0], address).ok())
        };
        [&place.primary, &place.standby]
            .into_iter()
            .filter(|it| !it.is_empty())
            .filter_map(node)
            .collect()
    }

    fn new_shard(&self, id: u32) -> Arc<Shard> {
        let link = Link::new(self.seeds.clone(), (0, self.front.link.current()), Features::CLUSTER);
        let monitor = Arc::new(Monitor::new(link, None));
        let finder = Arc::new(Finder::start(monitor.clone()));
        let direct = Pipeline::new(Route::new(None, monitor.clone()), Some(finder.clone())).into();
        Arc::new(Shard { id, monitor, finder, direct, by_front: self.new_on_front(None) })
    }
}

impl Map {
    #[inline]
    fn owner_of(&self, key: &str) -> Option<usize> {
        self.owners[slot(key, self.slot_count) as usize].map(usize::from)
    }
}

impl Shard {
    #[inline]
    fn lane(&self) -> Arc<Pipeline> {
        if self.finder.has_found() { self.direct.clone() } else { self.by_front.clone() }
    }
}

/// It does nothing until a server has said that it is in a cluster.
async fn follow_map(lanes: Weak<Lanes>, front: Arc<Monitor>) {
    front.has_met_cluster.notified().await;
    let mut failures = 0;
    loop {
        let connection = front.link.current();
        let follow = async {
            let (mut cluster, request) =
                (connection.cluster(), connection.request(WatchShardsRequest {}, None));
            let mut maps = cluster.watch_shards(request).await.ok()?.into_inner();
            while let Some(told) = maps.message().await.ok()? {
                lanes.upgrade()?.learn(told);
                failures = 0;
            }
            Some(())
        };
        tokio::select! {
            _ = follow => {}
            () = front.link.replaces(&connection) => continue,
        }
        failures += 1;
        sleep(4 * backoff::pause(failures)).await;
    }
}

impl Drop for Lanes {
    fn drop(&mut self) {
        self.front.close();
    }
}
