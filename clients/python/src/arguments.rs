//! Values, times and options, as Python gives them.

use std::time::Duration;

use pyo3::buffer::PyBuffer;
use pyo3::exceptions::{PyTypeError, PyValueError};
use pyo3::prelude::*;
use pyo3::sync::PyOnceLock;
use pyo3::types::{PyBool, PyBytes, PyDict, PyInt, PyString};
use warmcache::client::{IncrementOptions, LoadOptions, PutOptions, Value};

use crate::answer::Bytes;

pub fn value(given: &Bound<'_, PyAny>) -> PyResult<Value> {
    if let Ok(bytes) = given.cast::<PyBytes>() {
        Ok(bytes.as_bytes().into())
    } else if let Ok(text) = given.cast::<PyString>() {
        Ok(text.to_str()?.into())
    } else if given.is_none() {
        Ok(Value::NULL)
    } else if let Ok(buffer) = PyBuffer::<u8>::get(given) {
        Ok(buffer.to_vec(given.py())?.into())
    } else {
        Err(PyTypeError::new_err(format!(
            "a value must be bytes, str or None, not {}; the _json methods take other types",
            given.get_type().name()?
        )))
    }
}

/// A value as a get would return it.
#[pyfunction]
pub fn as_bytes(given: &Bound<'_, PyAny>) -> PyResult<Bytes> {
    value(given).map(Bytes)
}

/// Seconds, or a `timedelta`.
pub fn time(name: &str, given: &Bound<'_, PyAny>) -> PyResult<Duration> {
    let seconds =
        given.extract::<f64>().or_else(|_| given.call_method0("total_seconds")?.extract());
    let message = || {
        format!("{name} must be a length of time, in seconds or as a timedelta, but is {given:?}")
    };
    match seconds {
        Ok(seconds) if !given.is_instance_of::<PyBool>() => (seconds >= 0.0)
            .then(|| Duration::try_from_secs_f64(seconds).unwrap_or(Duration::MAX))
            .ok_or_else(|| PyValueError::new_err(message())),
        _ => Err(PyTypeError::new_err(message())),
    }
}

/// Some libraries take 0 for no limit. Here it would fail every call.
pub fn timeout(given: &Bound<'_, PyAny>) -> PyResult<Duration> {
    let message = "timeout must be above 0; for no limit, give math.inf";
    Some(time("timeout", given)?)
        .filter(|it| !it.is_zero())
        .ok_or_else(|| PyValueError::new_err(message))
}

pub fn delta(given: &Bound<'_, PyInt>) -> PyResult<i64> {
    given.extract().map_err(|_| PyValueError::new_err("delta must fit a signed 64-bit integer"))
}

pub fn optional_time(name: &str, given: Option<&Bound<'_, PyAny>>) -> PyResult<Option<Duration>> {
    given.map(|given| time(name, given)).transpose()
}

pub fn is_never(given: &Bound<'_, PyAny>) -> PyResult<bool> {
    static NEVER: PyOnceLock<Py<PyAny>> = PyOnceLock::new();
    Ok(given.is(NEVER.import(given.py(), "warmcache._types", "NEVER")?))
}

#[pyfunction]
pub fn as_tags(given: &Bound<'_, PyAny>) -> PyResult<Vec<String>> {
    let slip = |what, given: &Bound<'_, PyAny>| match given.get_type().name() {
        Ok(name) => PyTypeError::new_err(format!("{what}, not {name}")),
        Err(error) => error,
    };
    // One str would be taken apart into its letters.
    let each = given.try_iter().ok().filter(|_| !given.is_instance_of::<PyString>());
    let text = |tag: Bound<'_, PyAny>| {
        tag.cast::<PyString>().map_err(|_| slip("a tag must be a str", &tag))?.extract()
    };
    each.ok_or_else(|| slip("tags must be a list of str", given))?.map(|tag| text(tag?)).collect()
}

pub fn increment_options(ttl: Option<&Bound<'_, PyAny>>) -> PyResult<IncrementOptions> {
    let options = IncrementOptions::default();
    Ok(match ttl {
        None => options,
        Some(ttl) if is_never(ttl)? => options.no_expiry(),
        Some(ttl) => options.ttl(time("ttl", ttl)?),
    })
}

/// A condition of `None` is not taken for no condition, which would turn a slip into an overwrite.
pub fn expected(given: &Bound<'_, PyAny>) -> PyResult<Vec<u8>> {
    let message = "if_equals must be bytes or str, not None; for a missing key, use if_absent";
    Ok(value(given)?.bytes().ok_or_else(|| PyTypeError::new_err(message))?.to_vec())
}

pub fn put_options(given: &Bound<'_, PyDict>) -> PyResult<PutOptions> {
    let (mut options, mut conditions) = (PutOptions::default(), 0);
    for (name, given) in given {
        let name = name.extract::<&str>()?;
        options = match name {
            "ttl" | "tags" if given.is_none() => continue,
            "keep_ttl" | "if_absent" | "if_present" if !given.is_truthy()? => continue,
            "tags" => options.tags(as_tags(&given)?),
            "ttl" if is_never(&given)? => options.no_expiry(),
            "ttl" => options.ttl(time(name, &given)?),
            "keep_ttl" => options.keep_ttl(),
            "if_absent" => options.if_absent(),
            "if_present" => options.if_present(),
            "if_equals" => options.if_equal(expected(&given)?),
            _ => {
                return Err(unknown(
                    name,
                    "ttl, tags, keep_ttl, if_absent, if_present and if_equals",
                ));
            }
        };
        conditions += usize::from(name.starts_with("if_"));
    }
    if conditions > 1 {
        return Err(PyValueError::new_err("give only one of if_absent, if_present and if_equals"));
    }
    Ok(options)
}

pub fn remove_condition(given: &Bound<'_, PyDict>) -> PyResult<Option<Vec<u8>>> {
    let mut condition = None;
    for (name, given) in given {
        match name.extract()? {
            "if_equals" => condition = Some(expected(&given)?),
            name => return Err(unknown(name, "if_equals")),
        }
    }
    Ok(condition)
}

pub fn load_options(given: &Bound<'_, PyDict>) -> PyResult<LoadOptions> {
    let mut options = LoadOptions::default();
    for (name, given) in given {
        let name = name.extract::<&str>()?;
        let set = match name {
            "share_failure" => {
                options = if given.is_truthy()? { options.share_failure() } else { options };
                continue;
            }
            "ttl" if is_never(&given)? => {
                options = options.no_expiry();
                continue;
            }
            // They go to the fill.
            "tags" => continue,
            "ttl" => LoadOptions::ttl,
            "refresh_before" => LoadOptions::refresh_before,
            "lease" => LoadOptions::lease,
            "wait" => LoadOptions::wait,
            _ => {
                return Err(unknown(
                    name,
                    "ttl, tags, refresh_before, lease, wait and share_failure",
                ));
            }
        };
        if !given.is_none() {
            options = set(options, time(name, &given)?);
        }
    }
    Ok(options)
}

fn unknown(name: &str, known: &str) -> PyErr {
    PyTypeError::new_err(format!("there is no option {name}, only {known}"))
}
