//! A call in progress. Python's own thread polls it, so dropping it cancels it.

use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use pyo3::exceptions::PyRuntimeError;
use pyo3::prelude::*;
use warmcache::client::{CallReport, Error};

use crate::answer::{Answer, exception};
use crate::doorbell::Doorbell;
use crate::process::{ProcessLocal, lock};
use crate::report::{self, Report};
use crate::runtime::{Passenger, Runtime};

/// How often a waiting thread lets Python handle signals such as Ctrl-C.
const SIGNAL_INTERVAL: Duration = Duration::from_millis(50);

type Outcome = Result<Box<dyn Answer>, Error>;

#[pyclass(frozen)]
pub struct Call {
    running: Mutex<ProcessLocal<Running>>,
    report: Mutex<Option<Box<CallReport>>>,
}

struct Running {
    runtime: &'static Runtime,
    future: Pin<Box<dyn Future<Output = Outcome> + Send>>,
    has_ended: bool,
    /// For a call on an event loop.
    passenger: Option<Passenger>,
}

impl Call {
    pub fn new<T: Answer>(
        runtime: &'static Runtime,
        future: impl Future<Output = Result<T, Error>> + Send + 'static,
    ) -> Self {
        let future = Box::pin(async { Ok(Box::new(future.await?) as _) });
        let running = Running { runtime, future, has_ended: false, passenger: None };
        Self { running: ProcessLocal::new(running).into(), report: Mutex::default() }
    }

    fn take(&self) -> ProcessLocal<Running> {
        std::mem::take(&mut lock(&self.running))
    }

    fn end<'py>(&self, py: Python<'py>, outcome: Outcome) -> PyResult<Bound<'py, PyAny>> {
        *lock(&self.report) = report::take();
        outcome.map_err(exception)?.into_python(py)
    }
}

#[pymethods]
impl Call {
    /// Blocks without the GIL.
    fn wait<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyAny>> {
        let mut call = self.take();
        loop {
            let running = call.get().ok_or_else(not_running)?;
            match py.detach(|| running.wait_for(SIGNAL_INTERVAL)) {
                Poll::Ready(outcome) => return self.end(py, outcome),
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
        let mut call = lock(&self.running);
        let running = call.get().ok_or_else(not_running)?;
        running.passenger.get_or_insert_with(|| running.runtime.board());
        let Poll::Ready(outcome) = running.poll(&doorbell.waker(ticket)) else { return Ok(None) };
        drop(call);
        self.cancel();
        Ok(Some((self.end(py, outcome)?,)))
    }

    /// An operation that has not been sent yet never will be.
    fn cancel(&self) {
        drop(self.take());
    }

    /// For the client's hook, once it has ended.
    fn report(&self, py: Python<'_>) -> Option<Report> {
        let report = lock(&self.report).take();
        report.map(|report| report::to_python(py, *report))
    }
}

fn not_running() -> PyErr {
    PyRuntimeError::new_err("the call has ended, or began before a fork")
}

impl Drop for Running {
    /// Within the runtime, since a cancelled call may leave it a lease to release.
    fn drop(&mut self) {
        if !self.has_ended {
            let _context = self.runtime.enter();
            self.future = Box::pin(std::future::pending());
            self.runtime.hurry();
        }
    }
}

impl Running {
    fn wait_for(&mut self, time: Duration) -> Poll<Outcome> {
        let Some(turn) = self.runtime.take_turn() else { return self.park_for(time) };
        let polled = turn.run(&mut self.future, time);
        self.has_ended = polled.is_ready();
        polled
    }

    fn park_for(&mut self, time: Duration) -> Poll<Outcome> {
        let _passenger = self.runtime.board();
        let (waker, until) = (Arc::new(Unpark(thread::current())).into(), Instant::now() + time);
        loop {
            let (polled, left) = (self.poll(&waker), until - Instant::now());
            if polled.is_ready() || left.is_zero() {
                return polled;
            }
            thread::park_timeout(left);
        }
    }

    fn poll(&mut self, waker: &Waker) -> Poll<Outcome> {
        let _context = self.runtime.enter();
        let polled = self.future.as_mut().poll(&mut Context::from_waker(waker));
        self.has_ended = polled.is_ready();
        polled
    }
}

struct Unpark(Thread);

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}
