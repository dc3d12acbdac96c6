//! Messages over a gRPC stream, for a thread outside the runtime.

use std::io;
use std::time::Duration;

use tokio::runtime::Handle;
use tokio::sync::mpsc;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tonic::Streaming;

use super::link::{Link, gone, silent};
use crate::rpc::connect::describe;

pub(super) struct GrpcLink<Sent, Received> {
    pub sender: mpsc::Sender<Sent>,
    pub receiver: Streaming<Received>,
    pub runtime: Handle,
    /// It breaks when this is cancelled.
    pub shutdown: CancellationToken,
}

fn wait<T>(
    (runtime, shutdown): (&Handle, &CancellationToken),
    patience: Duration,
    work: impl Future<Output = io::Result<T>>,
) -> io::Result<T> {
    match runtime.block_on(async { timeout(patience, shutdown.run_until_cancelled(work)).await }) {
        Ok(Some(result)) => result,
        Ok(None) => Err(io::Error::other("the server is shutting down")),
        Err(_) => Err(silent(patience)),
    }
}

impl<Sent, Received> Link<Sent, Received> for GrpcLink<Sent, Received> {
    fn send(&mut self, message: Sent, patience: Duration) -> io::Result<()> {
        let sent = async { self.sender.send(message).await.map_err(|_| gone()) };
        wait((&self.runtime, &self.shutdown), patience, sent)
    }

    fn receive(&mut self, patience: Duration) -> io::Result<Received> {
        let broken = |status| io::Error::new(io::ErrorKind::BrokenPipe, describe(&status));
        let received = async { self.receiver.message().await.map_err(broken)?.ok_or_else(gone) };
        wait((&self.runtime, &self.shutdown), patience, received)
    }

    fn outlast_shutdown(&mut self) {
        self.shutdown = CancellationToken::new();
    }
}
