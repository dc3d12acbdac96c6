//! Carrying a call's report from the Rust client's hook, which runs without the GIL, to Python's.

use std::cell::Cell;

use pyo3::exceptions::PyBaseException;
use pyo3::prelude::*;
use warmcache::client::CallReport;

use crate::answer::{exception, naming};

thread_local! {
    /// The hook runs in the poll that ends a call, so the thread that polled finds its report here.
    static LATEST: Cell<Option<Box<CallReport>>> = const { Cell::new(None) };
}

/// The fields of Python's `CallReport`, after its address.
pub type Report =
    (&'static str, Option<String>, f64, Option<f64>, u64, u64, Option<Py<PyBaseException>>);

pub fn keep(address: &str, report: &CallReport) {
    let mut report = Box::new(report.clone());
    report.error = report.error.take().map(|error| naming(address, error));
    LATEST.set(Some(report));
}

pub fn take() -> Option<Box<CallReport>> {
    LATEST.take()
}

pub fn to_python(py: Python<'_>, report: CallReport) -> Report {
    let CallReport { operation, key, duration, load_duration, hits, misses, error, .. } = report;
    let load_seconds = load_duration.map(|time| time.as_secs_f64());
    let error = error.map(|error| exception(error).into_value(py));
    (operation, key, duration.as_secs_f64(), load_seconds, hits, misses, error)
}
