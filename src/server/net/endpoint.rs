//! Accepting connections, and taking each through its handshake, its life and its drain.

use std::collections::VecDeque;
use std::future::pending;
use std::os::unix::net::UnixStream;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use http::request::Parts;
use tokio::time::{Instant, sleep, sleep_until, timeout};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tonic::Status;
use tracing::debug;

use super::favour::Favour;
use super::http2::{Connection, Failure, Stream, without_authority};
use super::listener::{Accepted, Listener};
use super::load::{Admission, Buffers, Place};
use super::warnings::Warning;
use crate::server::auth::AccessControl;
use crate::server::process::{LoadLimits, Workers};

/// Past the connection limit, this many *spare* connections are still accepted for a moment, so
/// that their calls get a clear error and health checks work.
pub(crate) const SPARE_CONNECTIONS: usize = 64;
/// A spare connection is asked to leave after this long, and closed after twice as long.
const SPARE_TIME: Duration = Duration::from_secs(2);
/// A spare connection lasts at least this long before a newer one displaces it, so probes finish.
const SHORTEST_SPARE_TIME: Duration = Duration::from_millis(50);
/// After a take-over, a connection is asked to leave only at this age, or its first call may fail.
pub(crate) const SHORTEST_LIFE: Duration = Duration::from_millis(200);

/// What answers the requests that arrive.
pub(crate) trait Handler: Send + Sync + 'static {
    /// `refusal` is set if the connection is past a limit.
    fn handle(
        &self,
        head: &Parts,
        stream: &mut Stream,
        refusal: Option<&Status>,
        favour: &Favour,
    ) -> impl Future<Output = ()> + Send;
}

/// What all the connections of one listener share.
pub(crate) struct Endpoint<H> {
    handler: H,
    access: Arc<AccessControl>,
    admission: Arc<Admission>,
    limits: LoadLimits,
    connections: TaskTracker,
    expects_late_calls: AtomicBool,
    /// Is cancelled when connections must drain. Each has a child, so that they share no lock.
    drain: CancellationToken,
    /// Is cancelled when the time for draining is up.
    close: CancellationToken,
    ended_connection: Warning,
    ended_stream: Warning,
}

/// What a connection past the limit has.
struct Spare {
    refusal: Status,
    close: CancellationToken,
}

impl<H: Handler> Endpoint<H> {
    pub fn new(
        handler: H,
        access: Arc<AccessControl>,
        admission: Arc<Admission>,
        limits: LoadLimits,
    ) -> Arc<Self> {
        let ended_connection = Warning::new("ended a connection");
        let ended_stream = Warning::new("ended a stream");
        Arc::new(Self {
            handler,
            access,
            admission,
            limits,
            connections: TaskTracker::new(),
            expects_late_calls: false.into(),
            drain: CancellationToken::new(),
            close: CancellationToken::new(),
            ended_connection,
            ended_stream,
        })
    }

    /// After a take-over calls still succeed, so the drain lets each new connection make its first.
    pub fn expect_late_calls(&self) {
        self.expects_late_calls.store(true, Relaxed);
    }

    /// Asks every connection to leave, now and from now on.
    pub fn drain(&self) {
        self.drain.cancel();
    }

    /// Waits for the last connection to end. No more may be accepted.
    pub async fn drained(&self) {
        self.connections.close();
        self.connections.wait().await;
    }

    /// Returns how many connections there were.
    pub fn close_all(&self) -> usize {
        self.close.cancel();
        self.connections.len()
    }

    /// Serves the calls that the old process forwards after a take-over. That process cannot
    /// reconnect, so it is never asked to leave. There is no TLS, as it has handled that already.
    pub fn serve_predecessor(self: &Arc<Self>, socket: UnixStream, workers: &Workers) {
        let this = self.clone();
        let serve = async move {
            let handshake = async {
                socket.set_nonblocking(true)?;
                let (admitted, bytes) = (this.admission.extra_connection(), &this.admission.bytes);
                let transport = Accepted::Unix(socket).into_transport(Buffers::UNLIMITED)?;
                Connection::handshake((transport, None), admitted, &this.limits, bytes)
                    .await
                    .map(Some)
            };
            this.serve_calls("the old process", handshake, pending(), None, &Favour::default())
                .await;
        };
        self.connections.spawn_on(serve, workers.next());
    }

