//! The process that `warmcache serve` runs.
//!
//! | module | job |
//! |---|---|
//! | `lifecycle`, `signals` | from the start to the final snapshot |
//! | `logging`, `log_queue`, `announce` | the log, which never blocks; what it says at a start |
//! | `start`, `restore` | getting the directory and the sockets; getting the cache |
//! | `grpc` | the services |
//! | `hand_over` | taking over from another server, and being taken over |
//! | `maintenance`, `warm` | the work on timers; filling from another node |
//! | `transfer` | reading a snapshot from the network |
//! | `node` | what all connections and tasks share |
//! | `successor`, `systemd` | reaching the server that took over; telling systemd |
//! | `metrics` | what Prometheus reads |
//! | `memory` | the memory limit, and measuring against it |
//! | `net` | sockets, TLS, HTTP/2, access and admission |
//! | `workers`, `allocator` | the threads, and their memory |
//! | `config`, `status` | the flags; errors as gRPC statuses |

mod announce;
mod config;
#[cfg(test)]
mod expiry_tests;
mod grpc;
mod hand_over;
mod lifecycle;
mod limits;
mod log_queue;
mod logging;
mod maintenance;
mod metrics;
mod net;
mod node;
mod restore;
mod signals;
mod start;
mod status;
mod successor;
mod systemd;
mod transfer;
mod warm;
mod workers;

pub(crate) use config::Config;

use std::io::Write;
use std::process::ExitCode;

use anyhow::Result;
use lifecycle::Server;
use signals::Signals;
#[cfg(fuzzing)]
pub(crate) use {grpc::check_framing, net::check_rewriting};

use crate::cache::Clock;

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
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let result = runtime.block_on(async {
        let signals = Signals::catch()?;
        let node = lifecycle::prepare(config, Clock::default())?;
        // The process is about to end, and freeing every entry first would only delay that.
        std::mem::forget(node.clone());
        tokio::spawn(signals.obey(node.clone()));
        Server::bind(node).await?.run().await
    });
    runtime.shutdown_background();
    result
}
