//! An open watch.

use std::sync::{Arc, Mutex};

use pyo3::prelude::*;
use warmcache::client::{self, Event};

use crate::answer::Bytes;
use crate::call::Call;
use crate::process::{ProcessLocal, lock};
use crate::runtime::Runtime;

#[pyclass(frozen)]
pub struct Watch(Mutex<ProcessLocal<OpenWatch>>);

struct OpenWatch {
    events: Arc<tokio::sync::Mutex<client::Watch>>,
    /// Dropping it ends the calls that wait.
    closed: tokio::sync::watch::Sender<()>,
}

impl Watch {
    pub fn new(watch: client::Watch) -> Self {
        let open = OpenWatch { events: Arc::new(watch.into()), closed: Default::default() };
        Self(ProcessLocal::new(open).into())
    }
}

#[pymethods]
impl Watch {
    /// Gives a removal's key, cause and value, or else how many were missed. Gives `None` once it
    /// is closed, as it is in a forked child.
    fn next(&self) -> PyResult<Call> {
        let open = lock(&self.0).get().map(|open| (open.events.clone(), open.closed.subscribe()));
        Ok(Call::new(Runtime::get()?, async move {
            let Some((events, mut closed)) = open else { return Ok(None) };
            let event = tokio::select! {
                event = async { events.lock().await.next().await } => event?,
                _ = closed.changed() => return Ok(None),
            };
            Ok(Some(match event {
                Event::Removal { key, value, cause, .. } => {
                    (Some((key, format!("{cause:?}").to_lowercase(), value.map(Bytes))), 0)
                }
                Event::Missed(count) => (None, count),
                _ => (None, 1),
            }))
        }))
    }

    fn close(&self) {
        drop(lock(&self.0).take());
    }
}
