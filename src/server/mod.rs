//! The server. It translates gRPC and delegates to the store.
//!
//! | module | job |
//! |---|---|
//! | `config`, `lifecycle`, `upkeep`, `warm`, `node` | flags; start, timers and stop; shared state |
//! | `workers`, `connections`, `router` | from a socket to a service |
//! | `access`, `admission`, `metrics` | who gets in, how much, and what happened |
//! | `data`, `admin`, `requests`, `replies` | the two services |
//! | `store`, `watch`, `advice` | the live cache, its files, and what observes it |

mod access;
mod admin;
mod admission;
mod allocator;
mod config;
mod connections;
mod data;
#[cfg(test)]
mod expiry_tests;
mod lifecycle;
mod metrics;
mod node;
mod replies;
mod requests;
mod router;
mod status;
mod upkeep;
mod warm;
mod workers;

use std::io::IsTerminal;
use std::process::ExitCode;
use std::sync::Arc;

use anyhow::Result;
pub(crate) use config::Config;
use config::LogFormat;
use lifecycle::Server;
use node::Node;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tracing_subscriber::EnvFilter;
use tracing_subscriber::filter::LevelFilter;

use crate::Clock;

/// Runs `warmcache serve`. Errors go to the log, so that a JSON log stays JSON.
pub(crate) fn main(config: Config) -> ExitCode {
    start_logging(config.log_format);
    match run(config) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            tracing::error!("{error:#}");
            ExitCode::FAILURE
        }
    }
}

fn run(config: Config) -> Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let result = runtime.block_on(async {
        let signals = Signals::catch()?;
        let server = Server::bind(config, Clock::default())?;
        // The process is about to end, and freeing every entry first would only delay that.
        std::mem::forget(server.node.clone());
        tokio::spawn(signals.obey(server.node.clone()));
        server.run().await
    });
    runtime.shutdown_background();
    result
}

fn start_logging(format: LogFormat) {
    let filter =
        EnvFilter::builder().with_default_directive(LevelFilter::INFO.into()).from_env_lossy();
    let colour = std::io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none();
    let log = tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_writer(std::io::stderr)
        .with_target(false)
        // It would report a closed or full standard error there too, and panic.
        .log_internal_errors(false);
    match format {
        LogFormat::Text => log.with_ansi(colour).init(),
        LogFormat::Json => log.json().flatten_event(true).init(),
    }
}

struct Signals {
    terminate: Signal,
    interrupt: Signal,
    hangup: Signal,
}

impl Signals {
    fn catch() -> std::io::Result<Self> {
        // A file-size limit should fail a write as a full disk does, not end the process.
        drop(signal(SignalKind::from_raw(libc::SIGXFSZ))?);
        Ok(Self {
            terminate: signal(SignalKind::terminate())?,
            interrupt: signal(SignalKind::interrupt())?,
            hangup: signal(SignalKind::hangup())?,
        })
    }

    /// The handlers stay after it returns, so a second Ctrl-C cannot cut the final snapshot short.
    async fn obey(mut self, node: Arc<Node>) {
        loop {
            tokio::select! {
                _ = self.terminate.recv() => break,
                _ = self.interrupt.recv() => break,
                _ = self.hangup.recv() => {
                    let node = node.clone();
                    let _ = tokio::task::spawn_blocking(move || node.reload_credentials()).await;
                }
            }
        }
        node.shutdown.cancel();
    }
}
