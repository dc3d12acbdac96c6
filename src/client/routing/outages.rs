//! Which slots are down, since when, and which to probe next. It has no clock and no socket.
//!
//! Behind a proxy, a client does not know which slots share a node. So when one goes down it probes
//! the others (a *survey*), and when one comes back it probes all that are down (a *sweep*).

use std::collections::BTreeMap;
use std::num::NonZeroU32;
use std::ops::Bound::{Excluded, Unbounded};
use std::time::Duration;

use tokio::time::Instant;

/// `None` for a client without slots.
pub(in crate::client) type Slot = Option<u32>;

/// A node that leaves a probe unanswered for this long is taken to be down.
pub(super) const SILENCE: Duration = Duration::from_millis(500);
/// A round that is later than this shows that the process was not running.
const LONGEST_LAG: Duration = Duration::from_millis(100);
/// With several nodes down, a few probes are likely to include the one that is back.
const PROBES_IN_TURN: usize = 3;
/// These keep a whole fleet's probes from loading the proxy, at a blip or when a node is slow.
const SURVEY_AFTER: Duration = Duration::from_millis(100);
const SURVEY_INTERVAL: Duration = Duration::from_secs(5);
const SURVEY_SLOTS: u32 = 256;
const SWEEP_INTERVAL: Duration = Duration::from_millis(250);
/// A survey that had to wait may find another node's restart, which must not seem older than it is.
const LONGEST_BACKDATING: Duration = Duration::from_secs(2);

pub(super) struct Outages {
    slots: Option<NonZeroU32>,
    suspects: BTreeMap<Slot, Suspect>,
    /// The suspects that have not been probed.
    new: Vec<Slot>,
    last_in_turn: Slot,
    /// The latest that a call has found to be down.
    wanted: Option<Slot>,
    next_surveyed: u32,
    next_survey: Instant,
    wants_sweep: bool,
    next_sweep: Instant,
    next_round: Instant,
    /// Until then, what is known dates from before this process was frozen.
    outdated_until: Instant,
}

/// A slot that is down, or may be.
struct Suspect {
    since: Instant,
    first_probed: Option<Instant>,
    /// It is down once its first probe has had no answer for this long, or there is a `cause`.
    grace: Duration,
    cause: Option<String>,
    wants_survey: bool,
}

impl Suspect {
    fn was_probed_before(&self, time: Duration, now: Instant) -> bool {
        self.first_probed.is_some_and(|probed| probed + time <= now)
    }

    fn is_down(&self, now: Instant) -> bool {
        self.cause.is_some() || self.was_probed_before(self.grace, now)
    }
}

