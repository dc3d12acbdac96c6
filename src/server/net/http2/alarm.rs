//! A waker for a task that wakes itself often, as a connection and its streams wake each other.

use std::sync::Arc;
use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::{AcqRel, Acquire};
use std::task::{Context, Wake, Waker};

use futures_util::task::AtomicWaker;

const RUNG: u8 = 0;
const CLEAR: u8 = 1;
const SET: u8 = 2;

/// Wakes the task only after [`Alarm::set`]. Until then the task is running, and polls `has_rung`.
pub(super) struct Alarm {
    bell: Arc<Bell>,
    waker: Waker,
}

#[derive(Default)]
struct Bell {
    state: AtomicU8,
    task: AtomicWaker,
}

impl Alarm {
    /// It starts as rung, so that the future behind it gets its first poll.
    pub fn new() -> Self {
        let bell = Arc::new(Bell::default());
        Self { waker: bell.clone().into(), bell }
    }

    #[inline]
    pub fn context(&self) -> Context<'_> {
        Context::from_waker(&self.waker)
    }

    #[inline]
    pub fn clear(&self) {
        self.bell.state.swap(CLEAR, AcqRel);
    }

    /// Stops it waking the task, which is running again. A ring is remembered.
    #[inline]
    pub fn unset(&self) {
        let _ = self.bell.state.compare_exchange(SET, CLEAR, AcqRel, Acquire);
    }

    #[inline]
    pub fn has_rung(&self) -> bool {
        self.bell.state.load(Acquire) == RUNG
    }

    /// Has the next ring wake `task`. Returns false if it has already rung since it was cleared.
    #[inline]
    pub fn set(&self, task: &Waker) -> bool {
        self.bell.task.register(task);
        self.bell.state.compare_exchange(CLEAR, SET, AcqRel, Acquire) != Err(RUNG)
    }
}

impl Wake for Bell {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    #[inline]
    fn wake_by_ref(self: &Arc<Self>) {
        if self.state.swap(RUNG, AcqRel) == SET {
            self.task.wake();
        }
    }
}
