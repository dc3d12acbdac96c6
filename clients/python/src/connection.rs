//! The methods of a client.

use std::num::NonZeroU32;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::types::{PyDict, PyInt};
use warmcache::client::{self, Client, ClientBuilder, Counters, Error, GetOptions, Lookup};

use crate::answer::{self, Answer, exception, naming};
use crate::arguments::{self, optional_time, put_options};
use crate::call::Call;
use crate::fill::Found;
use crate::process::{ProcessLocal, lock};
use crate::report;
use crate::runtime::Runtime;
use crate::watch::Watch;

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
    client: Mutex<ProcessLocal<(&'static Runtime, Client)>>,
    /// The counters of this process's clients that have been closed.
    closed: Mutex<ProcessLocal<Counters>>,
}

impl Connection {
    /// Makes a new one after a fork or a close.
    fn client(&self) -> PyResult<(&'static Runtime, Client)> {
        let mut current = lock(&self.shared.client);
        if let Some((runtime, client)) = current.get() {
            return Ok((runtime, client.with_timeout(self.timeout)));
        }
        let runtime = Runtime::get()?;
        let _context = runtime.enter();
        let client = self.shared.builder.clone().connect_lazily().map_err(exception)?;
        *current = ProcessLocal::new((runtime, client.clone()));
        Ok((runtime, client.with_timeout(self.timeout)))
    }

