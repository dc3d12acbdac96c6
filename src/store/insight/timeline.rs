//! Turning a recency stamp into a time. Entries have only stamps, so that a get reads no clock.

use std::time::Duration;

use parking_lot::Mutex;

use crate::cache::Moment;

/// Beyond this many marks, those are dropped that matter least.
const MAX_MARKS: usize = 2048;
/// A mark is dropped only if the next one is within this part of its age.
const PRECISION: u32 = 50;

/// Each mark says that the stamps below its own had been given by its time. The oldest is first.
#[derive(Default)]
pub(crate) struct Timeline(Mutex<Vec<(u64, Moment)>>);

impl Timeline {
    pub fn mark(&self, upcoming_stamp: u64, now: Moment) {
        let mut marks = self.0.lock();
        if marks.last().is_some_and(|last| last.0 == upcoming_stamp) {
            return;
        }
        marks.push((upcoming_stamp, now));
        if marks.len() > MAX_MARKS {
            marks.reverse();
            marks.dedup_by(|(_, earlier), (_, later)| {
                later.since(*earlier) < now.since(*earlier) / PRECISION
            });
            marks.reverse();
        }
    }

    /// At least how long ago `stamp` was given.
    pub fn age(&self, stamp: u64, now: Moment) -> Duration {
        let marks = self.0.lock();
        let next = marks.get(marks.partition_point(|mark| mark.0 <= stamp));
        next.map_or(Duration::ZERO, |&(_, then)| now.since(then))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Clock;

    #[test]
    fn after_a_week_any_age_is_nearly_right_and_never_too_long() {
        const WEEK: u64 = 7 * 24 * 3600;
        let (timeline, clock) = (Timeline::default(), Clock::manual());
        for second in 1..=WEEK {
            clock.advance(Duration::from_secs(1));
            timeline.mark(second, clock.now());
        }
        assert!(timeline.0.lock().len() <= MAX_MARKS);
        for exact in [1, 10, 1000, 100_000, WEEK] {
            let age = timeline.age(WEEK - exact, clock.now()).as_secs();
            assert!(age <= exact && age + 1 >= exact * 95 / 100, "{age} for {exact}");
        }
    }
}
