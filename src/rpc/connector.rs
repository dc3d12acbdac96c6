//! Opening a client's socket. tonic's own connectors give no way to wrap it, and the one for Unix
//! sockets cannot be used with TLS.

use std::io::{self, ErrorKind, IoSlice};
use std::path::PathBuf;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures_util::future::BoxFuture;
use futures_util::task::AtomicWaker;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tower_service::Service;

use super::transport::Transport;
use super::unix;

pub(super) const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Clone)]
pub(super) struct Connector {
    /// `None` for TCP.
    pub unix_path: Option<PathBuf>,
    pub activity: Arc<Activity>,
}

/// Of all the sockets that a connector has opened.
#[derive(Default)]
pub(super) struct Activity {
    pub has_connected: AtomicBool,
    /// Those that brought bytes.
    pub reads: AtomicU64,
    /// Once this is set, each read fails. The reader is woken to find that.
    pub is_severed: AtomicBool,
    pub reader: AtomicWaker,
}

impl Service<http::Uri> for Connector {
    type Response = TokioIo<Socket>;
    type Error = Box<dyn std::error::Error + Send + Sync>;
    type Future = BoxFuture<'static, Result<Self::Response, Self::Error>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Self::Error>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, uri: http::Uri) -> Self::Future {
        let Self { unix_path, activity } = self.clone();
        Box::pin(async {
            let transport: Box<dyn Transport> = match unix_path {
                Some(path) => Box::new(unix::connect(path).await?),
                None => {
                    let mut tcp = HttpConnector::new();
                    tcp.enforce_http(false);
                    tcp.set_nodelay(true);
                    tcp.set_connect_timeout(Some(CONNECT_TIMEOUT));
                    Box::new(tcp.call(uri).await?.into_inner())
                }
            };
            activity.has_connected.store(true, Relaxed);
            Ok(TokioIo::new(Socket { transport, activity }))
        })
    }
}

/// Ignores writes to a closed socket, so that a read reports the close. h2 gives up at a failed
/// write, but the server's last frames may still be unread, and say which requests it did not run.
pub(super) struct Socket {
    transport: Box<dyn Transport>,
    activity: Arc<Activity>,
}

fn drop_if_closed(written: io::Result<usize>, len: impl FnOnce() -> usize) -> io::Result<usize> {
    written.or_else(|error| match error.kind() {
        ErrorKind::BrokenPipe | ErrorKind::ConnectionReset => Ok(len()),
        _ => Err(error),
    })
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        self.activity.reader.register(context.waker());
        if self.activity.is_severed.load(Relaxed) {
            let cause = "it has gone silent, and another node has taken over";
            return Poll::Ready(Err(io::Error::new(ErrorKind::ConnectionAborted, cause)));
        }
        let had = buffer.filled().len();
        let read = Pin::new(&mut self.transport).poll_read(context, buffer);
        if buffer.filled().len() > had {
            self.activity.reads.fetch_add(1, Relaxed);
        }
        read
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let written = ready!(Pin::new(&mut self.transport).poll_write(context, bytes));
        Poll::Ready(drop_if_closed(written, || bytes.len()))
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        slices: &[IoSlice],
    ) -> Poll<io::Result<usize>> {
        let written = ready!(Pin::new(&mut self.transport).poll_write_vectored(context, slices));
        Poll::Ready(drop_if_closed(written, || slices.iter().map(|slice| slice.len()).sum()))
    }

    fn is_write_vectored(&self) -> bool {
        self.transport.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.transport).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.transport).poll_shutdown(context)
    }
}
