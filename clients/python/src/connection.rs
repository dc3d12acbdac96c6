//! The methods of a client, and of the fills and watches that it gives out.

use std::num::NonZeroU32;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::types::{PyDict, PyInt};
use tokio::runtime::Handle;
use warmcache::client::{self, Client, ClientBuilder, Error, Event, GetOptions, Lookup};

use crate::answer::{self, Answer, Bytes, exception};
use crate::arguments::{self, optional_time, put_options};
use crate::call::Call;
use crate::process::{ProcessLocal, lock, runtime};

type Any<'py> = Bound<'py, PyAny>;
type Options<'py> = Bound<'py, PyDict>;

#[pyclass(frozen)]
pub struct Connection {
    shared: Arc<Shared>,
    timeout: Duration,
}

struct Shared {
    address: Arc<str>,
    builder: ClientBuilder,
    client: Mutex<ProcessLocal<(Handle, Client)>>,
}

impl Connection {
    /// Makes a new one after a fork or a close.
    fn client(&self) -> PyResult<(Handle, Client)> {
        let mut current = lock(&self.shared.client);
        if let Some((runtime, client)) = current.get() {
            return Ok((runtime.clone(), client.with_timeout(self.timeout)));
        }
        let runtime = runtime()?;
        let _context = runtime.enter();
        let client = self.shared.builder.clone().connect_lazily().map_err(exception)?;
        *current = ProcessLocal::new((runtime.clone(), client.clone()));
        Ok((runtime.clone(), client.with_timeout(self.timeout)))
    }

    fn call<T: Answer, F>(&self, start: impl FnOnce(Client) -> F) -> PyResult<Call>
    where
        F: Future<Output = Result<T, Error>> + Send + 'static,
    {
        let ((runtime, client), address) = (self.client()?, self.shared.address.clone());
        let future = start(client);
        Ok(Call::new(runtime, async move { future.await.map_err(|error| naming(&address, error)) }))
    }
}

fn naming(address: &str, error: Error) -> Error {
    match error {
        Error::Unavailable(cause) => Error::Unavailable(format!("{address}: {cause}")),
        other => other,
    }
}

#[pymethods]
impl Connection {
    #[new]
    fn new(
        address: String,
        timeout: &Any,
        token: Option<String>,
        tls_ca: Option<Vec<u8>>,
        tls_identity: Option<(Vec<u8>, Vec<u8>)>,
        tls_server_name: Option<String>,
        slots: Option<u32>,
    ) -> PyResult<Self> {
        let mut builder = Client::builder(&address);
        builder = token.into_iter().fold(builder, ClientBuilder::token);
        builder = tls_ca.into_iter().fold(builder, ClientBuilder::tls_ca);
        builder = tls_server_name.into_iter().fold(builder, ClientBuilder::tls_server_name);
        if let Some((certificate, key)) = tls_identity {
            builder = builder.tls_identity(certificate, key);
        }
        if let Some(slots) = slots {
            builder = builder.slots(slot_count(slots)?);
        }
        let shared =
            Arc::new(Shared { address: address.into(), builder, client: Mutex::default() });
        let connection = Self { shared, timeout: arguments::timeout(timeout)? };
        // So that bad settings show now.
        connection.client()?;
        Ok(connection)
    }

    fn with_timeout(&self, timeout: &Any) -> PyResult<Self> {
        Ok(Self { shared: self.shared.clone(), timeout: arguments::timeout(timeout)? })
    }

    fn close(&self) {
        *lock(&self.shared.client) = ProcessLocal::default();
    }

    fn get(&self, key: String, extend_ttl: Option<&Any>) -> PyResult<Call> {
        let extend_ttl = optional_time("extend_ttl", extend_ttl)?;
        self.call(async move |client| Ok(answer::value(read(client, key, extend_ttl).await?)))
    }

    fn get_entry(&self, key: String, extend_ttl: Option<&Any>) -> PyResult<Call> {
        let extend_ttl = optional_time("extend_ttl", extend_ttl)?;
        self.call(async move |client| Ok(answer::entry(read(client, key, extend_ttl).await?)))
    }

    fn peek(&self, key: String) -> PyResult<Call> {
        self.call(async |client| Ok(answer::entry(client.peek(key).await?)))
    }

    fn contains(&self, key: String) -> PyResult<Call> {
        self.call(async |client| client.contains(key).await)
    }

    fn put(&self, key: String, value: &Any, options: &Options) -> PyResult<Call> {
        let (value, options) = (arguments::value(value)?, put_options(options)?);
        self.call(async |client| Ok(client.put_with(key, value, options).await?.stored))
    }

    fn swap(&self, key: String, value: &Any, options: &Options) -> PyResult<Call> {
        let (value, options) = (arguments::value(value)?, put_options(options)?.return_previous());
        self.call(async |client| {
            let outcome = client.put_with(key, value, options).await?;
            Ok((outcome.stored, answer::entry(outcome.previous)))
        })
    }

