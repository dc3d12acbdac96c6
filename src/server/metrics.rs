//! Prometheus metrics. Calls are counted as they end; the rest is read at each scrape.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, UNIX_EPOCH};

use http::{Response, StatusCode};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use prometheus::{
    Gauge, Histogram, HistogramOpts, HistogramVec, IntCounter, IntCounterVec, IntGaugeVec, Opts,
    Registry, Result, TextEncoder,
};
use tonic::Code;

use super::admission::Budget;
use super::connections::Listener;
use super::node::Node;
use crate::store::{Stats, Store};

pub(super) const MAX_SCRAPERS: u64 = 8;
const SCRAPE_TIMEOUT: Duration = Duration::from_secs(10);

/// gRPC's names, by number.
const CODES: [&str; 17] = [
    "OK",
    "CANCELLED",
    "UNKNOWN",
    "INVALID_ARGUMENT",
    "DEADLINE_EXCEEDED",
    "NOT_FOUND",
    "ALREADY_EXISTS",
    "PERMISSION_DENIED",
    "RESOURCE_EXHAUSTED",
    "FAILED_PRECONDITION",
    "ABORTED",
    "OUT_OF_RANGE",
    "UNIMPLEMENTED",
    "INTERNAL",
    "UNAVAILABLE",
    "DATA_LOSS",
    "UNAUTHENTICATED",
];

pub(super) struct RpcMetrics {
    calls: IntCounterVec,
    durations: HistogramVec,
    pipeline_durations: Histogram,
    pipeline_operations: IntCounter,
    pipeline_errors: IntCounterVec,
}

impl RpcMetrics {
    pub fn new() -> Result<Self> {
        let help = "Time to answer a call; for Pipeline, to run one batch of its operations.";
        let durations = HistogramOpts::new("rpc_duration_seconds", help)
            .buckets(prometheus::exponential_buckets(10e-6, 2.5, 16)?);
        let durations = HistogramVec::new(durations, &["method"])?;
        let calls = Opts::new("rpc_requests_total", "Calls and streams that have ended.");
        let errors = Opts::new("pipeline_errors_total", "Pipeline operations that were refused.");
        Ok(Self {
            calls: IntCounterVec::new(calls, &["method", "code"])?,
            pipeline_durations: durations.with_label_values(&["Pipeline"]),
            pipeline_operations: IntCounter::new(
                "pipeline_operations_total",
                "Pipeline operations.",
            )?,
            pipeline_errors: IntCounterVec::new(errors, &["code"])?,
            durations,
        })
    }

    pub fn record_call(&self, method: &str, code: Code, took: Duration) {
        self.calls.with_label_values(&[method, CODES[code as usize]]).inc();
        // How long these stay open says nothing about the server.
        if !matches!(method, "Pipeline" | "Watch") {
            self.durations.with_label_values(&[method]).observe(took.as_secs_f64());
        }
    }

    pub fn record_pipeline_batch(&self, operations: usize, took: Duration) {
        self.pipeline_operations.inc_by(operations as u64);
        self.pipeline_durations.observe(took.as_secs_f64());
    }

    pub fn record_pipeline_error(&self, code: Code) {
        self.pipeline_errors.with_label_values(&[CODES[code as usize]]).inc();
    }
}

struct Scrape(Registry);

impl Scrape {
    fn counter(&self, name: &str, help: &str, value: u64) -> Result<()> {
        let counter = IntCounter::new(name, help)?;
        counter.inc_by(value);
        self.0.register(Box::new(counter))
    }

    fn gauge(&self, name: &str, help: &str, value: f64) -> Result<()> {
        let gauge = Gauge::new(name, help)?;
        gauge.set(value);
        self.0.register(Box::new(gauge))
    }

    fn cache(&self, store: &Store) -> Result<()> {
        let dataset = store.dataset();
        let Stats { counters: stats, null_hits } = dataset.stats();
        let (limits, stripes) = (dataset.limits(), dataset.stripe_stats());
        self.counter("hits_total", "Gets that found their key.", stats.hits)?;
        self.counter("misses_total", "Gets that did not find their key.", stats.misses)?;
        self.counter("null_hits_total", "Hits on a stored null.", null_hits)?;
        self.counter("evictions_total", "Entries removed to make room.", stats.evictions)?;
        self.counter("expirations_total", "Entries whose TTL ran out.", stats.expirations)?;
        self.gauge("entries", "Entries held.", dataset.len() as f64)?;
        self.gauge("max_entries", "The limit on entries.", limits.max_capacity as f64)?;
        self.gauge("used_bytes", "Keys, values and their overhead.", dataset.used_bytes() as f64)?;
        self.gauge("max_bytes", "The limit on used bytes.", limits.max_weight as f64)?;
        self.gauge("stripe_min_entries", "In the emptiest stripe.", stripes.fewest_entries as f64)?;
        self.gauge("stripe_max_entries", "In the fullest stripe.", stripes.most_entries as f64)?;
        self.counter("stripe_contentions_total", "Waits for a stripe's lock.", stripes.contentions)
    }

