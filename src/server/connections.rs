//! Accepting connections, and taking each through its handshake, its life and its drain.

use std::convert::Infallible;
use std::io;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use hyper::server::conn::http2;
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::time::{sleep, timeout};
use tokio_util::either::Either;
use tokio_util::task::TaskTracker;
use tonic::Status;
use tracing::{debug, warn};

use super::admission::Budget;
use super::router::{Router, TrackedBody};

const PREFACE: &[u8; 24] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";
/// The kernel lowers this to its own limit.
const BACKLOG: u32 = 4096;
const STREAM_WINDOW: u32 = 1 << 20;
/// Above one stream's, so that a stalled stream leaves room for its neighbours.
const CONNECTION_WINDOW: u32 = 4 << 20;
const MAX_FRAME: u32 = 256 << 10;

/// Past the limit, this many connections at a time are kept for a moment, to be told why.
pub(super) const REFUSED_CONNECTIONS: u64 = 16;
const REFUSAL_TIME: Duration = Duration::from_secs(1);
/// When descriptors run out, the listener stays ready and retrying at once would spin.
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);
const WARNING_INTERVAL: Duration = Duration::from_secs(10);

pub(super) struct Listener {
    socket: TcpListener,
    last_warning: Option<Instant>,
}

impl Listener {
    pub fn bind(address: SocketAddr) -> io::Result<Self> {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(true)?;
        socket.bind(address)?;
        Ok(Self { socket: socket.listen(BACKLOG)?, last_warning: None })
    }

    pub fn address(&self) -> io::Result<SocketAddr> {
        self.socket.local_addr()
    }

    /// Outlasts any error.
    pub async fn accept(&mut self) -> TcpStream {
        loop {
            match self.socket.accept().await {
                Ok((socket, _)) => return socket,
                Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
                Err(error) => {
                    if self.last_warning.is_none_or(|last| last.elapsed() > WARNING_INTERVAL) {
                        warn!(%error, "cannot accept connections for now");
                        self.last_warning = Some(Instant::now());
                    }
                    sleep(ACCEPT_PAUSE).await;
                }
            }
        }
    }
}

/// Runs until shutdown. `connections` then tells when the last has drained.
pub(super) async fn accept_all(
    mut listener: Listener,
    router: Arc<Router>,
    connections: TaskTracker,
) {
    let node = &router.node;
    let refusing = Budget::new("connections", REFUSED_CONNECTIONS);
    while let Some(socket) = node.shutdown.run_until_cancelled(listener.accept()).await {
        let (permit, refusal) = match node.admission.connections.take(1) {
            Ok(permit) => (Ok(permit), None),
            Err(refusal) => (refusing.take(1), Some(refusal)),
        };
        let (Ok(permit), Ok(socket)) = (permit, socket.into_std()) else { continue };
        let router = router.clone();
        let task = async move {
            let (_permit, peer) = (permit, socket.peer_addr().ok());
            let lifetime = if refusal.is_some() { REFUSAL_TIME } else { Duration::MAX };
            if let Ok(Err(error)) = timeout(lifetime, serve(socket, &router, refusal)).await {
                debug!(?peer, %error, "a connection failed");
            }
        };
        connections.spawn_on(task, node.workers.next());
    }
}

async fn serve(
    socket: std::net::TcpStream,
    router: &Arc<Router>,
    refusal: Option<Status>,
) -> anyhow::Result<()> {
    let node = &router.node;
    let limits = &node.config.load;
    let drain = node.drain_signal();
    let handshake = timeout(limits.handshake_timeout, handshake(socket, router));
    let Some(io) = drain.run_until_cancelled(handshake).await else { return Ok(()) };

    let service = service_fn(|request| {
        let (router, refusal) = (router.clone(), refusal.clone());
        async move {
            Ok::<_, Infallible>(match refusal {
                Some(status) => TrackedBody::refusal(status),
                None => router.handle(request).await,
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
    router: &Router,
) -> io::Result<impl AsyncRead + AsyncWrite + Unpin + use<>> {
    // Without this, a small reply waits 40 ms for the client's delayed acknowledgement.
    socket.set_nodelay(true)?;
    let socket = TcpStream::from_std(socket)?;
    let tls = router.node.credentials.load().tls.clone();
    let mut io = match tls {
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
