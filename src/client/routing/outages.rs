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

/// A node that says nothing for this long, when asked, is taken to be down.
pub(super) const SILENCE: Duration = Duration::from_millis(500);
/// Rounds are at most half as far apart. After a longer gap, this process has not been running.
const LONGEST_GAP: Duration = Duration::from_secs(1);
/// With several nodes down, a few probes are likely to include the one that is back.
const PROBES_A_ROUND: usize = 4;
/// These keep a whole fleet's probes from loading the proxy, at a blip or when a node is slow.
const SURVEY_AFTER: Duration = Duration::from_millis(100);
const SURVEY_INTERVAL: Duration = Duration::from_secs(5);
const SURVEY_SLOTS: u32 = 256;
const SWEEP_INTERVAL: Duration = Duration::from_millis(250);

pub(super) struct Outages {
    slots: Option<NonZeroU32>,
    suspects: BTreeMap<Slot, Suspect>,
    last_probed: Slot,
    next_surveyed: u32,
    next_survey: Instant,
    wants_sweep: bool,
    next_sweep: Instant,
    last_round: Instant,
    /// Until then, what is known dates from before this process was frozen.
    outdated_until: Instant,
}

/// A slot that is down, or may be.
struct Suspect {
    since: Instant,
    /// When it counts as down. `None` until it has been probed.
    down_from: Option<Instant>,
    /// `None` for silence.
    cause: Option<String>,
    wants_survey: bool,
}

impl Suspect {
    fn new(since: Instant) -> Self {
        Self { since, down_from: None, cause: None, wants_survey: true }
    }

    fn is_down(&self, now: Instant) -> bool {
        self.down_from.is_some_and(|from| from <= now)
    }
}

impl Outages {
    pub fn new(slots: Option<NonZeroU32>, now: Instant) -> Self {
        Self {
            slots,
            suspects: BTreeMap::new(),
            last_probed: None,
            next_surveyed: 0,
            next_survey: now,
            wants_sweep: false,
            next_sweep: now,
            last_round: now,
            outdated_until: now,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.suspects.is_empty()
    }

    pub fn is_suspect(&self, slot: Slot) -> bool {
        self.suspects.contains_key(&slot)
    }

    pub fn doubt(&mut self, slot: Slot, now: Instant) {
        self.suspect(slot, now, now);
    }

    /// The node has given no answer `since` then.
    pub fn note_failure(&mut self, slot: Slot, since: Instant, cause: Option<&str>, now: Instant) {
        let suspect = self.suspect(slot, since, now);
        suspect.down_from = Some(now);
        suspect.cause = cause.map(Into::into).or(suspect.cause.take());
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
        self.notice_gap(now);
        Some(self.outdated_until.max(since + timeout))
    }

    /// The slots to probe in this round.
    pub fn round(&mut self, now: Instant) -> Vec<Slot> {
        self.notice_gap(now);
        self.last_round = now;
        self.survey(now);
        let mut slots = self.sweep(now);
        let later = self.suspects.range((Excluded(self.last_probed), Unbounded));
        let in_turn = later.chain(self.suspects.range(..=self.last_probed));
        for (&slot, _) in in_turn.filter(|(_, it)| it.is_down(now)).take(PROBES_A_ROUND) {
            slots.push(slot);
            self.last_probed = slot;
        }
        for (&slot, suspect) in self.suspects.iter_mut().filter(|(_, it)| it.down_from.is_none()) {
            suspect.down_from = Some(now + SILENCE);
            slots.push(slot);
        }
        slots
    }

    /// Every suspect, if one that was down has answered.
    pub fn sweep(&mut self, now: Instant) -> Vec<Slot> {
        if !self.wants_sweep || now < self.next_sweep {
            return Vec::new();
        }
        (self.wants_sweep, self.next_sweep) = (false, now + SWEEP_INTERVAL);
        self.all()
    }

    pub fn all(&self) -> Vec<Slot> {
        self.suspects.keys().copied().collect()
    }

    fn suspect(&mut self, slot: Slot, since: Instant, now: Instant) -> &mut Suspect {
        if self.is_empty() {
            self.last_round = now;
        }
        self.suspects.entry(slot).or_insert_with(|| Suspect::new(since))
    }

    /// Doubts the other slots. Those that fail are taken to have gone down with the first.
    fn survey(&mut self, now: Instant) {
        let Some(slots) = self.slots.filter(|_| now >= self.next_survey) else { return };
        let asking = self.suspects.values().filter(|it| it.wants_survey && it.is_down(now));
        let since = asking.map(|it| it.since).min();
        let Some(since) = since.filter(|&since| now - since >= SURVEY_AFTER) else { return };
        self.next_survey = now + SURVEY_INTERVAL;
        self.suspects.values_mut().for_each(|it| it.wants_survey = false);
        for _ in 0..slots.get().min(SURVEY_SLOTS) {
            let suspect = Suspect { wants_survey: false, ..Suspect::new(since) };
            self.suspects.entry(Some(self.next_surveyed)).or_insert(suspect);
            self.next_surveyed = (self.next_surveyed + 1) % slots;
        }
    }

    fn notice_gap(&mut self, now: Instant) {
        if now - self.last_round > LONGEST_GAP {
            (self.last_round, self.outdated_until) = (now, now + SILENCE);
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
            self.outages.note_failure(Some(node), self.now, None, self.now);
        }

        fn run(&mut self, rounds: u32) {
            for _ in 0..rounds {
                self.now += SILENCE;
                let slots = self.outages.round(self.now);
                self.probe(slots);
                let slots = self.outages.sweep(self.now);
                self.probe(slots);
            }
        }

        fn probe(&mut self, slots: Vec<Slot>) {
            for slot in slots {
                self.probes += 1;
                if !self.down.contains(&(slot.unwrap() % 3)) {
                    self.outages.note_answer(slot, self.now);
                } else if !self.is_frozen {
                    self.outages.note_failure(slot, self.now, Some("refused"), self.now);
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
            tier.run(9);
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
    fn a_long_outage_costs_a_few_probes_a_round_however_many_slots_there_are() {
        let mut tier = Tier::new(8192, false);
        tier.lose(0);
        tier.run(1);
        assert!(tier.probes <= SURVEY_SLOTS as usize + PROBES_A_ROUND);
        tier.probes = 0;
        tier.run(100);
        assert_eq!(tier.probes, 100 * PROBES_A_ROUND);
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
