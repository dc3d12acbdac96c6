//! The outcome of a look-up, and the fill with which a caller ends its load.

use std::sync::Mutex;

use pyo3::IntoPyObjectExt;
use pyo3::exceptions::PyRuntimeError;
use pyo3::prelude::*;
use warmcache::client::{self, Lookup};

use crate::answer::{self, Bytes};
use crate::arguments;
use crate::call::Call;
use crate::process::{ProcessLocal, lock};
use crate::runtime::Runtime;

/// Becomes the value of a hit, or else a fill. Another caller's failure is raised.
pub struct Found {
    pub lookup: Lookup,
    /// Why the cache could not be asked.
    pub error: Option<String>,
}

impl<'py> IntoPyObject<'py> for Found {
    type Target = PyAny;
    type Output = Bound<'py, PyAny>;
    type Error = PyErr;

    fn into_pyobject(self, py: Python<'py>) -> PyResult<Self::Output> {
        let pair = match self.lookup {
            Lookup::Hit(entry) => (Some(Bytes(entry.value)), None),
            Lookup::Load(fill) => {
                (None, Some(Fill { error: self.error, fill: ProcessLocal::new(fill).into() }))
            }
            Lookup::Failed(ref cause) if let Some(error) = cause.downcast_ref::<PyErr>() => {
                return Err(error.clone_ref(py));
            }
            other => return Err(PyRuntimeError::new_err(format!("cannot handle {other:?}"))),
        };
        pair.into_bound_py_any(py)
    }
}

#[pyclass(frozen)]
pub struct Fill {
    /// Why the cache could not be asked.
    #[pyo3(get)]
    error: Option<String>,
    fill: Mutex<ProcessLocal<client::Fill>>,
}

#[pymethods]
impl Fill {
    fn set_tags(&self, tags: Vec<String>) -> PyResult<()> {
        let mut fill = lock(&self.fill);
        fill.get().map_or(Ok(()), |fill| fill.set_tags(tags)).map_err(answer::exception)
    }

    /// Gives the error, if there is one.
    fn store(&self, value: &Bound<'_, PyAny>) -> PyResult<Call> {
        let (value, fill) = (arguments::value(value)?, lock(&self.fill).take());
        Ok(Call::new(Runtime::get()?, async {
            let Some(fill) = fill else { return Ok(None) };
            Ok(fill.store(value).await.err().map(|error| error.to_string()))
        }))
    }

    /// Gives the entry that is still cached, in a refresh.
    fn fail(&self, error: Bound<'_, PyAny>) -> PyResult<Call> {
        let (error, fill) = (PyErr::from_value(error), lock(&self.fill).take());
        Ok(Call::new(Runtime::get()?, async {
            let Some(fill) = fill else { return Ok(None) };
            Ok(answer::entry(fill.fail(error).await))
        }))
    }

    /// Releases any lease without waiting. A traceback could otherwise keep it, and renew it.
    fn close(&self) -> PyResult<()> {
        let fill = lock(&self.fill).take();
        if let Some(fill) = fill {
            drop(fill);
            Runtime::get()?.hurry();
        }
        Ok(())
    }
}