    fn totals(&self) -> Counters {
        let mut totals = lock(&self.shared.closed).get().copied().unwrap_or_default();
        if let Some((_, client)) = lock(&self.shared.client).get() {
            let more = client.counters();
            totals.calls += more.calls;
            totals.errors += more.errors;
            totals.hits += more.hits;
            totals.misses += more.misses;
            totals.loads += more.loads;
            totals.time += more.time;
        }
        totals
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

#[pymethods]
impl Connection {
    #[new]
    #[allow(clippy::too_many_arguments)]
    fn new(
        timeout: &Any,
        address: String,
        token: Option<String>,
        tls_ca: Option<Vec<u8>>,
        tls_identity: Option<(Vec<u8>, Vec<u8>)>,
        tls_server_name: Option<String>,
        slots: Option<u32>,
        has_hook: bool,
        report_keys: bool,
        cache: String,
    ) -> PyResult<Self> {
        let mut builder = Client::builder(&address).cache(cache);
        builder = token.into_iter().fold(builder, ClientBuilder::token);
        builder = tls_ca.into_iter().fold(builder, ClientBuilder::tls_ca);
        builder = tls_server_name.into_iter().fold(builder, ClientBuilder::tls_server_name);
        if let Some((certificate, key)) = tls_identity {
            builder = builder.tls_identity(certificate, key);
        }
        if let Some(slots) = slots {
            builder = builder.slots(slot_count(slots)?);
        }
        if has_hook {
            let address = address.clone();
            builder = builder.on_call(move |call| report::keep(&address, call));
        }
        if report_keys {
            builder = builder.report_keys();
        }
        let (client, closed) = Default::default();
        let shared = Arc::new(Shared { address: address.into(), builder, client, closed });
        let connection = Self { shared, timeout: arguments::timeout(timeout)? };
        // So that bad settings show now.
        connection.client()?;
        Ok(connection)
    }

    fn with_timeout(&self, timeout: &Any) -> PyResult<Self> {
        Ok(Self { shared: self.shared.clone(), timeout: arguments::timeout(timeout)? })
    }

    fn close(&self) {
        let totals = self.totals();
        *lock(&self.shared.closed) = ProcessLocal::new(totals);
        *lock(&self.shared.client) = ProcessLocal::default();
    }

    fn counters(&self) -> (u64, u64, u64, u64, u64, f64) {
        let Counters { calls, errors, hits, misses, loads, time, .. } = self.totals();
        (calls, errors, hits, misses, loads, time.as_secs_f64())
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
        let is_never = ttl.map_or(Ok(true), arguments::is_never)?;
        let ttl = optional_time("ttl", ttl.filter(|_| !is_never))?;
        self.call(async move |client| client.set_ttl(key, ttl).await)
    }

    fn increment(
        &self,
        key: String,
        delta: &Bound<'_, PyInt>,
        ttl: Option<&Any>,
        if_present: bool,
    ) -> PyResult<Call> {
        let (delta, options) = (arguments::delta(delta)?, arguments::increment_options(ttl)?);
        let options = if if_present { options.if_present() } else { options };
        self.call(async move |client| {
            Ok(client.increment_with(key, delta, options).await?.map(|counter| counter.value))
        })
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

    /// Gives the entries, and why some could not be read.
    fn get_partial(&self, keys: Vec<String>) -> PyResult<Call> {
        let address = self.shared.address.clone();
        self.call(async move |client| {
            let found = client.get_many_partial(keys).await?;
            let error = found.iter().find_map(|each| each.as_ref().err());
            let error = error.map(|error| naming(&address, error.clone()).to_string());
            let entries = found.into_iter().map(|each| answer::entry(each.unwrap_or_default()));
            Ok((Vec::from_iter(entries), error))
        })
    }

    /// An entry's own options take the place of `options`.
    fn put_many(
        &self,
        entries: Vec<(String, Any, Option<Options>)>,
        options: &Options,
    ) -> PyResult<Call> {
        let shared = put_options(options)?;
        let entries = entries.into_iter().map(|(key, value, own)| {
            let options = own.as_ref().map_or_else(|| Ok(shared.clone()), put_options)?;
            Ok((key, arguments::value(&value)?, options))
        });
        let entries = entries.collect::<PyResult<Vec<_>>>()?;
        self.call(async |client| {
            Ok(Vec::from_iter(client.put_many_with(entries).await?.iter().map(|it| it.stored)))
        })
    }

    fn remove_many(&self, keys: Vec<String>) -> PyResult<Call> {
        self.call(async |client| client.remove_many(keys).await)
    }

    fn remove_many_found(&self, keys: Vec<String>) -> PyResult<Call> {
        self.call(async |client| client.remove_many_found(keys).await)
    }

    fn invalidate_tags(&self, tags: &Any) -> PyResult<Call> {
        let tags = arguments::as_tags(tags)?;
        // `()` would become an empty tuple.
        self.call(async |client| client.invalidate_tags(tags).await.map(|()| None::<bool>))
    }

    fn clear(&self, prefix: String) -> PyResult<Call> {
        self.call(async |client| client.clear(prefix).await)
    }

    fn keys(&self, prefix: String) -> PyResult<Call> {
        self.call(async |client| client.keys(prefix).await)
    }

    fn stats(&self) -> PyResult<Call> {
        self.call(async |client| client.stats().await.map(answer::stats))
    }

    fn look_up(&self, key: String, options: &Options, may_wait: bool) -> PyResult<Call> {
        let (options, address) = (arguments::load_options(options)?, self.shared.address.clone());
        let options = if may_wait { options } else { options.wait(Duration::ZERO) };
        self.call(async move |client| {
            let lookup = client.look_up(key, options).await?;
            let error = if let Lookup::Load(fill) = &lookup { fill.error() } else { None };
            let error = error.map(|error| naming(&address, error.clone()).to_string());
            Ok(Found { lookup, error })
        })
    }

    fn watch(&self, prefix: String, include_values: bool) -> PyResult<Call> {
        self.call(async move |client| client.watch(prefix, include_values).await.map(Watch::new))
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

#[pyfunction]
pub fn slot(key: &str, slots: u32) -> PyResult<u32> {
    Ok(client::slot(key, slot_count(slots)?))
}

fn slot_count(slots: u32) -> PyResult<NonZeroU32> {
    NonZeroU32::new(slots).ok_or_else(|| PyValueError::new_err("slots must be 1 or more"))
}
