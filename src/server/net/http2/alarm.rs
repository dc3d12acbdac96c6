//! A waker for a task that wakes itself often, as a connection and its streams wake each other.

use std::sync::Arc;
use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::{AcqRel, Acquire};
use std::task::{Context, Wake, Waker};

use futures_util::task::AtomicWaker;

const RUNG: u8 = 0;
const CLEAR: u8 = 1;
const SET: u8 = 2;

/// It wakes the task only once it is set. Until then the task is at work, and asks if it has rung.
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
    /// One that has rung, so that what it stands for gets its first poll.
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

    /// For a task that is back at work. A ring is kept.
    #[inline]
    pub fn unset(&self) {
        let _ = self.bell.state.compare_exchange(SET, CLEAR, AcqRel, Acquire);
    }

    #[inline]
    pub fn has_rung(&self) -> bool {
        self.bell.state.load(Acquire) == RUNG
    }

    /// False if it has rung since it was cleared.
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
