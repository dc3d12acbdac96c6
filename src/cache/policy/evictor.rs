//! What the engine lets a policy do while it makes room.

use crate::cache::common::{Amount, Limits, Tag};
use crate::cache::stripe::Queue;

/// The oldest entry of a queue, while its stripe is locked.
pub(crate) struct Oldest<'a, P> {
    pub stamp: u64,
    pub tag: Tag,
    /// What the policy keeps in that stripe.
    pub state: &'a mut P,
}

/// What to do with the oldest entry of a queue.
pub(crate) enum Decision {
    Keep,
    Evict,
    MoveTo(Queue),
}

pub(crate) trait Evictor<P> {
    /// What the cache held when this step of eviction began, less what other threads have removed.
    fn used(&self) -> Amount;

    /// What is to be added.
    fn incoming(&self) -> Amount;

    /// The limits that `used` and `incoming` together must fit within.
    fn goal(&self) -> Limits;

    /// Finds the oldest entry of `queue` in the whole cache, and does with it what `decide` says.
    /// `None` if the queue is empty, or if an eviction turned out not to be needed.
    fn with_oldest<R>(
        &mut self,
        queue: Queue,
        decide: impl FnOnce(Oldest<'_, P>) -> (Decision, R),
    ) -> Option<R>;
}
