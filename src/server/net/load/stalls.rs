//! Ending the streams whose peers have stopped: at the time-out, or when others need their memory.

use std::cmp::Reverse;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::account::{Account, InFlight};
use super::progress::Progress;

/// How often [`end_stalled`] must be called.
pub(crate) const STALL_TICK: Duration = Duration::from_millis(100);
/// A wait on the peer that lasts this many ticks is a stall.
const GRACE: u64 = 10;
/// For a reader that has been slow before. grpcio widens its windows now and then without reading,
/// so more would let a stalled client keep its neighbours waiting.
const LONGEST_GRACE: u64 = 4 * GRACE;
/// An ended stream lets go at once, unless its connection is stalled too.
const RELEASE_TICKS: u64 = 2;

/// Lets one tick pass.
pub(crate) fn end_stalled(in_flight: &InFlight, timeout: Duration) {
    let now = in_flight.now.fetch_add(1, Relaxed) + 1;
    let ticks = timeout.as_nanos().div_ceil(STALL_TICK.as_nanos());
    let end = |account: &Account, reason| {
        in_flight.stalls_ended.fetch_add(account.end(reason).into(), Relaxed);
    };
    let (mut stalled, mut leaving) = (Vec::new(), [0; 2]);
    for account in listed(in_flight) {
        let is_too_long = |progress: &Progress| u128::from(progress.waited(now)) > ticks;
        let (is_stalled, budget) = (is_stalled(&account, now), account.stream_budget());
        if let Some(estimate) = account.estimate.get() {
            account.set_estimated(if is_stalled { estimate() } else { 0 });
        }
        if account.is_revoked() {
            account.wake();
        } else if is_unread(&account, is_too_long) || is_too_long(&account.request) {
            end(&account, format!("its peer stalled for over --stall-timeout ({timeout:?})"));
        } else if is_stalled
            && account.connection.is_some()
            && budget.used() > budget.limit() / 4 * 3
        {
            end(&account, "its peer stalled, and the memory for streams was nearly spent".into());
        }
        let held = account.held.each_ref().map(|held| held.load(Relaxed));
        match account.ending.get() {
            Some((at, _)) if now <= at + RELEASE_TICKS => leaving = sum(leaving, held),
            None if is_stalled => stalled.push((held, account)),
            _ => {}
        }
    }

    let limits = in_flight.pools.each_ref().map(|pool| pool.budget.limit());
    let wanted = in_flight.pools.each_ref().map(|pool| pool.budget.used() + pool.waiting());
    stalled.sort_by_key(|&([requests, replies], _)| Reverse(requests + replies));
    for (held, account) in stalled {
        let staying = [0, 1].map(|kind| wanted[kind].saturating_sub(leaving[kind]));
        let is_in_the_way = |kind: usize| {
            held[kind] > 0 && (staying[kind] > limits[kind] || staying[0] + staying[1] > limits[1])
        };
        if is_in_the_way(0) || is_in_the_way(1) {
            let reason = format!(
                "it held {} bytes while waiting for its peer, and the server was at \
                 --max-bytes-in-flight ({})",
                held[0] + held[1],
                limits[1]
            );
            end(&account, reason);
            leaving = sum(leaving, held);
        }
    }
    // So that they see their deadlines, and a limit that has risen.
    in_flight.pools.iter().for_each(|pool| pool.wake(usize::MAX));
}

fn sum(a: [u64; 2], b: [u64; 2]) -> [u64; 2] {
    [a[0] + b[0], a[1] + b[1]]
}

fn listed(in_flight: &InFlight) -> Vec<Arc<Account>> {
    let mut open = Vec::new();
    in_flight.accounts.lock().retain(|it| it.upgrade().map(|it| open.push(it)).is_some());
    open
}

/// Behind a full socket a stream must wait its turn, so the connection has to fail `test` too.
fn is_unread(account: &Account, test: impl Fn(&Progress) -> bool) -> bool {
    let socket = account.connection.as_ref().map(|connection| &connection.replies);
    test(&account.replies) && socket.filter(|socket| socket.is_waiting()).is_none_or(test)
}

/// A slow reader shows itself only when it opens its window, so it is judged by its own pace.
fn is_stalled(account: &Account, now: u64) -> bool {
    let is_late =
        |it: &Progress| it.waited(now) >= (4 * it.longest_wait()).clamp(GRACE, LONGEST_GRACE);
    is_unread(account, is_late) || account.request.waited(now) >= GRACE
}
