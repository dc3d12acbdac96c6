//! Every order of events among a few nodes, a coordinator and one key, within a budget of each kind of
//! event. The nodes run the real [`Rules`](super::Rules). `world` has the events.

mod world;

use stateright::{Checker, HasDiscoveries, Model};
use world::Event::*;
use world::{Budget, Event, NEVER_STALE, Search};

use super::rule::Rule::*;
use super::rule::{Omitted, Rule};

type Events = Vec<(usize, Event)>;

fn swap(node: usize) -> Events {
    vec![(node, ReadAndSwap), (0, Land(0)), (node, ReadRecord)]
}

fn founded() -> Events {
    [swap(0), vec![(1, ReadRecord)]].concat()
}

/// The node after `primary` becomes its standby.
fn pairing(primary: usize) -> Events {
    let standby = primary + 1;
    let copy = vec![(primary, SendCopy), (standby, Receive(0)), (primary, AwaitFollower)];
    let batch = (primary, SendBatch { releases: false });
    [copy, vec![batch, (standby, Receive(0)), (primary, Receive(0))], swap(primary)].concat()
}

/// `WARMCACHE_DEEP_MODEL` adds one to each kind of event in turn.
fn searches(omitted: Option<Rule>, usual: &[(&[usize], Events, [u8; 7])]) -> Vec<Search> {
    let kinds = if std::env::var_os("WARMCACHE_DEEP_MODEL").is_some() { 0..7 } else { 6..7 };
    let mut all = Vec::new();
    for (kind, (nodes, prefix, counts)) in
        kinds.flat_map(|kind| usual.iter().map(move |it| (kind, it)))
    {
        let mut counts = *counts;
        counts[..6].get_mut(kind).into_iter().for_each(|count| *count += 1);
        let [writes, copies, batches, ticks, restarts, swaps, gifts] = counts;
        let budget = Budget { writes, copies, batches, ticks, restarts, swaps, gifts };
        let (nodes, prefix) = (nodes.to_vec(), prefix.clone());
        all.push(Search { omitted: Omitted(omitted), nodes, prefix, budget });
    }
    all
}

/// Each spends its budget on one part of the rules.
fn failovers(omitted: Option<Rule>) -> Vec<Search> {
    let (pair, paired) = (&[0, 1][..], [founded(), pairing(0)].concat());
    let usual = [
        (pair, Vec::new(), [1, 1, 1, 1, 1, 3, 0]),
        (pair, founded(), [2, 1, 2, 1, 0, 3, 0]),
        (pair, founded(), [1, 2, 1, 1, 0, 2, 0]),
        (pair, paired.clone(), [1, 1, 2, 1, 0, 3, 0]),
        (pair, paired, [1, 0, 1, 2, 2, 2, 0]),
    ];
    searches(omitted, &usual)
}

/// A slot moves between two lone primaries, from a pair, and to a pair.
fn moves(omitted: Option<Rule>) -> Vec<Search> {
    let new_shard = [vec![(0, AskForTwoShards), (2, ReadRecord), (2, Vacate)], swap(2)].concat();
    let all_read: Events = (0..4).map(|node| (node, ReadRecord)).collect();
    let lone = [founded(), new_shard.clone(), all_read.clone()].concat();
    let from_pair = [founded(), pairing(0), new_shard, all_read.clone()].concat();
    let to_pair = [lone.clone(), vec![(3, TurnToSecondShard)], pairing(2), all_read].concat();
    let usual: [(&[usize], _, _); _] = [
        (&[0, 2], lone.clone(), [2, 0, 0, 0, 0, 3, 2]),
        (&[0, 2], lone, [1, 0, 0, 0, 2, 3, 1]),
        (&[0, 1, 2], from_pair, [1, 0, 1, 1, 0, 2, 1]),
        (&[0, 2, 3], to_pair, [1, 0, 1, 1, 0, 2, 1]),
    ];
    searches(omitted, &usual)
}

fn check(searches: Vec<Search>) {
    for search in searches {
        let budget = search.budget;
        let checker = search.checker().spawn_dfs().join();
        checker.assert_properties();
        println!("{} states within {budget:?}", checker.unique_state_count());
    }
}

fn check_is_needed(rule: Rule, searches: impl IntoIterator<Item = Search>) {
    let path = searches.into_iter().find_map(|search| {
        let checker = search.checker().finish_when(HasDiscoveries::AnyFailures);
        checker.spawn_bfs().join().discovery(NEVER_STALE)
    });
    let path = path.unwrap_or_else(|| panic!("nothing goes wrong without {rule:?}"));
    println!("without {rule:?}: {:?}", path.into_actions());
}

#[test]
fn no_order_of_events_gives_a_stale_read() {
    check(failovers(None));
}

#[test]
fn nor_while_a_slot_moves() {
    check(moves(None));
}

#[test]
fn with_any_rule_of_failover_left_out_some_order_does() {
    for rule in [ObeyBeforeListing, CatchUpBeforeListing, CopiesAreNew] {
        check_is_needed(rule, failovers(Some(rule)));
    }
    for rule in [
        WritesAreConfirmed,
        ReadsNeedAGrant,
        GrantsHaveAMargin,
        WaitOutTheGrant,
        NoConfirmingAfterAClaim,
        OnlyTheListedTakeOver,
        UnansweredSwapsMayLand,
        ReleaseEndsGrants,
        OnlyWholeFilesResume,
        RestartsWaitOutTheGrant,
    ] {
        // The searches that begin with a pair are last, and find these soonest.
        check_is_needed(rule, failovers(Some(rule)).into_iter().rev());
    }
}

#[test]
fn and_with_any_rule_of_moves_left_out() {
    for rule in [GiversStopFirst, SentGiftsStay, TakersAreUnchanged, PromisesAreKept] {
        check_is_needed(rule, moves(Some(rule)));
    }
    check_is_needed(PromisesAreConfirmed, moves(Some(PromisesAreConfirmed)).into_iter().rev());
}