impl Outages {
    pub fn new(slots: Option<NonZeroU32>, now: Instant) -> Self {
        Self {
            slots,
            suspects: BTreeMap::new(),
            new: Vec::new(),
            last_in_turn: None,
            wanted: None,
            next_surveyed: 0,
            next_survey: now,
            wants_sweep: false,
            next_sweep: now,
            next_round: now,
            outdated_until: now,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.suspects.is_empty()
    }

    pub fn has_new(&self) -> bool {
        !self.new.is_empty()
    }

    pub fn is_suspect(&self, slot: Slot) -> bool {
        self.suspects.contains_key(&slot)
    }

    /// The node has given no answer `since` then. It has `grace` to answer a probe.
    pub fn doubt(&mut self, slot: Slot, since: Instant, grace: Duration, now: Instant) {
        let suspect = self.suspect(slot, since, now);
        suspect.grace = suspect.grace.min(grace);
    }

    pub fn note_failure(&mut self, slot: Slot, cause: &str, now: Instant) {
        self.suspect(slot, now, now).cause = Some(cause.into());
    }

    pub fn note_answer(&mut self, slot: Slot, now: Instant) {
        let was_down = self.suspects.remove(&slot).is_some_and(|it| it.is_down(now));
        self.wants_sweep = (self.wants_sweep || was_down) && !self.is_empty();
    }

    pub fn cause(&self, slot: Slot) -> Option<String> {
        self.suspects.get(&slot)?.cause.clone()
    }

    /// If the slot is down, when it will have been so for `timeout`.
    pub fn down_for(&mut self, slot: Slot, timeout: Duration, now: Instant) -> Option<Instant> {
        let since = self.suspects.get(&slot).filter(|it| it.is_down(now))?.since;
        self.wanted = Some(slot);
        self.notice_lag(now);
        Some(self.outdated_until.max(since + timeout))
    }

    /// The slots to probe in this round. The next comes after `pause`.
    pub fn round(&mut self, pause: Duration, now: Instant) -> Vec<Slot> {
        self.notice_lag(now);
        self.next_round = now + pause;
        self.survey(now);
        let later = self.suspects.range((Excluded(self.last_in_turn), Unbounded));
        let in_turn = later.chain(self.suspects.range(..=self.last_in_turn));
        let mut slots = Vec::from_iter(in_turn.map(|(&slot, _)| slot).take(PROBES_IN_TURN));
        self.last_in_turn = slots.last().copied().flatten();
        // Or a node that only a few slots know to be down would wait behind another's many.
        slots.extend(self.suspects.iter().max_by_key(|(_, it)| it.since).map(|(&slot, _)| slot));
        slots.extend(self.wanted.take().filter(|&slot| self.is_suspect(slot)));
        slots.extend(self.urgent(now));
        slots
    }

    /// The slots to probe without waiting for a round: new suspects, or all for a sweep.
    pub fn urgent(&mut self, now: Instant) -> Vec<Slot> {
        let mut new = std::mem::take(&mut self.new);
        new.retain(|slot| {
            self.suspects.get_mut(slot).map(|it| it.first_probed.get_or_insert(now)).is_some()
        });
        if !self.wants_sweep || now < self.next_sweep {
            return new;
        }
        (self.wants_sweep, self.next_sweep) = (false, now + SWEEP_INTERVAL);
        self.all()
    }

    pub fn all(&self) -> Vec<Slot> {
        self.suspects.keys().copied().collect()
    }

    fn suspect(&mut self, slot: Slot, since: Instant, now: Instant) -> &mut Suspect {
        if self.is_empty() {
            self.new.clear();
            self.next_round = self.next_round.max(now);
        }
        self.suspects.entry(slot).or_insert_with(|| {
            self.new.push(slot);
            Suspect { since, first_probed: None, grace: SILENCE, cause: None, wants_survey: true }
        })
    }

    /// Doubts the other slots. Those that fail are taken to have gone down with the first.
    fn survey(&mut self, now: Instant) {
        let Some(slots) = self.slots.filter(|_| now >= self.next_survey) else { return };
        let asks = |it: &&Suspect| it.wants_survey && it.was_probed_before(SURVEY_AFTER, now);
        let Some(since) = self.suspects.values().filter(asks).map(|it| it.since).min() else {
            return;
        };
        let since = now - (now - since).min(LONGEST_BACKDATING);
        self.next_survey = now + SURVEY_INTERVAL;
        for _ in 0..slots.get().min(SURVEY_SLOTS) {
            self.suspect(Some(self.next_surveyed), since, now);
            self.next_surveyed = (self.next_surveyed + 1) % slots;
        }
        self.suspects.values_mut().for_each(|it| it.wants_survey = false);
    }

    /// The probes' answers may be waiting to be read.
    fn notice_lag(&mut self, now: Instant) {
        let lag = now - self.next_round;
        if lag > LONGEST_LAG {
            (self.next_round, self.outdated_until) = (now, now + lag.min(SILENCE));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TIMEOUT: Duration = Duration::from_secs(5);

    /// Three nodes, of which those in `down` refuse or ignore each probe.
    struct Tier {
        outages: Outages,
        now: Instant,
        down: Vec<u32>,
        is_frozen: bool,
        probes: usize,
    }

    impl Tier {
        fn new(slots: u32, is_frozen: bool) -> Self {
            let now = Instant::now();
            let outages = Outages::new(NonZeroU32::new(slots), now);
            Self { outages, now, down: Vec::new(), is_frozen, probes: 0 }
        }

        /// One call finds it out.
        fn lose(&mut self, node: u32) {
            self.down.push(node);
            if self.is_frozen {
                self.outages.doubt(Some(node), self.now, SILENCE, self.now);
            } else {
                self.outages.note_failure(Some(node), "refused", self.now);
            }
            self.run(1);
        }

        fn run(&mut self, rounds: u32) {
            for _ in 0..rounds {
                let slots = self.outages.round(SILENCE, self.now);
                self.probe(slots);
                let slots = self.outages.urgent(self.now);
                self.probe(slots);
                self.now += SILENCE;
            }
        }

        fn probe(&mut self, slots: Vec<Slot>) {
            for slot in slots {
                self.probes += 1;
                if !self.down.contains(&(slot.unwrap() % 3)) {
                    self.outages.note_answer(slot, self.now);
                } else if !self.is_frozen {
                    self.outages.note_failure(slot, "refused", self.now);
                }
            }
        }

        fn failing_at_once(&mut self) -> Vec<u32> {
            let now = self.now;
            let mut end = |slot| self.outages.down_for(Some(slot), TIMEOUT, now);
            (0..256).filter(|&slot| end(slot).is_some_and(|end| end <= now)).collect()
        }
    }

    fn slots_of(node: u32) -> Vec<u32> {
        (node..256).step_by(3).collect()
    }

    #[test]
    fn one_call_finds_all_of_a_nodes_slots_and_one_round_finds_them_again() {
        for is_frozen in [false, true] {
            let mut tier = Tier::new(256, is_frozen);
            tier.lose(1);
            tier.run(8);
            assert_eq!(tier.failing_at_once(), [0; 0]);
            tier.run(1);
            assert_eq!(tier.failing_at_once(), slots_of(1));
            tier.down.clear();
            tier.run(1);
            assert!(tier.outages.is_empty());
        }
    }

    #[test]
    fn a_restart_is_ridden_out_while_another_node_is_down_for_long() {
        let mut tier = Tier::new(256, false);
        tier.lose(0);
        tier.run(100);
        tier.lose(2);
        tier.run(4);
        assert_eq!(tier.failing_at_once(), slots_of(0));
        tier.down.pop();
        tier.run(1);
        assert_eq!(tier.outages.all(), Vec::from_iter(slots_of(0).into_iter().map(Some)));
    }

    #[test]
    fn a_blip_on_one_slot_does_not_wait_behind_another_nodes_slots() {
        let mut tier = Tier::new(256, false);
        tier.lose(0);
        tier.run(2);
        tier.down.push(200 % 3);
        tier.outages.note_failure(Some(200), "refused", tier.now);
        tier.run(1);
        tier.down.truncate(1);
        tier.run(1);
        assert!(!tier.outages.is_suspect(Some(200)));
    }

    #[test]
    fn a_slow_call_alone_fails_no_other() {
        let mut tier = Tier::new(256, true);
        let since = tier.now;
        tier.now += TIMEOUT;
        tier.outages.doubt(Some(0), since, SILENCE, tier.now);
        assert_eq!(tier.failing_at_once(), [0; 0]);
        tier.run(1);
        assert!(tier.outages.is_empty());
    }

    #[test]
    fn a_long_outage_costs_a_few_probes_a_round_however_many_slots_there_are() {
        let mut tier = Tier::new(8192, false);
        tier.lose(0);
        tier.run(1);
        assert!(tier.probes <= SURVEY_SLOTS as usize + 10);
        tier.probes = 0;
        tier.run(100);
        assert_eq!(tier.probes, 100 * (PROBES_IN_TURN + 1));
    }

    #[test]
    fn a_process_that_was_frozen_asks_again_before_it_fails_a_call() {
        let mut tier = Tier::new(256, false);
        tier.lose(0);
        tier.run(20);
        tier.now += Duration::from_secs(100);
        assert_eq!(tier.failing_at_once(), [0; 0]);
        tier.run(1);
        assert_eq!(tier.failing_at_once(), slots_of(0));
    }
}
