//! What a service can see of its own calls: counters, a hook and spans.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use tracing::Span;
use tracing::field::Empty;

use super::error::Error;
use crate::cache_name::DEFAULT_CACHE;

/// Totals over a client and its clones, from [`Client::counters`](super::Client::counters).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Counters {
    /// The calls that have ended. A call on many keys is one.
    pub calls: u64,
    /// The calls in which the cache failed, even if the caller was spared the error.
    pub errors: u64,
    /// The keys that were read and found. Peeks do not count.
    pub hits: u64,
    /// The keys that were read and not found.
    pub misses: u64,
    /// How often a loader ran.
    pub loads: u64,
    /// The time spent in calls, without that of their own loaders.
    pub time: Duration,
}

/// A call that has ended, for [`ClientBuilder::on_call`](super::ClientBuilder::on_call).
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct CallReport {
    /// Such as `get`, `put`, `get_many` or `get_or_load`.
    pub operation: &'static str,
    /// Only with [`report_keys`](super::ClientBuilder::report_keys), and for a call on one key.
    pub key: Option<String>,
    /// How long the caller waited.
    pub duration: Duration,
    /// The part of that for which its loader ran, if it did.
    pub load_duration: Option<Duration>,
    /// The keys that were read and found.
    pub hits: u64,
    /// The keys that were read and not found.
    pub misses: u64,
    /// How the cache failed, even if the caller was spared the error.
    pub error: Option<Error>,
}

/// The wrapper keeps a builder usable across `catch_unwind`.
pub(super) type Hook = Arc<AssertUnwindSafe<Box<dyn Fn(&CallReport) + Send + Sync>>>;

#[derive(Clone, Default)]
pub(super) struct Reporting {
    pub hook: Option<Hook>,
    pub has_spans: bool,
    pub has_keys: bool,
}

#[derive(Default)]
pub(super) struct Observer {
    pub address: String,
    pub cache: String,
    reporting: Reporting,
    calls: AtomicU64,
    errors: AtomicU64,
    hits: AtomicU64,
    misses: AtomicU64,
    loads: AtomicU64,
    /// Microseconds would lose part of each call. These wrap after 584 years of calls.
    nanos: AtomicU64,
}

/// A call in progress. One that is dropped, as when its caller is cancelled, is not counted.
#[derive(Debug)]
pub(super) struct Observation {
    pub span: Span,
    started: Instant,
    report: CallReport,
}

impl Observer {
    pub fn new(address: String, cache: Option<String>, reporting: Reporting) -> Self {
        let cache = cache.unwrap_or_else(|| DEFAULT_CACHE.into());
        Self { address, cache, reporting, ..Self::default() }
    }

    pub fn counters(&self) -> Counters {
        Counters {
            calls: self.calls.load(Relaxed),
            errors: self.errors.load(Relaxed),
            hits: self.hits.load(Relaxed),
            misses: self.misses.load(Relaxed),
            loads: self.loads.load(Relaxed),
            time: Duration::from_nanos(self.nanos.load(Relaxed)),
        }
    }

    pub fn begin(&self, operation: &'static str, key: Option<&str>) -> Observation {
        let key = key.filter(|_| self.reporting.has_keys);
        let span = if self.reporting.has_spans { self.span(operation, key) } else { Span::none() };
        let (key, duration, load_duration) = (key.map(Into::into), Duration::ZERO, None);
        let report =
            CallReport { operation, key, duration, load_duration, hits: 0, misses: 0, error: None };
        Observation { span, started: Instant::now(), report }
    }

    /// Passes the call's result on.
    pub fn end<T>(&self, mut call: Observation, result: Result<T, Error>) -> Result<T, Error> {
        if let Err(error) = &result {
            call.note_error(error);
        }
        self.finish(call);
        result
    }

    pub fn finish(&self, Observation { span, started, mut report }: Observation) {
        report.duration = started.elapsed();
        let in_cache = report.duration.saturating_sub(report.load_duration.unwrap_or_default());
        for (total, amount) in [
            (&self.calls, 1),
            (&self.errors, report.error.is_some().into()),
            (&self.hits, report.hits),
            (&self.misses, report.misses),
            (&self.loads, report.load_duration.is_some().into()),
            (&self.nanos, in_cache.as_nanos() as u64),
        ] {
            if amount > 0 {
                total.fetch_add(amount, Relaxed);
            }
        }
        if !span.is_none() {
            span.record("warmcache.hits", report.hits).record("warmcache.misses", report.misses);
            if let Some(error) = &report.error {
                span.record("otel.status_code", "ERROR").record("error.type", error.kind());
            }
        }
        if let Some(hook) = &self.reporting.hook {
            hook.0(&report);
        }
    }

    /// The field names are OpenTelemetry's, as the tracing-opentelemetry crate reads them.
    fn span(&self, operation: &'static str, key: Option<&str>) -> Span {
        tracing::info_span!(
            "warmcache",
            otel.name = operation,
            otel.kind = "client",
            otel.status_code = Empty,
            "db.system.name" = "warmcache",
            db.namespace = self.cache,
            db.operation.name = operation,
            server.address = self.address,
            "error.type" = Empty,
            warmcache.key = key,
            warmcache.hits = Empty,
            warmcache.misses = Empty,
        )
    }
}

impl Observation {
    pub fn note_read(&mut self, is_hit: bool) {
        *(if is_hit { &mut self.report.hits } else { &mut self.report.misses }) += 1;
    }

    pub fn note_error(&mut self, error: &Error) {
        self.report.error.get_or_insert_with(|| error.clone());
    }

    pub fn note_load(&mut self, duration: Duration) {
        self.report.load_duration = Some(duration);
    }
}
