//! What signals do to the server.

use std::sync::Arc;

use tokio::signal::unix::{Signal, SignalKind, signal};

use super::node::Node;

pub(super) struct Signals {
    terminate: Signal,
    interrupt: Signal,
    hangup: Signal,
}

impl Signals {
    pub fn catch() -> std::io::Result<Self> {
        // A file-size limit should fail a write as a full disk does, not end the process.
        drop(signal(SignalKind::from_raw(libc::SIGXFSZ))?);
        Ok(Self {
            terminate: signal(SignalKind::terminate())?,
            interrupt: signal(SignalKind::interrupt())?,
            hangup: signal(SignalKind::hangup())?,
        })
    }

    /// The handlers stay after it returns, so a second Ctrl-C cannot cut the final snapshot short.
    pub async fn obey(mut self, node: Arc<Node>) {
        loop {
            tokio::select! {
                _ = self.terminate.recv() => break,
                _ = self.interrupt.recv() => break,
                _ = self.hangup.recv() => {
                    let node = node.clone();
                    let _ = tokio::task::spawn_blocking(move || node.access.reload()).await;
                }
            }
        }
        node.shutdown.cancel();
    }
}
