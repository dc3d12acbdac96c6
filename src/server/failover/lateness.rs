//! When calls begin to wait for a follower, and when it has held them up long enough to be dropped.
//! Neither matters for safety, so this is apart from the rules.

use std::collections::HashMap;
use std::time::Duration;

use super::peers::MAX_PEERS;

/// Each drop doubles the time that the same process must keep up first, as far as this.
const LONGEST_TRIAL: Duration = Duration::from_secs(60);
/// A standby that has lasted this long makes the earlier drops be forgotten.
const FORGIVEN_AFTER: Duration = Duration::from_secs(600);

/// A follower that takes longer than this to answer is late.
pub(super) fn longest_lag(timeout: Duration) -> Duration {
    timeout / 5
}

/// How the follower is doing at one moment.
#[derive(Clone, Copy)]
pub(super) enum Pace {
    /// It has no link.
    Absent,
    /// How long the log takes to be confirmed. `None` until a batch has been.
    Lag(Option<Duration>),
    /// Writes wait for room in the log, although calls do not wait for the follower yet.
    FillsTheLog,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Verdict {
    /// It is not fit to be waited for, but may come to be.
    Wait,
    Keep,
    Drop,
}

pub(super) struct Lateness {
    timeout: Duration,
    /// About how long it has been late lately.
    debt: Duration,
    kept_up_for: Duration,
    on_trial_for: Duration,
    trial: Duration,
    was_slow: bool,
    /// The `run` of the follower, and the trials that await those before it.
    follower: Option<u64>,
    trials: HashMap<u64, Duration>,
}

impl Lateness {
    pub fn new(timeout: Duration) -> Self {
        let (debt, kept_up_for, on_trial_for, trial, was_slow, follower, trials) =
            Default::default();
        Self { timeout, debt, kept_up_for, on_trial_for, trial, was_slow, follower, trials }
    }

    /// Call this when the follower has changed, with the new one's `run`. A slow one would hold calls
    /// up each time it came back, but that is no reason to keep another waiting.
    pub fn begin_anew(&mut self, follower: Option<u64>) {
        let doubled = (2 * self.trial).max(5 * self.timeout).min(LONGEST_TRIAL);
        let mut trials = std::mem::take(&mut self.trials);
        if trials.len() > MAX_PEERS {
            trials.clear();
        }
        trials.extend(
            self.follower.map(|run| (run, if self.was_slow { doubled } else { self.trial })),
        );
        let trial = follower.and_then(|run| trials.remove(&run)).unwrap_or_default();
        *self = Self { trial, follower, trials, ..Self::new(self.timeout) };
    }

    /// For a primary that is stopping, and so needs any standby that it can get.
    pub fn waive_trial(&mut self) {
        self.trial = Duration::ZERO;
    }

    /// `pace` has held for `time`.
    pub fn judge(&mut self, pace: Pace, is_awaited: bool, time: Duration) -> Verdict {
        let keeps_up = matches!(pace, Pace::Lag(Some(lag)) if lag <= longest_lag(self.timeout));
        let most_debt = self.timeout / 2;
        self.debt = match pace {
            Pace::Absent => self.debt + 2 * time,
            Pace::FillsTheLog => self.debt + time,
            Pace::Lag(_) if is_awaited && !keeps_up => self.debt + time,
            Pace::Lag(_) => self.debt.saturating_sub(time / 4),
        }
        .min(most_debt);
        self.kept_up_for = if keeps_up { self.kept_up_for + time } else { Duration::ZERO };
        self.on_trial_for += if is_awaited { Duration::ZERO } else { time };
        if self.kept_up_for > FORGIVEN_AFTER {
            self.trial = Duration::ZERO;
        }
        let is_dropped = self.debt == most_debt;
        self.was_slow = is_dropped && !matches!(pace, Pace::Absent);
        // One that never keeps up makes way for another node.
        if is_dropped || !is_awaited && self.on_trial_for > 2 * LONGEST_TRIAL {
            Verdict::Drop
        } else if is_awaited || keeps_up && self.kept_up_for >= self.trial {
            Verdict::Keep
        } else {
            Verdict::Wait
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TICK: Duration = Duration::from_millis(50);
    const QUICK: Pace = Pace::Lag(Some(Duration::from_millis(1)));
    const SLOW: Pace = Pace::Lag(Some(Duration::from_millis(300)));

    /// How many milliseconds of `pace` it takes to reach `verdict`.
    fn until(it: &mut Lateness, pace: Pace, is_awaited: bool, verdict: Verdict) -> Option<u128> {
        let ticks = (1..10_000).find(|_| it.judge(pace, is_awaited, TICK) == verdict);
        ticks.map(|ticks| ticks * TICK.as_millis())
    }

    #[test]
    fn a_standby_is_dropped_within_the_time_out_and_only_a_slow_one_must_prove_itself() {
        let mut it = Lateness::new(Duration::from_secs(1));
        assert_eq!(until(&mut it, QUICK, true, Verdict::Drop), None);
        assert_eq!(until(&mut it, Pace::Absent, true, Verdict::Drop), Some(250));
        for (run, trial) in [(1, 50), (1, 5_000), (2, 50), (1, 10_000), (2, 5_000)] {
            it.begin_anew(None);
            it.begin_anew(Some(run));
            assert_eq!(until(&mut it, QUICK, false, Verdict::Keep), Some(trial));
            assert_eq!(until(&mut it, SLOW, true, Verdict::Drop), Some(500));
        }
    }

    #[test]
    fn one_that_is_late_half_the_time_is_dropped_too_but_not_one_that_is_seldom_late() {
        for (quick_ticks, is_dropped) in [(1, true), (9, false)] {
            let mut it = Lateness::new(Duration::from_secs(1));
            let paces = [SLOW].into_iter().chain([QUICK].repeat(quick_ticks)).cycle();
            let mut verdicts = paces.take(1000).map(|pace| it.judge(pace, true, TICK));
            assert_eq!(verdicts.any(|verdict| verdict == Verdict::Drop), is_dropped);
        }
    }

    #[test]
    fn one_that_never_keeps_up_is_never_waited_for_and_makes_way() {
        let mut it = Lateness::new(Duration::from_secs(1));
        assert_eq!(until(&mut it, SLOW, false, Verdict::Keep), None);
        assert_eq!(it.judge(SLOW, false, TICK), Verdict::Drop);
        it.begin_anew(Some(1));
        assert_eq!(until(&mut it, Pace::FillsTheLog, false, Verdict::Drop), Some(500));
    }
}