    /// Runs until it is dropped.
    pub async fn accept_all(self: Arc<Self>, listener: &Listener, workers: Arc<Workers>) {
        let mut spares = VecDeque::<(Instant, CancellationToken)>::new();
        loop {
            let accepted = listener.accept().await;
            let (admitted, spare) = match self.admission.admit_connection() {
                Ok(admitted) => (admitted, None),
                Err(refusal) => {
                    spares.retain(|(_, close)| !close.is_cancelled());
                    if spares.len() == SPARE_CONNECTIONS
                        && let Some((opened, close)) = spares.pop_front()
                    {
                        close.run_until_cancelled(sleep_until(opened + SHORTEST_SPARE_TIME)).await;
                        close.cancel();
                    }
                    let close = CancellationToken::new();
                    spares.push_back((Instant::now(), close.clone()));
                    (self.admission.extra_connection(), Some(Spare { refusal, close }))
                }
            };
            let favour = Arc::<Favour>::default();
            let serve = self.clone().serve(accepted, admitted, spare, favour.clone());
            let serve = self.connections.track_future(serve);
            workers.next().spawn(async move { favour.run(serve).await });
        }
    }

    async fn serve(
        self: Arc<Self>,
        accepted: Accepted,
        admitted: (Place, Buffers),
        spare: Option<Spare>,
        favour: Arc<Favour>,
    ) {
        let (peer, drain, opened) = (accepted.peer(), self.drain.child_token(), Instant::now());
        let handshake = async {
            let mut handshake = pin!(self.handshake(accepted, admitted));
            match drain.run_until_cancelled(&mut handshake).await {
                Some(connection) => connection.map(Some),
                None if self.expects_late_calls.load(Relaxed) => handshake.await.map(Some),
                None => Ok(None),
            }
        };
        let (this, signal, is_spare) = (self.clone(), drain.clone(), spare.is_some());
        let own_favour = favour.clone();
        let go_away = async move {
            if is_spare {
                signal.run_until_cancelled(sleep_until(opened + SPARE_TIME)).await;
                signal.run_until_cancelled(until_withdrawn(&own_favour)).await;
            } else {
                signal.cancelled().await;
            }
            if this.expects_late_calls.load(Relaxed) {
                sleep_until(opened + SHORTEST_LIFE).await;
            }
        };
        self.serve_calls(&peer, handshake, go_away, spare, &favour).await;
    }

    async fn serve_calls(
        &self,
        peer: &str,
        handshake: impl Future<Output = Result<Option<Connection>, Failure>>,
        go_away: impl Future<Output = ()> + Send + 'static,
        spare: Option<Spare>,
        favour: &Favour,
    ) {
        let (refusal, close) = spare.map(|spare| (spare.refusal, spare.close)).unzip();
        let (handler, refusal) = (&self.handler, refusal.as_ref());
        let handle = |head, mut stream: Stream, own_refusal: Option<Status>| async move {
            handler.handle(&head, &mut stream, refusal.or(own_refusal.as_ref()), favour).await;
            stream.into_sender()
        };
        let mut calls = FuturesUnordered::new();
        let life = async {
            let Some(connection) = handshake.await? else { return Ok(()) };
            let on_stall = |reason: &str| self.ended_stream.log(peer, reason);
            connection.serve(&mut calls, handle, go_away, self.close.child_token(), on_stall).await
        };
        let ended = match close {
            None => life.await,
            Some(close) => {
                let _closed = close.clone().drop_guard();
                let time_is_up = async {
                    close.run_until_cancelled(sleep(2 * SPARE_TIME)).await;
                    close.cancel();
                    until_withdrawn(favour).await;
                };
                tokio::select! {
                    ended = life => ended,
                    () = time_is_up => Ok(()),
                }
            }
        };
        match ended {
            Ok(()) => {}
            Err(Failure::Lost(error)) => debug!(peer, error, "lost a connection"),
            Err(Failure::Ended(reason)) => self.ended_connection.log(peer, &reason),
        }
        // Work that has begun keeps its share of the limits until it is done.
        while let Some(sender) = calls.next().await {
            sender.end_reason().inspect(|reason| self.ended_stream.log(peer, reason));
        }
    }

    async fn handshake(
        &self,
        accepted: Accepted,
        admitted: (Place, Buffers),
    ) -> Result<Connection, Failure> {
        let is_unix = matches!(accepted, Accepted::Unix(_));
        let handshake = async {
            let (mut transport, grant) =
                self.access.secure(accepted.into_transport(admitted.1)?).await?;
            if is_unix {
                transport = Box::new(without_authority(transport));
            }
            Connection::handshake((transport, grant), admitted, &self.limits, &self.admission.bytes)
                .await
        };
        let limit = self.limits.handshake_timeout;
        let too_slow =
            |_| Failure::Ended(format!("no handshake in --handshake-timeout ({limit:?})"));
        timeout(limit, handshake).await.map_err(too_slow)?
    }
}

async fn until_withdrawn(favour: &Favour) {
    while favour.is_granted() {
        sleep(SPARE_TIME).await;
    }
}
