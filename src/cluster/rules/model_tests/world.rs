//! The nodes, the coordinator and the messages between them, and what each event does to those.
//!
//! Any message or swap may be late or lost, which covers pauses and partitions. The key's value is
//! the set of writes that were applied to it, so a read is stale if it lacks one that was seen before.
//! Nodes 0 and 1 are one shard, and nodes 2 and 3 another.

use std::sync::Arc;
use std::time::Duration;

use stateright::{Model, Property};

use crate::cluster::record::{Member, Record, Shard};
use crate::cluster::rules::rule::{Omitted, Rule};
use crate::cluster::rules::*;
use crate::slot::SlotSet;

const TIMEOUT: Duration = Duration::from_secs(10);
/// In the time that a standby counts as one time-out, the primary's clock counts only this.
const SLOWEST_TICK: Duration = Duration::from_secs(9);
pub const NEVER_STALE: &str = "no read is stale";
/// Of two. It is the one that a second shard gets.
const KEYS_SLOT: u32 = 1;

type Writes = u8;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Node {
    rules: Rules,
    value: Writes,
    clock: Time,
    open_batch: u64,
    /// The batch that has its last write, and whether that is still to be acknowledged.
    last_write: (u64, bool),
    /// The number of the link on which it gives the key's slot, or takes it.
    link: Option<u8>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
enum Message {
    Copy { to: Member, value: Writes, position: u64 },
    Batch { to: Member, value: Writes, number: u64, sent: Time, releases: bool },
    Confirmation { from: Member, number: u64, sent: Time, grant: Duration },
    Entries { to: Member, link: u8, value: Writes },
    Promise { link: u8, serial: u64 },
}

/// How many more of each may happen.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Budget {
    pub writes: u8,
    pub copies: u8,
    pub batches: u8,
    pub ticks: u8,
    pub restarts: u8,
    pub swaps: u8,
    pub gifts: u8,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct World {
    nodes: Vec<Node>,
    record: Option<Arc<Record>>,
    /// Each lands only on the serial before its own.
    swaps: Vec<Record>,
    /// For each node, with the `run` of the primary that they are from or for.
    inboxes: Vec<Vec<(u64, Message)>>,
    /// The writes that were acknowledged or read.
    seen: Writes,
    has_stale_read: bool,
    left: Budget,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Crash {
    WithJournal,
    WithoutJournal,
    WithDiskLost,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Event {
    Write,
    SendCopy,
    SendBatch {
        releases: bool,
    },
    AwaitFollower,
    WantFollower(bool),
    Receive(usize),
    ReadRecord,
    ReadAndSwap,
    AskStandby,
    Restart(Crash),
    TakeOverInPlace,
    Land(usize),
    Tick,
    /// Only before the search begins.
    AskForTwoShards,
    Vacate,
    TurnToSecondShard,
    Give,
    Promise,
    LoseLink,
    FreeUnowned,
}

pub struct Search {
    pub omitted: Omitted,
    /// Those that act. The others take no part.
    pub nodes: Vec<usize>,
    /// What has happened before the search begins.
    pub prefix: Vec<(usize, Event)>,
    pub budget: Budget,
}

impl Node {
    fn serves_key(&self) -> bool {
        self.rules.served_slots().is_some_and(|slots| slots.has(KEYS_SLOT))
    }
}

impl Search {
    fn node(&self, index: usize, (copy, run): (u64, u64), seen: Seen, files: Option<Node>) -> Node {
        let me = Member {
            copy,
            run,
            address: index.to_string(),
            keeps_files: true,
            ..Member::default()
        };
        let value = files.as_ref().map_or(0, |it| it.value);
        let restart = Restart::new(files.is_some_and(|it| it.rules.is_whole()), false, Time::ZERO);
        let rules = Rules::new(me, seen, restart, (TIMEOUT, TIMEOUT));
        let rules = Rules { omitted: self.omitted, ..rules };
        Node { rules, value, clock: Time::ZERO, open_batch: 1, last_write: (0, false), link: None }
    }

    /// `None` if the event cannot happen.
    fn apply(&self, world: &mut World, index: usize, event: Event) -> Option<()> {
        let spend = |left: &mut u8| left.checked_sub(1).map(|less| *left = less);
        let [node, other] = world.nodes.get_disjoint_mut([index, index ^ 1]).unwrap();
        let (left, now, run) = (&mut world.left, node.clock, node.rules.me.run);
        match event {
            Event::Write => {
                node.serves_key().then(|| spend(&mut left.writes))??;
                node.value |= 1 << left.writes;
                node.last_write = (node.open_batch, true);
            }
            Event::SendCopy => {
                spend(&mut left.copies)?;
                let mut to = other.rules.me.clone();
                if self.omitted.keeps(Rule::CopiesAreNew) {
                    to.copy = 100 + u64::from(left.copies);
                }
                node.rules.attach(to.clone(), node.open_batch).then_some(())?;
                let copy = Message::Copy { to, value: node.value, position: node.open_batch };
                node.open_batch += 1;
                world.inboxes[index ^ 1].push((run, copy));
            }
            Event::SendBatch { releases } => {
                let (to, number) = (node.rules.follower()?.member.clone(), node.open_batch);
                spend(&mut left.batches)?;
                if releases {
                    node.rules.release(number);
                }
                node.open_batch += 1;
                let batch = Message::Batch { to, value: node.value, number, sent: now, releases };
                world.inboxes[index ^ 1].push((run, batch));
            }
            Event::AwaitFollower => node.rules.await_follower(|_| node.open_batch),
            Event::WantFollower(is_wanted) => node.rules.want_follower(is_wanted),
            Event::Receive(at) => {
                let (primary, message) = world.inboxes[index].get(at).cloned()?;
                world.inboxes[index].remove(at);
                let answer = receive(node, primary, message)?;
                world.inboxes[index ^ 1].extend(answer.map(|answer| (primary, answer)));
            }
            Event::ReadRecord => node.rules.learn(world.record.as_ref(), now),
            Event::ReadAndSwap => {
                node.rules.learn(world.record.as_ref(), now);
                let mut swap = node.rules.propose(now)?;
                if world.record.is_none() {
                    swap.shards[0].slots = SlotSet::all(2.try_into().unwrap());
                }
                (!world.swaps.contains(&swap)).then_some(())?;
                spend(&mut left.swaps)?;
                world.swaps.push(swap);
            }
            Event::AskStandby => {
                let standby = node.rules.standby_to_ask()?.clone();
                node.rules.note_restart_of(&standby, other.rules.has_restarted(&standby)?);
            }
            Event::Restart(crash) => {
                spend(&mut left.restarts)?;
                let (run, copy) = (10 + u64::from(left.restarts), node.rules.me.copy);
                let (seen, no_record) = (node.rules.seen, Seen { cluster: run, serial: 0 });
                *node = match crash {
                    Crash::WithJournal => self.node(index, (copy, run), seen, Some(node.clone())),
                    Crash::WithoutJournal => self.node(index, (copy, run), seen, None),
                    Crash::WithDiskLost => self.node(index, (run, run), no_record, None),
                };
            }
            Event::TakeOverInPlace => {
                spend(&mut left.restarts)?;
                let json = serde_json::to_string(&node.rules).unwrap();
                let rules = Rules { omitted: self.omitted, ..serde_json::from_str(&json).unwrap() };
                (node.rules, node.link) = (rules.inherit(TIMEOUT, now), None);
            }
            Event::Land(at) if index == 0 => land(world, at)?,
            Event::Tick if index == 0 => {
                spend(&mut left.ticks)?;
                for node in &mut world.nodes {
                    node.clock += if node.rules.is_primary() { SLOWEST_TICK } else { TIMEOUT };
                }
            }
            Event::Land(_) | Event::Tick => return None,
            Event::AskForTwoShards => {
                let mut next = world.record.as_ref()?.next();
                next.scale(2, None);
                world.record = Some(next.into());
            }
            Event::Vacate => node.rules.vacate(200).then(|| node.rules.note_vacant(200))?,
            Event::TurnToSecondShard => node.rules.turn_to(1),
            Event::Give => {
                let record = node.rules.record()?.clone();
                let planned = record.moves().pop()?;
                spend(&mut left.gifts)?;
                node.rules.begin_gift(planned.slots, planned.to).then_some(())?;
                let (to, link) = (record.shard(planned.to)?.primary.clone(), left.gifts);
                node.link = Some(link);
                let inbox = &mut world.inboxes[to.address.parse::<usize>().unwrap()];
                inbox.push((run, Message::Entries { to, link, value: node.value }));
            }
            Event::Promise => {
                let link = node.link.filter(|_| index >= 2)?;
                let serial = node.rules.promise(node.last_write.0, now)?;
                node.link = None;
                let promise = (run, Message::Promise { link, serial });
                world.inboxes[..2].iter_mut().for_each(|inbox| inbox.push(promise.clone()));
            }
            Event::LoseLink => {
                node.link = None;
                node.rules.withdraw_gift();
                node.rules.revoke_promise();
            }
            Event::FreeUnowned => {
                let is_free = node.rules.unowned_slots()?.has(KEYS_SLOT) && node.link.is_none();
                (is_free && node.value != 0).then_some(())?;
                (node.value, node.last_write) = (0, (node.open_batch, false));
            }
        }
        answer_calls(world);
        drop_dead_messages(world);
        Some(())
    }
}

fn receive(node: &mut Node, primary: u64, message: Message) -> Option<Option<Message>> {
    let (rules, now) = (&mut node.rules, node.clock);
    match message {
        Message::Copy { to, value, position } => {
            (to.run == rules.me.run && rules.begin_copy(primary, to.copy)).then_some(())?;
            rules.finish_copy(&to, primary, position, now);
            node.value = value;
            Some(None)
        }
        Message::Batch { to, value, number, sent, releases } => {
            (to == rules.me && rules.position(primary)? < number).then_some(())?;
            node.value = value;
            let grant = rules.confirm(primary, number, releases, now)?;
            Some(Some(Message::Confirmation { from: to, number, sent, grant }))
        }
        Message::Confirmation { from, number, sent, grant } => {
            (primary == rules.me.run).then_some(())?;
            rules.note_confirmation(&from, number, sent, grant);
            Some(None)
        }
        Message::Entries { link, value, .. } => {
            let is_idle = node.link.is_none() && !rules.has_promised();
            (is_idle && rules.unowned_slots()?.has(KEYS_SLOT)).then_some(())?;
            (node.value, node.last_write, node.link) =
                (value, (node.open_batch, false), Some(link));
            Some(None)
        }
        Message::Promise { serial, .. } => {
            rules.note_promise(serial);
            Some(None)
        }
    }
}

fn land(world: &mut World, at: usize) -> Option<()> {
    let record = Arc::new(world.swaps.get(at)?.clone());
    world.swaps.clear();
    let Some(before) = world.record.replace(record.clone()) else { return Some(()) };
    let new = record.shards.iter().find(|shard| shard.slots.has(KEYS_SLOT)).expect("one owner");
    let old: &Shard = before.shard(new.id)?;
    // As on one server, files without a journal lose writes. That is allowed only if the record
    // listed no standby that still has them.
    let has_them = |it: &Member| {
        world.nodes.iter().any(|node| node.rules.me.copy == it.copy && node.rules.is_whole())
    };
    let has_resumed = new.primary.copy == old.primary.copy && new.primary != old.primary;
    if has_resumed && !has_them(&new.primary) && !old.standby.as_ref().is_some_and(has_them) {
        world.seen = 0;
        // A write whose answer is still on its way was made before that loss.
        world.nodes.iter_mut().for_each(|node| node.last_write.1 = false);
    }
    Some(())
}

/// Each node answers all that it may, as soon as it may.
fn answer_calls(world: &mut World) {
    for node in &mut world.nodes {
        let (batch, is_waiting) = &mut node.last_write;
        let Some(permit) = node.rules.permit() else {
            (*is_waiting, node.link) = (false, None);
            continue;
        };
        if *is_waiting && permit.allows(Need::Write(*batch), || node.clock) {
            (world.seen, *is_waiting) = (world.seen | node.value, false);
        }
    }
    let may_read = |it: &&Node| {
        let allows = |permit: Permit| permit.allows(Need::Read(it.last_write.0), || it.clock);
        it.serves_key() && it.rules.permit().is_some_and(allows)
    };
    world.nodes.iter().filter(may_read).for_each(|node| world.seen |= node.value);
    world.has_stale_read |=
        world.nodes.iter().filter(may_read).any(|it| world.seen & !it.value != 0);
}

/// Those that can never be received would only tell equal worlds apart.
fn drop_dead_messages(world: &mut World) {
    for (inbox, node) in world.inboxes.iter_mut().zip(&world.nodes) {
        inbox.retain(|(primary, message)| match message {
            Message::Copy { to, .. } | Message::Batch { to, .. } | Message::Entries { to, .. } => {
                to.run == node.rules.me.run
            }
            Message::Promise { link, .. } => node.link == Some(*link),
            Message::Confirmation { .. } => {
                *primary == node.rules.me.run && node.rules.is_primary()
            }
        });
    }
}

impl Model for Search {
    type State = World;
    type Action = (usize, Event);

    fn init_states(&self) -> Vec<World> {
        let node = |index: usize| {
            let id = index as u64 + 1;
            self.node(index, (id, id), Seen { cluster: id, serial: 0 }, None)
        };
        let left =
            Budget { writes: 8, copies: 50, batches: 9, ticks: 0, restarts: 0, swaps: 9, gifts: 9 };
        let (record, swaps, seen, has_stale_read) = Default::default();
        let count = if self.budget.gifts > 0 { 4 } else { 2 };
        let (nodes, inboxes) = ((0..count).map(node).collect(), vec![Vec::new(); count]);
        let mut world = World { nodes, record, swaps, inboxes, seen, has_stale_read, left };
        for &(index, event) in &self.prefix {
            self.apply(&mut world, index, event)
                .unwrap_or_else(|| panic!("{index} cannot {event:?}"));
        }
        vec![World { left: self.budget, ..world }]
    }

    fn actions(&self, world: &World, actions: &mut Vec<Self::Action>) {
        use Event::*;
        for &index in &self.nodes {
            let (node, mut events) =
                (&world.nodes[index], vec![ReadRecord, ReadAndSwap, AskStandby, Tick]);
            if node.rules.is_primary() && world.nodes.len() > 2 {
                events.extend([Give, Promise, LoseLink, FreeUnowned]);
            }
            if node.rules.is_primary() {
                events.extend([Write, SendCopy, AwaitFollower]);
                events.extend([false, true].map(WantFollower));
                events.extend([false, true].map(|releases| SendBatch { releases }));
            }
            if world.left.restarts > 0 {
                let crashes = [Crash::WithJournal, Crash::WithoutJournal, Crash::WithDiskLost];
                events.extend(crashes.map(Restart).into_iter().chain([TakeOverInPlace]));
            }
            events.extend((0..world.inboxes[index].len()).map(Receive));
            events.extend((0..world.swaps.len()).map(Land));
            actions.extend(events.into_iter().map(|event| (index, event)));
        }
    }

    fn next_state(&self, world: &World, (index, event): Self::Action) -> Option<World> {
        let mut next = world.clone();
        self.apply(&mut next, index, event).map(|()| next)
    }

    fn properties(&self) -> Vec<Property<Self>> {
        vec![
            Property::always(NEVER_STALE, |_, world: &World| !world.has_stale_read),
            Property::sometimes(
                "another process, of the last shard, serves a write",
                |_, world: &World| {
                    let has_it = |it: &Node| it.serves_key() && it.value & world.seen != 0;
                    let last_shard = &world.nodes[world.nodes.len() - 2..];
                    last_shard.iter().any(|it| it.rules.me.run != 1 && has_it(it))
                },
            ),
        ]
    }
}
