//! The log, on standard error. Logging never blocks.

use std::backtrace::{Backtrace, BacktraceStatus};
use std::io::{self, IsTerminal};
use std::thread;
use std::time::Duration;

use tracing::error;
use tracing_subscriber::EnvFilter;

use super::config::LogFormat;
use super::log_queue::LogQueue;

/// How long the last lines may hold up the end of the process.
const FLUSH_PATIENCE: Duration = Duration::from_secs(1);

static QUEUE: LogQueue = LogQueue::new();

pub(crate) fn start(format: LogFormat) -> io::Result<()> {
    thread::Builder::new()
        .name("warmcache-log".into())
        .spawn(|| QUEUE.write_forever(io::stderr()))?;
    // A RUST_LOG that is mistyped, or meant for another program, must not silence the log.
    let directives = std::env::var("RUST_LOG").unwrap_or_default();
    let filter = EnvFilter::builder().parse_lossy(format!("info,{directives}"));
    let colour = io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none();
    let log = tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_writer(|| &QUEUE)
        .with_target(false)
        // The subscriber's own errors would go straight to standard error, and could block.
        .log_internal_errors(false);
    match format {
        LogFormat::Text => log.with_ansi(colour).init(),
        LogFormat::Json => log.json().flatten_event(true).init(),
    }
    // A panic's message goes through the queue for the same reason.
    std::panic::set_hook(Box::new(|panic| {
        let backtrace = Some(Backtrace::capture());
        let backtrace = backtrace.filter(|it| it.status() == BacktraceStatus::Captured);
        error!(backtrace = backtrace.map(|it| it.to_string()), "{panic}");
        flush();
    }));
    Ok(())
}

pub(crate) fn flush() {
    QUEUE.flush(FLUSH_PATIENCE);
}

pub(crate) fn dropped_lines() -> u64 {
    QUEUE.dropped_lines()
}
