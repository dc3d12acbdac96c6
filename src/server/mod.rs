//! The process that `warmcache serve` runs. Each module imports only from those below it.
//!
//! | module | job |
//! |---|---|
//! | `lifecycle`, `maintenance` | from the start to the final snapshot; the work on timers |
//! | `grpc` | the services |
//! | `failover` | a cluster's node: following the record and the primary, or leading a standby |
//! | `role` | what this node is now, and each change of that: loading, a take-over, a move |
//! | `limits`, `status` | the machine's memory and descriptors; errors as gRPC statuses |
//! | `metrics` | what Prometheus reads |
//! | `net` | sockets, HTTP/2, and the limits on load |
//! | `auth` | tokens, certificates, and what a caller may do |
//! | `process` | flags, signals, the log, systemd and threads |

mod auth;
#[cfg(test)]
mod expiry_tests;
mod failover;
mod grpc;
mod lifecycle;
mod limits;
mod maintenance;
mod metrics;
mod net;
mod process;
mod role;
mod status;

pub(crate) use process::Config;

use std::io::Write;
use std::process::ExitCode;

use anyhow::Result;
use lifecycle::Server;
#[cfg(fuzzing)]
pub(crate) use {grpc::check_framing, net::check_rewriting};

use crate::cache::Clock;
use process::{Signals, logging};

/// Runs `warmcache serve`. Errors go to the log, so that a JSON log stays JSON.
pub(crate) fn main(config: Config, warnings: &[String]) -> ExitCode {
    if let Err(error) = logging::start(config.log_format) {
        let _ = writeln!(std::io::stderr(), "warmcache: cannot start the log: {error}");
        return ExitCode::FAILURE;
    }
    warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
    let result = run(config).inspect_err(|error| tracing::error!("{error:#}"));
    logging::flush();
    if result.is_ok() { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

fn run(config: Config) -> Result<()> {
    let runtime = process::new_runtime()?;
    let result = runtime.block_on(async {
        let signals = Signals::catch()?;
        let node = lifecycle::prepare(config, Clock::default())?;
        // The process is about to end, and freeing every entry first would only delay that.
        std::mem::forget(node.clone());
        let (access, shutdown) = (node.access.clone(), node.shutdown.clone());
        tokio::spawn(async move {
            signals.until_stop(move || access.reload()).await;
            shutdown.cancel();
        });
        Server::bind(node).await?.run().await
    });
    runtime.shutdown_background();
    result
}
