//! What callers saw of one key, and whether some order of their calls explains it.

use std::time::{Duration, Instant};

use todc_utils::linearizability::WGLChecker;
use todc_utils::linearizability::history::{Action, History};
use todc_utils::specifications::Specification;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Operation {
    Read(Option<i64>),
    /// Each put has a value of its own. `None` is a remove, an invalidation or a clear.
    Write(Option<i64>),
    /// With the sum, if that is known.
    Increment(Option<i64>),
}

#[derive(Clone, Copy, Debug)]
pub struct Call {
    pub operation: Operation,
    pub began: Instant,
    /// `None` if its outcome is unknown, so that it may take effect at any later time, or never.
    pub ended: Option<Instant>,
}

struct Key;

impl Specification for Key {
    type State = Option<i64>;
    type Operation = Operation;

    fn init() -> Option<i64> {
        None
    }

    fn apply(operation: &Operation, &value: &Option<i64>) -> (bool, Option<i64>) {
        let sum = value.unwrap_or(0) + 1;
        match *operation {
            Operation::Read(seen) => (seen == value, value),
            Operation::Write(new) => (true, new),
            Operation::Increment(seen) => (seen.is_none_or(|seen| seen == sum), Some(sum)),
        }
    }
}

/// A write that was called unapplied must be left out: its value is then one that nobody wrote.
pub fn is_linearizable(calls: &[Call]) -> bool {
    // A put in doubt that nobody saw can be taken to have never run, which spares the search.
    let matters = |call: &&Call| match call.operation {
        Operation::Write(Some(value)) if call.ended.is_none() => {
            calls.iter().any(|other| other.operation == Operation::Read(Some(value)))
        }
        _ => true,
    };
    let (never, mut actions) = (Instant::now() + Duration::from_secs(3600), Vec::new());
    for (process, call) in calls.iter().filter(matters).enumerate() {
        actions.push(((call.began, 0), process, Action::Call(call.operation)));
        actions.push(((call.ended.unwrap_or(never), 1), process, Action::Response(call.operation)));
    }
    actions.sort_by_key(|&(time, ..)| time);
    let actions: Vec<_> =
        actions.into_iter().map(|(_, process, action)| (process, action)).collect();
    actions.is_empty() || WGLChecker::<Key>::is_linearizable(History::from_actions(actions))
}

pub fn the_check_finds_what_a_bad_failover_would_do() {
    use Operation::*;
    let start = Instant::now();
    let check = |calls: &[(Operation, bool)]| {
        let call = |(index, &(operation, is_known)): (usize, &(Operation, bool))| {
            let began = start + Duration::from_millis(2 * index as u64);
            Call { operation, began, ended: is_known.then_some(began + Duration::from_millis(1)) }
        };
        is_linearizable(&calls.iter().enumerate().map(call).collect::<Vec<_>>())
    };
    let (put, read) = (|value| (Write(Some(value)), true), |value| (Read(value), true));
    let in_doubt = (Write(Some(2)), false);
    assert!(check(&[put(1), in_doubt, read(Some(1)), read(Some(2))]));
    assert!(!check(&[put(1), in_doubt, read(Some(2)), read(Some(1))]));
    assert!(!check(&[put(1), put(2), read(Some(1))]));
    assert!(!check(&[put(1), (Write(None), true), read(Some(1))]));
    assert!(!check(&[put(1), read(None)]));
    assert!(!check(&[put(1), read(Some(9))]));
    assert!(check(&[(Increment(None), false), (Increment(Some(2)), true)]));
    assert!(!check(&[(Increment(Some(1)), true), (Increment(Some(1)), true)]));
}
