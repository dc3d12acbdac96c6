//! When an entry expires.

use crate::cache::clock::Moment;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Expiry {
    /// The end of its TTL.
    pub deadline: Moment,
    /// The end of its idle time, which each use puts off.
    pub idle_until: Moment,
}

impl Expiry {
    pub const NEVER: Self = Self { deadline: Moment::NEVER, idle_until: Moment::NEVER };

    /// When the entry expires unless it is used first.
    #[inline]
    pub fn moment(self) -> Moment {
        self.deadline.min(self.idle_until)
    }
}
