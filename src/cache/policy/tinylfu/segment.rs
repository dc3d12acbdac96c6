//! The parts that W-TinyLFU divides the cache into.

use crate::cache::stripe::Queue;

/// Probation is two segments, because each queue must stay sorted by stamp, and entries come to
/// probation from both the window and the protected segment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Segment {
    /// First, so that it is the default queue, where new entries start.
    Window,
    /// On probation, having come from the window.
    Admitted,
    /// On probation, having come from the protected segment.
    Demoted,
    Protected,
}

impl Segment {
    pub(super) const ALL: [Self; Queue::COUNT] =
        [Self::Window, Self::Admitted, Self::Demoted, Self::Protected];

    #[inline]
    pub(super) fn of(queue: Queue) -> Self {
        Self::ALL[queue.index()]
    }

    #[inline]
    pub(in crate::cache::policy) fn queue(self) -> Queue {
        Queue::ALL[self as usize]
    }
}