    fn remove(&self, key: String, options: &Options) -> PyResult<Call> {
        let expected = arguments::remove_condition(options)?;
        self.call(async |client| match expected {
            Some(expected) => client.remove_if_equal(key, expected).await,
            None => client.remove(key).await,
        })
    }

    fn set_ttl(&self, key: String, ttl: Option<&Any>) -> PyResult<Call> {
        let ttl = optional_time("ttl", ttl)?;
        self.call(async move |client| client.set_ttl(key, ttl).await)
    }

    fn increment(
        &self,
        key: String,
        delta: &Bound<'_, PyInt>,
        ttl: Option<&Any>,
    ) -> PyResult<Call> {
        let (delta, ttl) = (arguments::delta(delta)?, optional_time("ttl", ttl)?);
        self.call(async move |client| Ok(client.increment(key, delta, ttl).await?.value))
    }

    fn get_many(&self, keys: Vec<String>) -> PyResult<Call> {
        self.call(async |client| {
            Ok(Vec::from_iter(client.get_many(keys).await?.into_iter().map(answer::value)))
        })
    }

    fn get_entries(&self, keys: Vec<String>) -> PyResult<Call> {
        self.call(async |client| {
            Ok(Vec::from_iter(client.get_many(keys).await?.into_iter().map(answer::entry)))
        })
    }

    fn put_many(&self, entries: Vec<(String, Any)>, options: &Options) -> PyResult<Call> {
        let entries = entries.into_iter().map(|(key, value)| Ok((key, arguments::value(&value)?)));
        let (entries, options) = (entries.collect::<PyResult<Vec<_>>>()?, put_options(options)?);
        self.call(async |client| {
            Ok(Vec::from_iter(client.put_many(entries, options).await?.iter().map(|it| it.stored)))
        })
    }

    fn remove_many(&self, keys: Vec<String>) -> PyResult<Call> {
        self.call(async |client| client.remove_many(keys).await)
    }

    /// Gives the value of a hit, or else a fill.
    fn look_up(&self, key: String, options: &Options) -> PyResult<Call> {
        let (options, address) = (arguments::load_options(options)?, self.shared.address.clone());
        self.call(async move |client| match client.look_up(key, options).await? {
            Lookup::Hit(entry) => Ok((Some(Bytes(entry.value)), None)),
            Lookup::Load(fill) => {
                let error = fill.error().map(|error| naming(&address, error.clone()).to_string());
                Ok((None, Some(Fill { error, fill: ProcessLocal::new(fill).into() })))
            }
            other => Err(Error::Config(format!("this package cannot handle {other:?}"))),
        })
    }

    fn watch(&self, prefix: String, include_values: bool) -> PyResult<Call> {
        self.call(async move |client| {
            let watch = client.watch(prefix, include_values).await?;
            let open = OpenWatch { events: Arc::new(watch.into()), closed: Default::default() };
            Ok(Watch(ProcessLocal::new(open).into()))
        })
    }
}

async fn read(
    client: Client,
    key: String,
    extend_ttl: Option<Duration>,
) -> Result<Option<client::Entry>, Error> {
    match extend_ttl {
        Some(ttl) => Ok(client.get_with(key, GetOptions::default().extend_ttl(ttl)).await?.entry),
        None => client.get(key).await,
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
    /// Gives the error, if there is one.
    fn store(&self, value: &Any) -> PyResult<Call> {
        let (value, fill) = (arguments::value(value)?, lock(&self.fill).take());
        Ok(Call::new(runtime()?, async {
            let Some(fill) = fill else { return Ok(None) };
            Ok(fill.store(value).await.err().map(|error| error.to_string()))
        }))
    }

    /// Gives the entry that is still cached, in a refresh.
    fn abandon(&self) -> PyResult<Call> {
        let fill = lock(&self.fill).take();
        Ok(Call::new(runtime()?, async {
            let Some(fill) = fill else { return Ok(None) };
            Ok(answer::entry(fill.abandon().await))
        }))
    }

    /// Releases any lease without waiting. A traceback could otherwise keep it, and renew it.
    fn close(&self) {
        drop(lock(&self.fill).take());
    }
}

#[pyclass(frozen)]
pub struct Watch(Mutex<ProcessLocal<OpenWatch>>);

struct OpenWatch {
    events: Arc<tokio::sync::Mutex<client::Watch>>,
    /// Dropping it ends the calls that wait.
    closed: tokio::sync::watch::Sender<()>,
}

#[pymethods]
impl Watch {
    /// Gives a removal's key, cause and value, or else how many were missed. Gives `None` once it
    /// is closed, as it is in a forked child.
    fn next(&self) -> PyResult<Call> {
        let open = lock(&self.0).get().map(|open| (open.events.clone(), open.closed.subscribe()));
        Ok(Call::new(runtime()?, async move {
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

#[pyfunction]
pub fn slot(key: &str, slots: u32) -> PyResult<u32> {
    Ok(client::slot(key, slot_count(slots)?))
}

fn slot_count(slots: u32) -> PyResult<NonZeroU32> {
    NonZeroU32::new(slots).ok_or_else(|| PyValueError::new_err("slots must be 1 or more"))
}
