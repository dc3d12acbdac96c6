//! How long to wait before trying again.

use std::hash::{BuildHasher, RandomState};
use std::time::Duration;

const FIRST: Duration = Duration::from_millis(10);
const LONGEST: Duration = Duration::from_millis(500);

/// Doubles with each failure, with jitter so that a fleet does not reconnect in step.
pub(super) fn pause(failures: u32) -> Duration {
    let ceiling = FIRST.saturating_mul(1 << failures.saturating_sub(1).min(16)).min(LONGEST);
    let random = RandomState::new().hash_one(failures) as f64 / u64::MAX as f64;
    ceiling.mul_f64(0.5 + random / 2.0)
}
