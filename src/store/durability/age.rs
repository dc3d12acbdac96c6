//! How old saved entries are, by a clock that may be wrong.

use std::time::Duration;

use tracing::warn;

use crate::cache::UnixNanos;

/// Clocks that are kept in time may still differ by this much, between machines or after a step.
const TOLERANCE: Duration = Duration::from_secs(5);

#[derive(Clone, Copy)]
pub(super) enum Age {
    Known(Duration),
    /// They are from the future, so they could be of any age.
    Unknown,
}

impl Age {
    pub fn of(then: UnixNanos, now: UnixNanos) -> Self {
        let apart = Duration::from_nanos(now.0.abs_diff(then.0));
        if then > now && apart > TOLERANCE { Self::Unknown } else { Self::Known(apart) }
    }

    pub fn exceeds(self, limit: Duration) -> bool {
        !matches!(self, Self::Known(age) if age <= limit)
    }

    pub fn seconds(self) -> Option<f64> {
        match self {
            Self::Known(age) => Some(age.as_secs_f64()),
            Self::Unknown => None,
        }
    }
}

/// Returns whether it warned.
pub(crate) fn warn_if_from_the_future(written_at: UnixNanos, now: UnixNanos) -> bool {
    let is_future = matches!(Age::of(written_at, now), Age::Unknown);
    if is_future {
        warn!(
            ahead_seconds = Duration::from_nanos(written_at.0 - now.0).as_secs(),
            "the saved data is from the future, so this clock or the writer's is wrong; \
             TTLs go on from where they stood, without the time in between"
        );
    }
    is_future
}
