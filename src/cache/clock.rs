//! Time: monotonic while running, absolute on disk.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, SystemTime};

/// The source of time for expiry. Tests use [`Clock::manual`] to move time instead of sleeping.
///
/// The system's clock counts the time that the machine sleeps, and ignores changes to the date.
/// Clones of a manual clock share one time.
#[derive(Clone, Debug)]
pub struct Clock(Source);

#[derive(Clone, Debug)]
enum Source {
    System { origin: Duration },
    Manual { origin: SystemTime, elapsed: Arc<AtomicU64> },
}

impl Default for Clock {
    /// The system's clock.
    fn default() -> Self {
        Self(Source::System { origin: uptime() })
    }
}

impl Clock {
    /// A clock that stands still until [`advance`](Self::advance) is called.
    ///
    /// A cache on this clock is left alone by the background thread: call
    /// [`Cache::reclaim_expired`](crate::Cache::reclaim_expired) instead.
    pub fn manual() -> Self {
        Self(Source::Manual { origin: SystemTime::now(), elapsed: Arc::default() })
    }

    /// Moves a manual clock forward. The system's clock ignores this.
    pub fn advance(&self, by: Duration) {
        if let Source::Manual { elapsed, .. } = &self.0 {
            let add = |now| Some(Moment(now).after(by).0);
            let _ = elapsed.fetch_update(Ordering::SeqCst, Ordering::SeqCst, add);
        }
    }

    /// The [`uptime`] at which this clock began. `None` for a manual clock.
    pub(super) fn origin(&self) -> Option<Duration> {
        match self.0 {
            Source::System { origin } => Some(origin),
            Source::Manual { .. } => None,
        }
    }

    pub(crate) fn now(&self) -> Moment {
        match &self.0 {
            Source::System { origin } => Moment(nanos(uptime().saturating_sub(*origin))),
            Source::Manual { elapsed, .. } => Moment(elapsed.load(Ordering::SeqCst)),
        }
    }

    /// When something that lives for `ttl` from now expires. Without a `ttl`, no clock is read.
    #[inline]
    pub(crate) fn deadline(&self, ttl: Option<Duration>) -> Moment {
        ttl.map_or(Moment::NEVER, |ttl| self.now().after(ttl))
    }

    /// The time left until `deadline`, if there is one.
    #[inline]
    pub(crate) fn remaining(&self, deadline: Moment) -> Option<Duration> {
        (deadline != Moment::NEVER)
            .then(|| Duration::from_nanos(deadline.0.saturating_sub(self.now().0)))
    }

    #[inline]
    pub(crate) fn has_passed(&self, deadline: Moment) -> bool {
        deadline != Moment::NEVER && deadline <= self.now()
    }

    /// Reads the monotonic and the wall clock together.
    pub(crate) fn reading(&self) -> ClockReading {
        let now = self.now();
        let wall = match &self.0 {
            Source::System { .. } => SystemTime::now(),
            Source::Manual { origin, .. } => *origin + Duration::from_nanos(now.0),
        };
        ClockReading { now, wall: UnixNanos::from(wall) }
    }
}

/// Nanoseconds since a [`Clock`]'s origin.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Moment(pub(super) u64);

impl Moment {
    /// When its clock began.
    pub const START: Self = Self(0);
    /// The deadline of an entry without a TTL.
    pub const NEVER: Self = Self(u64::MAX);

    pub fn after(self, duration: Duration) -> Self {
        Self(self.0.saturating_add(nanos(duration)).min(Self::NEVER.0 - 1))
    }

    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0))
    }
}

/// Nanoseconds since 1970, saturating in the year 2554.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct UnixNanos(pub u64);

impl From<SystemTime> for UnixNanos {
    fn from(time: SystemTime) -> Self {
        Self(nanos(time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default()))
    }
}

impl From<UnixNanos> for SystemTime {
    fn from(time: UnixNanos) -> Self {
        SystemTime::UNIX_EPOCH + Duration::from_nanos(time.0)
    }
}

/// One instant on both clocks, for converting deadlines between them.
#[derive(Clone, Copy, Debug)]
pub(crate) struct ClockReading {
    pub now: Moment,
    pub wall: UnixNanos,
}

impl ClockReading {
    /// Raises the wall time to `time`, so that a clock that was set back cannot extend saved TTLs.
    #[inline]
    pub fn not_before(self, time: UnixNanos) -> Self {
        Self { wall: self.wall.max(time), ..self }
    }

    #[inline]
    pub fn to_wall(self, deadline: Moment) -> Option<UnixNanos> {
        let remaining = deadline.0.saturating_sub(self.now.0);
        (deadline != Moment::NEVER).then(|| UnixNanos(self.wall.0.saturating_add(remaining)))
    }

    /// The deadline for a stored expiry time, or `None` if that has passed.
    #[inline]
    pub fn to_deadline(self, expires_at: Option<UnixNanos>) -> Option<Moment> {
        let Some(expires_at) = expires_at else { return Some(Moment::NEVER) };
        (expires_at > self.wall)
            .then(|| self.now.after(Duration::from_nanos(expires_at.0 - self.wall.0)))
    }
}

/// Monotonic time that counts while the machine sleeps. On these systems `Instant` does not.
#[cfg(any(target_os = "linux", target_os = "android", target_vendor = "apple"))]
#[inline]
pub(super) fn uptime() -> Duration {
    use nix::time::ClockId;
    #[cfg(not(target_vendor = "apple"))]
    const CLOCK: ClockId = ClockId::CLOCK_BOOTTIME;
    #[cfg(target_vendor = "apple")]
    const CLOCK: ClockId = ClockId::CLOCK_MONOTONIC;
    CLOCK.now().expect("every system that Rust supports has this clock").into()
}

#[cfg(not(any(target_os = "linux", target_os = "android", target_vendor = "apple")))]
pub(super) fn uptime() -> Duration {
    static FIRST_CALL: std::sync::OnceLock<std::time::Instant> = std::sync::OnceLock::new();
    FIRST_CALL.get_or_init(std::time::Instant::now).elapsed()
}

fn nanos(duration: Duration) -> u64 {
    u64::try_from(duration.as_nanos()).unwrap_or(u64::MAX)
}
