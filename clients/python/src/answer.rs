//! Results and errors, as Python takes them. _native.pyi gives their types.

use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::types::PyBytes;
use pyo3::{IntoPyObjectExt, import_exception};
use warmcache::client::{Entry, Error, Stats, Value};

import_exception!(warmcache._errors, ConfigError);
import_exception!(warmcache._errors, OutcomeUnknownError);
import_exception!(warmcache._errors, RejectedError);
import_exception!(warmcache._errors, UnavailableError);

pub fn exception(error: Error) -> PyErr {
    let message = error.to_string();
    match error {
        Error::Config(_) => ConfigError::new_err(message),
        Error::Unavailable(_) => UnavailableError::new_err(message),
        Error::OutcomeUnknown(_) => OutcomeUnknownError::new_err(message),
        Error::Rejected { code, .. } => RejectedError::new_err((message, code)),
        _ => PyValueError::new_err(message),
    }
}

/// Adds the address, since a service may use several caches.
pub fn naming(address: &str, error: Error) -> Error {
    match error {
        Error::Unavailable(cause) => Error::Unavailable(format!("{address}: {cause}")),
        other => other,
    }
}

/// What a call gives, until a thread with the GIL can convert it.
pub trait Answer: Send + 'static {
    fn into_python(self: Box<Self>, py: Python<'_>) -> PyResult<Bound<'_, PyAny>>;
}

impl<T: for<'py> IntoPyObject<'py> + Send + 'static> Answer for T {
    fn into_python(self: Box<Self>, py: Python<'_>) -> PyResult<Bound<'_, PyAny>> {
        (*self).into_bound_py_any(py)
    }
}

/// Becomes `bytes`, or `None` for a null.
pub struct Bytes(pub Value);

impl<'py> IntoPyObject<'py> for Bytes {
    type Target = PyAny;
    type Output = Bound<'py, PyAny>;
    type Error = PyErr;

    fn into_pyobject(self, py: Python<'py>) -> PyResult<Self::Output> {
        self.0.bytes().map(|bytes| PyBytes::new(py, bytes)).into_bound_py_any(py)
    }
}

pub fn value(found: Option<Entry>) -> Option<Bytes> {
    found.map(|found| Bytes(found.value))
}

/// With its TTL in seconds.
pub fn entry(found: Option<Entry>) -> Option<(Bytes, Option<f64>)> {
    found.map(|found| (Bytes(found.value), found.ttl.map(|ttl| ttl.as_secs_f64())))
}

/// The fields of Python's `Stats`.
pub fn stats(stats: Stats) -> impl Answer {
    let Stats { size, max_capacity, used_bytes, max_bytes, hits, misses, hit_rate, .. } = stats;
    let Stats { writes, evictions, expirations, .. } = stats;
    let ttl = stats.default_ttl.map(|ttl| ttl.as_secs_f64());
    (
        size,
        max_capacity,
        used_bytes,
        max_bytes,
        hits,
        misses,
        hit_rate,
        writes,
        evictions,
        expirations,
        ttl,
    )
}
