//! Accepting connections, and taking each through its handshake, its life and its drain.

use std::convert::Infallible;
use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::{Request, Response};
use hyper::body::Incoming;
use hyper::server::conn::http2;
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_util::either::Either;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tonic::Status;
use tracing::debug;

use super::access::AccessControl;
use super::admission::Budget;
use super::listener::Listener;
use crate::server::config::LoadLimits;
use crate::server::workers::Workers;

const PREFACE: &[u8; 24] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";
const STREAM_WINDOW: u32 = 1 << 20;
/// Above one stream's, so that a stalled stream leaves room for its neighbours.
const CONNECTION_WINDOW: u32 = 4 << 20;
const MAX_FRAME: u32 = 256 << 10;

/// Past the limit, this many connections at a time are kept for a moment, to be told why.
pub(crate) const REFUSED_CONNECTIONS: u64 = 16;
const REFUSAL_TIME: Duration = Duration::from_secs(1);

/// What answers the requests that arrive.
pub(crate) trait Handler: Send + Sync + 'static {
    type Body: http_body::Body<Data = Bytes, Error = Status> + Send + 'static;

    fn handle(
        &self,
        request: Request<Incoming>,
    ) -> impl Future<Output = Response<Self::Body>> + Send;

    /// The answer to every request on a connection that is past the limit.
    fn refuse(status: Status) -> Response<Self::Body>;
}

/// What all the connections of one listener share.
pub(crate) struct Endpoint<H> {
    pub handler: H,
    pub access: Arc<AccessControl>,
    pub max_connections: Arc<Budget>,
    pub limits: LoadLimits,
    pub workers: Arc<Workers>,
}

/// Runs until `shutdown`. `connections` then tells when the last has drained.
pub(crate) async fn accept_all(
    mut listener: Listener,
    endpoint: Endpoint<impl Handler>,
    shutdown: CancellationToken,
    connections: TaskTracker,
) {
    let (workers, endpoint) = (endpoint.workers.clone(), Arc::new(endpoint));
    let refusing = Budget::new("connections", REFUSED_CONNECTIONS);
    while let Some(socket) = shutdown.run_until_cancelled(listener.accept()).await {
        let (permit, refusal) = match endpoint.max_connections.take(1) {
            Ok(permit) => (Ok(permit), None),
            Err(refusal) => (refusing.take(1), Some(refusal)),
        };
        let (Ok(permit), Ok(socket)) = (permit, socket.into_std()) else { continue };
        let endpoint = endpoint.clone();
        let task = async move {
            let (_permit, peer) = (permit, socket.peer_addr().ok());
            let lifetime = if refusal.is_some() { REFUSAL_TIME } else { Duration::MAX };
            if let Ok(Err(error)) = timeout(lifetime, serve(socket, &endpoint, refusal)).await {
                debug!(?peer, %error, "a connection failed");
            }
        };
        connections.spawn_on(task, workers.next());
    }
}

async fn serve<H: Handler>(
    socket: std::net::TcpStream,
    endpoint: &Arc<Endpoint<H>>,
    refusal: Option<Status>,
) -> anyhow::Result<()> {
    let limits = &endpoint.limits;
    let drain = endpoint.access.drain_signal();
    let handshake = timeout(limits.handshake_timeout, handshake(socket, &endpoint.access));
    let Some(io) = drain.run_until_cancelled(handshake).await else { return Ok(()) };

    let service = service_fn(|request| {
        let (endpoint, refusal) = (endpoint.clone(), refusal.clone());
        async move {
            Ok::<_, Infallible>(match refusal {
                Some(status) => H::refuse(status),
                None => endpoint.handler.handle(request).await,
            })
        }
    });
    let mut http = http2::Builder::new(TokioExecutor::new());
    http.timer(TokioTimer::new())
        .keep_alive_interval(limits.keepalive)
        .keep_alive_timeout(limits.keepalive)
        // Above our own limit, which refuses. At HTTP/2's, clients would queue in silence.
        .max_concurrent_streams(
            u32::try_from(limits.max_streams.saturating_add(128)).unwrap_or(u32::MAX),
        )
        // Callers whose deadlines pass together cancel together, which is not an attack.
        .max_pending_accept_reset_streams(1024)
        .initial_stream_window_size(STREAM_WINDOW)
        .initial_connection_window_size(CONNECTION_WINDOW)
        .max_frame_size(MAX_FRAME)
        .auto_date_header(false);
    let mut connection = pin!(http.serve_connection(TokioIo::new(io??), service));
    if let Some(ended) = drain.run_until_cancelled(&mut connection).await {
        return Ok(ended?);
    }
    connection.as_mut().graceful_shutdown();
    Ok(connection.await?)
}

/// Reads the HTTP/2 preface too, since hyper would wait for it for ever.
async fn handshake(
    socket: std::net::TcpStream,
    access: &AccessControl,
) -> io::Result<impl AsyncRead + AsyncWrite + Unpin + use<>> {
    // Without this, a small reply waits 40 ms for the client's delayed acknowledgement.
    socket.set_nodelay(true)?;
    let socket = TcpStream::from_std(socket)?;
    let mut io = match access.tls() {
        Some(tls) => Either::Left(Box::new(tls.accept(socket).await?)),
        None => Either::Right(socket),
    };
    let mut preface = [0; PREFACE.len()];
    io.read_exact(&mut preface).await?;
    if preface != *PREFACE {
        return Err(io::Error::other("the client does not speak HTTP/2, or expects TLS"));
    }
    let (reader, writer) = tokio::io::split(io);
    Ok(tokio::io::join(PREFACE.chain(reader), writer))
}
