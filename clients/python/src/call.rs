//! A call in progress. Python's own thread polls it, so dropping it cancels it.

use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use pyo3::exceptions::PyRuntimeError;
use pyo3::prelude::*;
use tokio::runtime::Handle;
use warmcache::client::Error;

use crate::answer::{Answer, exception};
use crate::doorbell::Doorbell;
use crate::process::{ProcessLocal, lock};

/// How often a waiting thread lets Python handle signals such as Ctrl-C.
const SIGNAL_INTERVAL: Duration = Duration::from_millis(50);

type Outcome = Result<Box<dyn Answer>, Error>;

#[pyclass(frozen)]
pub struct Call(Mutex<ProcessLocal<Running>>);

struct Running {
    runtime: Handle,
    future: Pin<Box<dyn Future<Output = Outcome> + Send>>,
}

impl Call {
    pub fn new<T: Answer>(
        runtime: Handle,
        future: impl Future<Output = Result<T, Error>> + Send + 'static,
    ) -> Self {
        let future = Box::pin(async { Ok(Box::new(future.await?) as _) });
        Self(ProcessLocal::new(Running { runtime, future }).into())
    }

    fn take(&self) -> ProcessLocal<Running> {
        std::mem::take(&mut lock(&self.0))
    }
}

#[pymethods]
impl Call {
    /// Blocks without the GIL.
    fn wait<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyAny>> {
        let mut call = self.take();
        loop {
            let running = call.get().ok_or_else(not_running)?;
            match py.detach(|| running.poll_for(SIGNAL_INTERVAL)) {
                Poll::Ready(outcome) => return outcome.map_err(exception)?.into_python(py),
                Poll::Pending => py.check_signals()?,
            }
        }
    }

    /// The result in a tuple, or else `None`, and `doorbell` will give `ticket` when to ask again.
    fn poll<'py>(
        &self,
        py: Python<'py>,
        doorbell: &Doorbell,
        ticket: u64,
    ) -> PyResult<Option<(Bound<'py, PyAny>,)>> {
        let polled = lock(&self.0).get().ok_or_else(not_running)?.poll(&doorbell.waker(ticket));
        let Poll::Ready(outcome) = polled else { return Ok(None) };
        self.cancel();
        Ok(Some((outcome.map_err(exception)?.into_python(py)?,)))
    }

    /// An operation that has not been sent yet never will be.
    fn cancel(&self) {
        drop(self.take());
    }
}

fn not_running() -> PyErr {
    PyRuntimeError::new_err("the call has ended, or began before a fork")
}

impl Drop for Running {
    /// Within the runtime, since a cancelled call may leave it a lease to release.
    fn drop(&mut self) {
        let _context = self.runtime.enter();
        self.future = Box::pin(std::future::pending());
    }
}

impl Running {
    fn poll(&mut self, waker: &Waker) -> Poll<Outcome> {
        let _context = self.runtime.enter();
        self.future.as_mut().poll(&mut Context::from_waker(waker))
    }

    fn poll_for(&mut self, time: Duration) -> Poll<Outcome> {
        let (waker, until) = (Arc::new(Unpark(thread::current())).into(), Instant::now() + time);
        loop {
            let (polled, left) = (self.poll(&waker), until - Instant::now());
            if polled.is_ready() || left.is_zero() {
                return polled;
            }
            thread::park_timeout(left);
        }
    }
}

struct Unpark(Thread);

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}
