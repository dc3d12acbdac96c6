//! Configuring a client.

use std::fmt;
use std::num::NonZeroU32;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::select_ok;

use super::error::Error;
use super::handle::Client;
use super::lanes::Lanes;
use super::observer::{CallReport, Observer, Reporting};
use super::routing::{Access, Link, Node};
use crate::rpc::connect::{Connection, Credentials};
use crate::rpc::features::Features;

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(5);

/// Configures a [`Client`]. Any TLS setting, or an `https://` address, turns TLS on.
#[derive(Clone)]
#[must_use]
pub struct ClientBuilder {
    address: String,
    credentials: Credentials,
    cache: Option<String>,
    timeout: Duration,
    slots: Option<NonZeroU32>,
    reporting: Reporting,
}

impl Client {
    /// Connects with the default settings to `host:port`, `unix:path`, or an `http://` or
    /// `https://` URL. For a cluster, give a few of its nodes with commas between them: each call
    /// then goes straight to its key's primary.
    ///
    /// # Errors
    /// If the address cannot be used, or the server cannot be reached.
    pub async fn connect(address: impl Into<String>) -> Result<Self, Error> {
        Self::builder(address).connect().await
    }

    /// Starts configuring a client.
    pub fn builder(address: impl Into<String>) -> ClientBuilder {
        ClientBuilder::new(address.into())
    }
}

impl ClientBuilder {
    fn new(address: String) -> Self {
        let (credentials, reporting) = Default::default();
        Self { address, credentials, cache: None, timeout: DEFAULT_TIMEOUT, slots: None, reporting }
    }

    /// The deadline of each call, reconnecting and retries included. The default is 5 seconds.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = timeout;
        self
    }

    /// The named cache that all calls are for. Without it, they are for the default one.
    pub fn cache(mut self, name: impl Into<String>) -> Self {
        self.cache = Some(name.into());
        self
    }

    /// The bearer token to send. Space around it is dropped.
    pub fn token(mut self, token: impl Into<String>) -> Self {
        self.credentials.token = Some(token.into());
        self
    }

    /// Trust these PEM certificates instead of the system's.
    pub fn tls_ca(mut self, pem: impl Into<Vec<u8>>) -> Self {
        self.credentials.ca = Some(pem.into());
        self
    }

    /// Present this PEM certificate chain and key, for mutual TLS.
    pub fn tls_identity(
        mut self,
        certificate: impl Into<Vec<u8>>,
        key: impl Into<Vec<u8>>,
    ) -> Self {
        self.credentials.identity = Some((certificate.into(), key.into()));
        self
    }

    /// The name on the server's certificate, if it is not the one in the address.
    pub fn tls_server_name(mut self, name: impl Into<String>) -> Self {
        self.credentials.server_name = Some(name.into());
        self
    }

    /// For a sharded tier behind a proxy: label each request with its [`slot`](super::slot), and
    /// split pipelines and batches by slot. Pass [`DEFAULT_SLOTS`](super::DEFAULT_SLOTS) unless the
    /// tier uses another number.
    pub fn slots(mut self, slots: NonZeroU32) -> Self {
        self.slots = Some(slots);
        self
    }

    /// Calls `hook` as each call ends, on the caller's task. It should be quick.
    ///
    /// ```no_run
    /// let builder = warmcache::client::Client::builder("127.0.0.1:50051")
    ///     .on_call(|call| println!("{} took {:?}", call.operation, call.duration));
    /// ```
    pub fn on_call(mut self, hook: impl Fn(&CallReport) + Send + Sync + 'static) -> Self {
        self.reporting.hook = Some(Arc::new(AssertUnwindSafe(Box::new(hook))));
        self
    }

    /// Makes a [`tracing`] span for each call, at the level INFO and with OpenTelemetry's names.
    pub fn spans(mut self) -> Self {
        self.reporting.has_spans = true;
        self
    }

    /// Shows keys to the hook and in spans. They are left out by default, since they often hold
    /// personal data.
    pub fn report_keys(mut self) -> Self {
        self.reporting.has_keys = true;
        self
    }

    /// Connects now, so that a wrong address shows at once.
    ///
    /// # Errors
    /// If the settings cannot be used, or the server cannot be reached.
    pub async fn connect(self) -> Result<Client, Error> {
        let (access, nodes) = self.nodes()?;
        let connect = |index: usize| {
            let connecting = nodes[index].target().connect();
            Box::pin(async move { connecting.await.map(|connection| (index, connection)) })
        };
        let first = select_ok((0..nodes.len()).map(connect)).await.map_err(Error::Unavailable)?.0;
        Ok(self.build(access, nodes, first))
    }

    /// Connects at the first call, so that a service can start while its cache is down.
    ///
    /// # Errors
    /// If the settings cannot be used, or this is called outside a tokio runtime.
    pub fn connect_lazily(self) -> Result<Client, Error> {
        tokio::runtime::Handle::try_current().map_err(|error| Error::Config(error.to_string()))?;
        let (access, nodes) = self.nodes()?;
        let first = (0, nodes[0].connect_lazily());
        Ok(self.build(access, nodes, first))
    }

    fn build(self, access: Access, nodes: Vec<Arc<Node>>, first: (usize, Connection)) -> Client {
        let observer = Observer::new(self.address, self.cache, self.reporting);
        // Servers that are not one cluster would each keep values of their own.
        let needs = Features::CLUSTER.only_if(nodes.len() > 1);
        Client::new(
            Lanes::new(Link::new(nodes, first, needs), access, self.slots),
            self.timeout,
            observer,
        )
    }

    fn nodes(&self) -> Result<(Access, Vec<Arc<Node>>), Error> {
        let cache = self.cache.as_deref().map(str::parse).transpose().map_err(Error::Config)?;
        let access =
            Access { credentials: self.credentials.clone(), cache: cache.unwrap_or_default() };
        let nodes: Result<_, _> =
            split(&self.address).into_iter().map(|it| access.node(it)).collect();
        Ok((access, nodes.map_err(Error::Config)?))
    }
}

/// A socket's path may hold a comma, and so may a password that must not be shown in part.
fn split(addresses: &str) -> Vec<&str> {
    let is_path = |part: &str| !part.trim().starts_with("unix:");
    let is_one = addresses.starts_with("unix:") && addresses.split(',').any(is_path);
    if is_one || addresses.contains('@') || !addresses.contains(',') {
        return vec![addresses];
    }
    addresses.split(',').map(str::trim).collect()
}

/// Leaves out the credentials.
impl fmt::Debug for ClientBuilder {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter
            .debug_struct("ClientBuilder")
            .field("address", &self.address)
            .finish_non_exhaustive()
    }
}
