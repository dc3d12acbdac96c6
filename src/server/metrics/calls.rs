//! The calls, counted and timed as they end.

use std::time::Duration;

use prometheus::{
    Histogram, HistogramOpts, HistogramVec, IntCounter, IntCounterVec, Opts, Registry, Result,
};
use tonic::Code;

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

pub(crate) struct RpcMetrics {
    calls: IntCounterVec,
    durations: HistogramVec,
    pipeline_durations: Histogram,
    /// The same by kind, and its series for reads and for writes.
    pipeline_kinds: (HistogramVec, [Histogram; 2]),
    pipeline_operations: IntCounter,
    pipeline_errors: IntCounterVec,
}

impl RpcMetrics {
    pub fn new() -> Result<Self> {
        let help = "Time to answer a call; for Pipeline, to run one batch of its operations.";
        let buckets = prometheus::exponential_buckets(10e-6, 2.5, 16)?;
        let durations = HistogramOpts::new("rpc_duration_seconds", help).buckets(buckets.clone());
        let help = "Time to run one batch of a Pipeline: of reads only, or with a write.";
        let kinds = HistogramOpts::new("pipeline_duration_seconds", help).buckets(buckets);
        let kinds = HistogramVec::new(kinds, &["kind"])?;
        let by_kind = ["read", "write"].map(|kind| kinds.with_label_values(&[kind]));
        let durations = HistogramVec::new(durations, &["method"])?;
        let calls = Opts::new("rpc_requests_total", "Calls and streams that have ended.");
        let errors = Opts::new("pipeline_errors_total", "Pipeline operations that were refused.");
        let operations = Opts::new("pipeline_operations_total", "Pipeline operations.");
        Ok(Self {
            calls: IntCounterVec::new(calls, &["method", "code"])?,
            pipeline_durations: durations.with_label_values(&["Pipeline"]),
            pipeline_kinds: (kinds, by_kind),
            pipeline_operations: IntCounter::with_opts(operations)?,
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

    pub fn record_pipeline_batch(&self, operations: usize, took: Duration, has_write: bool) {
        self.pipeline_operations.inc_by(operations as u64);
        self.pipeline_kinds.1[usize::from(has_write)].observe(took.as_secs_f64());
        self.pipeline_durations.observe(took.as_secs_f64());
    }

    pub fn record_pipeline_error(&self, code: Code) {
        self.pipeline_errors.with_label_values(&[CODES[code as usize]]).inc();
    }

    pub(super) fn register(&self, registry: &Registry) -> Result<()> {
        registry.register(Box::new(self.calls.clone()))?;
        registry.register(Box::new(self.durations.clone()))?;
        registry.register(Box::new(self.pipeline_kinds.0.clone()))?;
        registry.register(Box::new(self.pipeline_operations.clone()))?;
        registry.register(Box::new(self.pipeline_errors.clone()))
    }
}
