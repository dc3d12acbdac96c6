//! The server to which calls are forwarded: one that has taken the cache over, or a shard's primary.

use std::future::{Ready, poll_fn, ready};
use std::io;
use std::os::unix::net::UnixStream;
use std::task::{Context, Poll};

use anyhow::Result;
use http::request::Parts;
use http::{Request, Response, Uri};
use hyper_util::rt::TokioIo;
use tokio_util::sync::CancellationToken;
use tonic::Status;
use tonic::body::Body;
use tonic::transport::{Channel, Endpoint};
use tower_service::Service;

use crate::input::read_pem;
use crate::persist::disk::Move;
use crate::rpc::connect::{Connection, Credentials, Target, describe, was_not_taken};
use crate::server::process::{Access, Config};
use crate::server::status::unavailable;

/// A connection that is told to go away refuses the calls that were queued on it.
const TRIES: usize = 3;
/// Counts the servers that have forwarded a call, in case their addresses come to form a circle.
const HOPS_HEADER: &str = "warmcache-hops";
const MAX_HOPS: u32 = 100;

pub(crate) struct Successor {
    pub channel: Channel,
    /// How much of a response it may send ahead of the caller's reading.
    pub window: u32,
    /// Set if it took over on another machine.
    pub moved: Option<Move>,
    /// Set if it is a shard's primary: its address.
    pub primary: Option<String>,
    /// Is cancelled once the calls that it was sent will get no answer.
    pub is_lost: CancellationToken,
}

impl Successor {
    /// It is shown this server's certificate, and each caller's own token.
    pub fn on_another_machine(moved: Move, config: &Config) -> Result<Self> {
        let access = &config.access;
        let uses_tls = moved.address.starts_with("https://") || moved.ca.is_some();
        let credentials = Credentials {
            token: None,
            ca: moved.ca.clone().map(String::into_bytes),
            server_name: moved.server_name.clone(),
            identity: own_identity(access).filter(|_| uses_tls).transpose()?,
        };
        let target = Target::new(&moved.address, credentials).map_err(anyhow::Error::msg)?;
        Ok(Self { moved: Some(moved), ..Self::new(Self::connect(target, config).channel, config) })
    }

    pub fn primary(
        connection: &Connection,
        address: &str,
        is_lost: CancellationToken,
        config: &Config,
    ) -> Self {
        Self {
            primary: Some(address.into()),
            is_lost,
            ..Self::new(connection.channel.clone(), config)
        }
    }

    /// A connection for forwarding, which is made when it is first used.
    pub fn connect(target: Target, config: &Config) -> Connection {
        target.with_window(window(config)).connect_lazily()
    }

    fn new(channel: Channel, config: &Config) -> Self {
        let (moved, primary, is_lost) = Default::default();
        Self { channel, window: window(config), moved, primary, is_lost }
    }

    /// `None` if it took over on this machine.
    pub fn address(&self) -> Option<&str> {
        self.moved.as_ref().map(|moved| &*moved.address).or(self.primary.as_deref())
    }

    /// It waits for nothing from the other end, which reads `socket` only once it serves.
    pub async fn on_this_machine(socket: UnixStream, config: &Config) -> Result<Self> {
        let window = window(config);
        socket.set_nonblocking(true)?;
        let connector = Connected(Some(tokio::net::UnixStream::from_std(socket)?));
        let endpoint = Endpoint::from_static("http://localhost")
            .initial_stream_window_size(window)
            .initial_connection_window_size(i32::MAX as u32);
        Ok(Self::new(endpoint.connect_with_connector(connector).await?, config))
    }

    /// `body` is called again for each further try, and gives `None` if there can be none.
    pub async fn call(
        &self,
        head: &Parts,
        mut body: impl FnMut() -> Option<Body>,
    ) -> Result<Response<Body>, Status> {
        let (mut head, mut channel) = (head.clone(), self.channel.clone());
        let hops = head.headers.get(HOPS_HEADER).and_then(|it| it.to_str().ok()?.parse().ok());
        if hops >= Some(MAX_HOPS) {
            return Err(unavailable(
                "the servers that the cache moved between forward in a circle",
            ));
        }
        head.headers.insert(HOPS_HEADER, (hops.unwrap_or(0) + 1).into());
        head.headers.remove(http::header::HOST);
        head.headers.remove(http::header::CONTENT_LENGTH);
        let mut failure = Status::internal("there was nothing to forward");
        for body in std::iter::from_fn(&mut body).take(TRIES) {
            let sent = async {
                poll_fn(|context| channel.poll_ready(context)).await?;
                channel.call(Request::from_parts(head.clone(), body)).await
            };
            match sent.await.map_err(|error| Status::from_error(error.into())) {
                Ok(response) => return Ok(response),
                Err(status) if was_not_taken(&status) => {
                    failure = unavailable(self.explain(&status))
                }
                Err(status) => return Err(self.lost(status)),
            }
        }
        Err(failure)
    }

    /// Gives `forwarding` up if no answer will come. A write may have run even so.
    pub async fn unless_lost<T>(
        &self,
        forwarding: impl Future<Output = Result<T, Status>>,
    ) -> Result<T, Status> {
        let lost = || Status::unavailable(self.explain(&Status::unavailable("it has gone silent")));
        self.is_lost.run_until_cancelled(forwarding).await.unwrap_or_else(|| Err(lost()))
    }

    /// Leaves the successor's own statuses as they are.
    pub fn lost(&self, status: Status) -> Status {
        match std::error::Error::source(&status) {
            Some(_) => Status::unavailable(self.explain(&status)),
            None => status,
        }
    }

    fn explain(&self, status: &Status) -> String {
        let (name, cause) = (self.address().unwrap_or("a new process"), describe(status));
        match self.primary {
            Some(_) => format!("the primary, {name}, does not answer: {cause}"),
            None => format!("the cache has moved to {name}, which does not answer: {cause}"),
        }
    }
}

fn window(config: &Config) -> u32 {
    if config.load.process_memory.is_some() { 64 << 10 } else { 512 << 10 }
}

/// The certificate and key that this server shows to another, if it has any.
pub(crate) fn own_identity(access: &Access) -> Option<Result<(Vec<u8>, Vec<u8>)>> {
    let (certificate, key) = access.tls_cert.as_ref().zip(access.tls_key.as_ref())?;
    Some(read_pem(certificate).and_then(|certificate| Ok((certificate, read_pem(key)?))))
}

/// A connector with one connection to give.
struct Connected(Option<tokio::net::UnixStream>);

impl Service<Uri> for Connected {
    type Response = TokioIo<tokio::net::UnixStream>;
    type Error = io::Error;
    type Future = Ready<io::Result<Self::Response>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, _: Uri) -> Self::Future {
        ready(self.0.take().map(TokioIo::new).ok_or_else(|| io::Error::other("it has ended")))
    }
}