    fn durability(&self, store: &Store) -> Result<()> {
        let (saves, journal) = (store.save_status(), store.journal_status());
        self.counter("snapshots_total", "Snapshots saved.", saves.saves)?;
        self.counter("snapshot_failures_total", "Saves that failed.", saves.failures)?;
        self.gauge(
            "snapshot_failing",
            "1 if the latest save failed.",
            saves.error.is_some().into(),
        )?;
        let took = saves.last_duration.as_secs_f64();
        self.gauge("snapshot_duration_seconds", "How long the last good save took.", took)?;
        if let Some(last) = &saves.last {
            let age = last.created_at.unwrap_or(UNIX_EPOCH).elapsed().unwrap_or_default();
            self.gauge("snapshot_age_seconds", "Age of the last snapshot.", age.as_secs_f64())?;
            self.gauge(
                "snapshot_size_bytes",
                "Size of the last snapshot.",
                last.size_bytes as f64,
            )?;
        }
        let size = journal.bytes as f64;
        self.gauge("journal_size_bytes", "Journal written since the last snapshot.", size)?;
        self.counter("journal_failures_total", "Appends that failed.", journal.failures)?;
        self.gauge("journal_failing", "1 while writes are refused.", journal.failing.into())
    }

    fn load(&self, node: &Node) -> Result<()> {
        let used =
            IntGaugeVec::new(Opts::new("limit_used", "Use of each overload limit."), &["limit"])?;
        let max = IntGaugeVec::new(Opts::new("limit_max", "Each overload limit."), &["limit"])?;
        let refusals = Opts::new("limit_refusals_total", "Refusals at each overload limit.");
        let refusals = IntCounterVec::new(refusals, &["limit"])?;
        for budget in node.admission.all() {
            let clamped = |value| i64::try_from(value).unwrap_or(i64::MAX);
            used.with_label_values(&[budget.name]).set(clamped(budget.used.load(Relaxed)));
            max.with_label_values(&[budget.name]).set(clamped(budget.limit));
            refusals.with_label_values(&[budget.name]).inc_by(budget.refusals.load(Relaxed));
        }
        self.0.register(Box::new(used))?;
        self.0.register(Box::new(max))?;
        self.0.register(Box::new(refusals))?;
        let dropped = node.watchers.dropped();
        self.counter("watch_dropped_events_total", "Events that slow watchers missed.", dropped)
    }

    fn calls(&self, rpc: &RpcMetrics) -> Result<()> {
        self.0.register(Box::new(rpc.calls.clone()))?;
        self.0.register(Box::new(rpc.durations.clone()))?;
        self.0.register(Box::new(rpc.pipeline_operations.clone()))?;
        self.0.register(Box::new(rpc.pipeline_errors.clone()))
    }
}

fn render(node: &Node) -> Result<String> {
    let scrape = Scrape(Registry::new_custom(Some("warmcache".into()), None)?);
    let serving = node.store().is_ok() && !node.shutdown.is_cancelled();
    scrape.gauge("serving", "1 once restored, until shutdown.", serving.into())?;
    scrape.gauge(
        "uptime_seconds",
        "Time since the start.",
        node.started.elapsed().as_secs_f64(),
    )?;
    scrape.load(node)?;
    node.rpc_metrics.iter().try_for_each(|rpc| scrape.calls(rpc))?;
    if let Ok(store) = node.store() {
        scrape.cache(store)?;
        scrape.durability(store)?;
    }
    TextEncoder::new().encode_to_string(&scrape.0.gather())
}

fn page(node: &Node, path: &str) -> Response<String> {
    let (status, body) = match (path == "/metrics").then(|| render(node)) {
        Some(Ok(text)) => (StatusCode::OK, text),
        Some(Err(error)) => (StatusCode::INTERNAL_SERVER_ERROR, error.to_string()),
        None => (StatusCode::NOT_FOUND, "the metrics are at /metrics\n".into()),
    };
    let mut response = Response::new(body);
    *response.status_mut() = status;
    let format = http::HeaderValue::from_static(prometheus::TEXT_FORMAT);
    response.headers_mut().insert(http::header::CONTENT_TYPE, format);
    response
}

pub(super) async fn serve(mut listener: Listener, node: Arc<Node>) {
    let scrapers = Budget::new("scrapers", MAX_SCRAPERS);
    loop {
        let socket = listener.accept().await;
        let Ok(permit) = scrapers.take(1) else { continue };
        let node = node.clone();
        tokio::spawn(async move {
            let _permit = permit;
            let service = service_fn(|request: http::Request<_>| {
                std::future::ready(Ok::<_, Infallible>(page(&node, request.uri().path())))
            });
            let mut http = http1::Builder::new();
            let connection = http.keep_alive(false).serve_connection(TokioIo::new(socket), service);
            let _ = tokio::time::timeout(SCRAPE_TIMEOUT, connection).await;
        });
    }
}
