//! Every order of events among two nodes, a coordinator and one key, within a budget of each kind of
//! event. The nodes run the real [`Rules`].
//!
//! Any message or swap may be late or lost, which covers pauses and partitions. The key's value is
//! the set of writes that were applied to it, so a read is stale if it lacks one that was seen before.

use std::time::Duration;

use stateright::{Checker, HasDiscoveries, Model, Property};

use super::rule::{Omitted, Rule};
use super::*;
use crate::cluster::record::{Member, Record};

const TIMEOUT: Duration = Duration::from_secs(10);
/// In the time that a standby counts as one time-out, the primary's clock counts only this.
const SLOWEST_TICK: Duration = Duration::from_secs(9);
const NEVER_STALE: &str = "no read is stale";

type Writes = u8;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Node {
    rules: Rules,
    value: Writes,
    clock: Time,
    open_batch: u64,
    /// The batch that has its last write, and whether that is still to be acknowledged.
    last_write: (u64, bool),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
enum Message {
    Copy { to: Member, value: Writes, position: u64 },
    Batch { to: Member, value: Writes, number: u64, sent: Time, releases: bool },
    Confirmation { from: Member, number: u64, sent: Time, grant: Duration },
}

/// How many more of each may happen.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct Budget {
    writes: u8,
    copies: u8,
    batches: u8,
    ticks: u8,
    restarts: u8,
    swaps: u8,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct World {
    nodes: [Node; 2],
    record: Option<Record>,
    /// Each lands only on the serial before its own.
    swaps: Vec<Record>,
    /// For each node, with the `run` of the primary that they are from or for.
    inboxes: [Vec<(u64, Message)>; 2],
    /// The writes that were acknowledged or read.
    seen: Writes,
    has_stale_read: bool,
    left: Budget,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Crash {
    WithJournal,
    WithoutJournal,
    WithDiskLost,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Event {
    Write,
    SendCopy,
    SendBatch { releases: bool },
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
}

struct Failover {
    omitted: Omitted,
    /// What has happened before the search begins.
    prefix: Vec<(usize, Event)>,
    budget: Budget,
}

impl Failover {
    fn node(&self, index: usize, (copy, run): (u64, u64), seen: Seen, files: Option<Node>) -> Node {
        let me = Member { copy, run, address: index.to_string(), keeps_files: true };
        let value = files.as_ref().map_or(0, |it| it.value);
        let restart = Restart::new(files.is_some_and(|it| it.rules.is_whole()), false, Time::ZERO);
        let rules = Rules::new(me, seen, restart, (TIMEOUT, TIMEOUT));
        let rules = Rules { omitted: self.omitted, ..rules };
        Node { rules, value, clock: Time::ZERO, open_batch: 1, last_write: (0, false) }
    }

    /// `None` if the event cannot happen.
    fn apply(&self, world: &mut World, index: usize, event: Event) -> Option<()> {
        let spend = |left: &mut u8| left.checked_sub(1).map(|less| *left = less);
        let [first, second] = &mut world.nodes;
        let (node, other) = if index == 0 { (first, second) } else { (second, first) };
        let (left, now, run) = (&mut world.left, node.clock, node.rules.me.run);
        match event {
            Event::Write => {
                node.rules.permit().and_then(|_| spend(&mut left.writes))?;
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
                world.inboxes[1 - index].push((run, copy));
            }
            Event::SendBatch { releases } => {
                let (to, number) = (node.rules.follower()?.member.clone(), node.open_batch);
                spend(&mut left.batches)?;
                if releases {
                    node.rules.release(number);
                }
                node.open_batch += 1;
                let batch = Message::Batch { to, value: node.value, number, sent: now, releases };
                world.inboxes[1 - index].push((run, batch));
            }
            Event::AwaitFollower => node.rules.await_follower(|_| node.open_batch),
            Event::WantFollower(is_wanted) => node.rules.want_follower(is_wanted),
            Event::Receive(at) => {
                let (primary, message) = world.inboxes[index].get(at).cloned()?;
                world.inboxes[index].remove(at);
                let answer = receive(node, primary, message)?;
                world.inboxes[1 - index].extend(answer.map(|answer| (primary, answer)));
            }
            Event::ReadRecord => node.rules.learn(world.record.as_ref(), now),
            Event::ReadAndSwap => {
                node.rules.learn(world.record.as_ref(), now);
                let swap = node.rules.propose(now).filter(|it| !world.swaps.contains(it))?;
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
                node.rules = rules.inherit(TIMEOUT, now);
            }
            Event::Land(at) if index == 0 => land(world, at)?,
            Event::Tick if index == 0 => {
                spend(&mut left.ticks)?;
                for node in &mut world.nodes {
                    node.clock += if node.rules.is_primary() { SLOWEST_TICK } else { TIMEOUT };
                }
            }
            Event::Land(_) | Event::Tick => return None,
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
    }
}

fn land(world: &mut World, at: usize) -> Option<()> {
    let new = world.swaps.get(at)?.clone();
    world.swaps.clear();
    let Some(old) = world.record.replace(new.clone()) else { return Some(()) };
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
            *is_waiting = false;
            continue;
        };
        if *is_waiting && permit.allows(Need::Write(*batch), || node.clock) {
            (world.seen, *is_waiting) = (world.seen | node.value, false);
        }
    }
    let may_read = |it: &&Node| {
        it.rules
            .permit()
            .is_some_and(|permit| permit.allows(Need::Read(it.last_write.0), || it.clock))
    };
    world.nodes.iter().filter(may_read).for_each(|node| world.seen |= node.value);
    world.has_stale_read |=
        world.nodes.iter().filter(may_read).any(|it| world.seen & !it.value != 0);
}

/// Those that can never be received would only tell equal worlds apart.
fn drop_dead_messages(world: &mut World) {
    for (inbox, node) in world.inboxes.iter_mut().zip(&world.nodes) {
        inbox.retain(|(primary, message)| match message {
            Message::Copy { to, .. } | Message::Batch { to, .. } => to.run == node.rules.me.run,
            Message::Confirmation { .. } => {
                *primary == node.rules.me.run && node.rules.is_primary()
            }
        });
    }
}

impl Model for Failover {
    type State = World;
    type Action = (usize, Event);

    fn init_states(&self) -> Vec<World> {
        let node = |index: usize| {
            let id = index as u64 + 1;
            self.node(index, (id, id), Seen { cluster: id, serial: 0 }, None)
        };
        let left = Budget { writes: 8, copies: 50, batches: 9, ticks: 0, restarts: 0, swaps: 9 };
        let (record, swaps, inboxes, seen, has_stale_read) = Default::default();
        let nodes = [node(0), node(1)];
        let mut world = World { nodes, record, swaps, inboxes, seen, has_stale_read, left };
        for &(index, event) in &self.prefix {
            self.apply(&mut world, index, event).expect("the prefix can happen");
        }
        vec![World { left: self.budget, ..world }]
    }

    fn actions(&self, world: &World, actions: &mut Vec<Self::Action>) {
        use Event::*;
        for (index, node) in world.nodes.iter().enumerate() {
            let mut events = vec![ReadRecord, ReadAndSwap, AskStandby, Tick];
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
            Property::sometimes("another process serves a write", |_, world: &World| {
                let has_it = |it: &Node| it.rules.is_primary() && it.value & world.seen != 0;
                world.nodes.iter().any(|it| it.rules.me.run != 1 && has_it(it))
            }),
        ]
    }
}

/// Each spends its budget on one part of the rules. `WARMCACHE_DEEP_MODEL` adds one to each kind of
/// event in turn.
fn searches(omitted: Option<Rule>) -> Vec<Failover> {
    use Event::*;
    let founded = vec![(0, ReadAndSwap), (0, Land(0)), (0, ReadRecord), (1, ReadRecord)];
    let mut paired = founded.clone();
    paired.extend([(0, SendCopy), (1, Receive(0)), (0, AwaitFollower)]);
    paired.extend([(0, SendBatch { releases: false }), (1, Receive(0)), (0, Receive(0))]);
    paired.extend([(0, ReadAndSwap), (0, Land(0)), (0, ReadRecord)]);
    let budget = |[writes, copies, batches, ticks, restarts, swaps]: [u8; 6]| Budget {
        writes,
        copies,
        batches,
        ticks,
        restarts,
        swaps,
    };
    let usual = [
        (Vec::new(), [1, 1, 1, 1, 1, 3]),
        (founded.clone(), [2, 1, 2, 1, 0, 3]),
        (founded, [1, 2, 1, 1, 0, 2]),
        (paired.clone(), [1, 1, 2, 1, 0, 3]),
        (paired, [1, 0, 1, 2, 2, 2]),
    ];
    let kinds = if std::env::var_os("WARMCACHE_DEEP_MODEL").is_some() { 0..7 } else { 6..7 };
    let mut all = Vec::new();
    for (kind, (prefix, mut counts)) in kinds.flat_map(|kind| usual.clone().map(|it| (kind, it))) {
        counts.get_mut(kind).into_iter().for_each(|count| *count += 1);
        all.push(Failover { omitted: Omitted(omitted), prefix, budget: budget(counts) });
    }
    all
}

#[test]
fn no_order_of_events_gives_a_stale_read() {
    for search in searches(None) {
        let budget = search.budget;
        let checker = search.checker().spawn_dfs().join();
        checker.assert_properties();
        println!("{} states within {budget:?}", checker.unique_state_count());
    }
}

#[test]
fn with_any_rule_left_out_some_order_does() {
    use Rule::*;
    for rule in [
        WritesAreConfirmed,
        ReadsNeedAGrant,
        GrantsHaveAMargin,
        ObeyBeforeListing,
        CatchUpBeforeListing,
        WaitOutTheGrant,
        NoConfirmingAfterAClaim,
        OnlyTheListedTakeOver,
        UnansweredSwapsMayLand,
        CopiesAreNew,
        ReleaseEndsGrants,
        OnlyWholeFilesResume,
        RestartsWaitOutTheGrant,
    ] {
        // The searches that begin with a pair are last, and find most of them soonest.
        let mut searches = searches(Some(rule));
        if ![ObeyBeforeListing, CatchUpBeforeListing, CopiesAreNew].contains(&rule) {
            searches.reverse();
        }
        let path = searches.into_iter().find_map(|search| {
            let checker = search.checker().finish_when(HasDiscoveries::AnyFailures);
            checker.spawn_bfs().join().discovery(NEVER_STALE)
        });
        let path = path.unwrap_or_else(|| panic!("nothing goes wrong without {rule:?}"));
        println!("without {rule:?}: {:?}", path.into_actions());
    }
}
