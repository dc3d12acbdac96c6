//! Reaching a server: its address, TLS and a bearer token.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tonic::metadata::AsciiMetadataValue;
use tonic::transport::{Channel, ClientTlsConfig, Endpoint, Identity};
use tonic::{Request, Status};

use super::certificates::{Trusted, explain, parse_certificates, parse_identity};
use super::connector::{Activity, CONNECT_TIMEOUT, Connector};
use super::features::Features;
#[cfg(feature = "server")]
use super::proto::admin_service_client::AdminServiceClient;
use super::proto::cache_service_client::CacheServiceClient;
use super::proto::cluster_service_client::ClusterServiceClient;
use super::protocol::{CACHE_HEADER, MAX_MESSAGE_LEN, SLOT_HEADER};
use super::unix::unix_path;
use crate::cache_name::CacheName;

const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(10);
const KEEPALIVE_TIMEOUT: Duration = Duration::from_secs(10);

/// Certificates and keys are PEM. Any TLS setting, or an `https://` address, turns TLS on.
#[derive(Clone, Default)]
pub(crate) struct Credentials {
    pub token: Option<String>,
    pub ca: Option<Vec<u8>>,
    pub identity: Option<(Vec<u8>, Vec<u8>)>,
    pub server_name: Option<String>,
}

/// A server to connect to, with its settings checked.
pub(crate) struct Target {
    endpoint: Endpoint,
    unix_path: Option<PathBuf>,
    authorization: Option<AsciiMetadataValue>,
    cache: Option<AsciiMetadataValue>,
}

impl Target {
    pub fn new(address: &str, credentials: Credentials) -> Result<Self, String> {
        let Credentials { token, ca, identity, server_name } = &credentials;
        let asks_for_tls = ca.is_some() || identity.is_some() || server_name.is_some();
        let unix_path = unix_path(address)?;
        let shown = without_password(address);
        let not_an_address = || {
            format!("expected HOST:PORT, such as 127.0.0.1:50051, or unix:PATH, but got {shown:?}")
        };
        let (tls, authority) = match address.split_once("://") {
            _ if unix_path.is_some() => (asks_for_tls, "localhost:0"),
            None => (asks_for_tls, address),
            Some(("https", authority)) => (true, authority),
            Some(("http", authority)) if !asks_for_tls => (false, authority),
            Some(("http", _)) => return Err(format!("{shown} is plain text, but TLS is set up")),
            Some(_) => return Err(not_an_address()),
        };
        // Refuse a missing part, or it would be guessed: port 80, or "50051" as host 0.0.195.131.
        let parsed = authority.trim_end_matches('/').parse::<http::uri::Authority>().ok();
        let is_whole = parsed.is_some_and(|parsed| {
            let has_host = !parsed.host().bytes().all(|byte| byte.is_ascii_digit());
            has_host
                && (parsed.port_u16().is_some()
                    || parsed.as_str() == parsed.host() && address.contains("://"))
        });
        if !is_whole {
            return Err(not_an_address());
        }
        let invalid = |error: tonic::transport::Error| {
            format!("cannot use the address {shown:?}: {}", root_cause(&error))
        };
        let scheme = if tls { "https" } else { "http" };
        let mut endpoint = Endpoint::from_shared(format!("{scheme}://{authority}"))
            .map_err(invalid)?
            .http2_keep_alive_interval(KEEPALIVE_INTERVAL)
            .keep_alive_timeout(KEEPALIVE_TIMEOUT)
            // hyper treats a connection as idle once no new call can be made on it, even while a
            // watch is open. Such a connection still needs pings.
            .keep_alive_while_idle(true)
            .max_frame_size(1 << 20)
            // The largest window, so that unread watches cannot hold up other streams. h2 also
            // derives its limit on small unread frames from this size.
            .initial_connection_window_size(i32::MAX as u32);
        if tls {
            endpoint = with_tls(endpoint, &credentials)
                .map_err(|cause| format!("cannot set up TLS: {cause}"))?;
        }
        let authorization = token.as_deref().map(authorization).transpose()?;
        Ok(Self { endpoint, unix_path, authorization, cache: None })
    }

    pub fn for_cache(self, name: &CacheName) -> Self {
        Self { cache: cache_header(name), ..self }
    }

    /// The host in its address, if it is reached over TLS.
    pub fn tls_host(&self) -> Option<&str> {
        let uri = self.endpoint.uri();
        uri.host()
            .filter(|_| uri.scheme_str() == Some("https"))
            .map(|it| it.trim_matches(['[', ']']))
    }

    /// How much the server may send on a stream before it is read.
    #[cfg(feature = "server")]
    pub fn with_window(self, bytes: u32) -> Self {
        Self { endpoint: self.endpoint.initial_stream_window_size(bytes), ..self }
    }

    pub async fn connect(&self) -> Result<Connection, String> {
        let connector = self.connector();
        match self.endpoint.connect_with_connector(connector.clone()).await {
            Ok(channel) => Ok(self.connection(channel, connector)),
            Err(error) => {
                let server = match &self.unix_path {
                    Some(path) => format!("unix:{}", path.display()),
                    None => self.endpoint.uri().authority().map_or("", |it| it.as_str()).into(),
                };
                let hint = match self.endpoint.uri().scheme_str() {
                    Some("https") if was_cut_off(&error) => " (do both sides agree on TLS?)",
                    _ => "",
                };
                Err(format!("cannot connect to {server}: {}{hint}", root_cause(&error)))
            }
        }
    }

    pub fn connect_lazily(&self) -> Connection {
        let connector = self.connector();
        self.connection(self.endpoint.connect_with_connector_lazy(connector.clone()), connector)
    }

    fn connector(&self) -> Connector {
        Connector { unix_path: self.unix_path.clone(), activity: Arc::default() }
    }

    fn connection(&self, channel: Channel, connector: Connector) -> Connection {
        Connection {
            channel,
            authorization: self.authorization.clone(),
            cache: self.cache.clone(),
            activity: connector.activity,
        }
    }
}

/// For messages, since a URL that was meant for another server may hold one.
pub(crate) fn without_password(address: &str) -> String {
    let Some((before, host)) = address.rsplit_once('@') else { return address.into() };
    let scheme = before.find("://").map_or("", |at| &before[..at + 3]);
    format!("{scheme}***@{host}")
}

fn with_tls(endpoint: Endpoint, credentials: &Credentials) -> Result<Endpoint, String> {
    let mut config = ClientTlsConfig::new().timeout(CONNECT_TIMEOUT);
    if let Some((certificate, key)) = &credentials.identity {
        parse_identity(certificate, key)
            .map_err(|cause| format!("the client certificate: {cause}"))?;
        config = config.identity(Identity::from_pem(certificate, key));
    }
    if let Some(name) = &credentials.server_name {
        config = config.domain_name(name);
    }
    let configured = match &credentials.ca {
        Some(ca) => {
            let verifier = parse_certificates(ca).and_then(|ca| Trusted(ca).into_server_verifier());
            let verifier = verifier.map_err(|cause| format!("the CA file: {cause}"))?;
            endpoint.tls_config_with_verifier(config, verifier)
        }
        None => endpoint.tls_config(config.with_native_roots()),
    };
    configured.map_err(|error| root_cause(&error))
}

/// One HTTP/2 connection, which is made again when it breaks.
#[derive(Clone)]
pub(crate) struct Connection {
    pub channel: Channel,
    authorization: Option<AsciiMetadataValue>,
    cache: Option<AsciiMetadataValue>,
    activity: Arc<Activity>,
}

impl Connection {
    /// Grows whenever the peer sends anything.
    pub fn reads(&self) -> u64 {
        self.activity.reads.load(Relaxed)
    }

    /// Whether the peer's machine has ever accepted it.
    pub fn has_connected(&self) -> bool {
        self.activity.has_connected.load(Relaxed)
    }

    /// Fails all its calls, now and later.
    pub fn sever(&self) {
        self.activity.is_severed.store(true, Relaxed);
        self.activity.reader.wake();
    }

    /// The same connection, for calls to another cache.
    #[cfg(feature = "server")]
    pub fn for_cache(&self, name: &CacheName) -> Self {
        Self { cache: cache_header(name), ..self.clone() }
    }

    /// The same connection, for calls with this token.
    #[cfg(feature = "server")]
    pub fn with_token(self, token: Option<&str>) -> Result<Self, String> {
        Ok(Self { authorization: token.map(authorization).transpose()?, ..self })
    }

    /// What every call on it needs of the server.
    pub fn needs(&self) -> Features {
        Features::CACHES.only_if(self.cache.is_some())
    }

    /// Opens an empty pipeline. That needs no key, reaches the slot's node through a proxy, and
    /// changes nothing.
    pub async fn probe(&self, slot: Option<u32>) -> Result<Features, Status> {
        let response =
            self.cache().pipeline(self.request(futures_util::stream::empty(), slot)).await?;
        let features = Features::of_server(response.metadata());
        response.into_inner().message().await.map(|_| features)
    }

    pub fn is_same(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.activity, &other.activity)
    }

    pub fn cache(&self) -> CacheServiceClient<Channel> {
        CacheServiceClient::new(self.channel.clone()).max_decoding_message_size(MAX_MESSAGE_LEN)
    }

    #[cfg(feature = "server")]
    pub fn admin(&self) -> AdminServiceClient<Channel> {
        AdminServiceClient::new(self.channel.clone()).max_decoding_message_size(MAX_MESSAGE_LEN)
    }

    pub fn cluster(&self) -> ClusterServiceClient<Channel> {
        ClusterServiceClient::new(self.channel.clone())
    }

    pub fn request<T>(&self, message: T, slot: Option<u32>) -> Request<T> {
        let mut request = Request::new(message);
        if let Some(authorization) = &self.authorization {
            request.metadata_mut().insert("authorization", authorization.clone());
        }
        if let Some(cache) = &self.cache {
            request.metadata_mut().insert(CACHE_HEADER, cache.clone());
        }
        if let Some(slot) = slot {
            request.metadata_mut().insert(SLOT_HEADER, slot.into());
        }
        request
    }
}

fn authorization(token: &str) -> Result<AsciiMetadataValue, String> {
    let mut value = AsciiMetadataValue::try_from(format!("Bearer {}", token.trim()))
        .map_err(|_| "the token holds characters that a header cannot")?;
    value.set_sensitive(true);
    Ok(value)
}

fn cache_header(name: &CacheName) -> Option<AsciiMetadataValue> {
    (!name.is_default()).then(|| name.as_str().try_into().expect("a name is safe as a header"))
}

/// Whether the peer closed the connection, as a server without TLS does at a TLS handshake.
fn was_cut_off(error: &(dyn std::error::Error + 'static)) -> bool {
    use std::io::ErrorKind::{ConnectionReset, UnexpectedEof};
    let mut causes = std::iter::successors(Some(error), |cause| cause.source());
    causes.any(|cause| {
        cause
            .downcast_ref()
            .is_some_and(|it: &std::io::Error| matches!(it.kind(), ConnectionReset | UnexpectedEof))
    })
}

/// The innermost error, since tonic's outer ones say only "transport error".
fn root_cause(mut error: &dyn std::error::Error) -> String {
    while let Some(source) = error.source() {
        error = source;
    }
    // h2's messages for these errors do not tell the user the cause.
    match error.to_string() {
        words if words.contains("excessive load") => {
            "the server ended it, since its replies went unread; see --stall-timeout".into()
        }
        words if words.contains("because of a broken pipe") => {
            "the connection was closed, or the server stopped answering pings".into()
        }
        words => explain(words),
    }
}

/// Whether the error proves that no server ran the call: there was no connection, or a closing
/// connection refused the call.
pub(crate) fn was_not_taken(status: &Status) -> bool {
    let is_refusal = |error: &h2::Error| {
        error.is_remote()
            && (error.is_go_away() || error.reason() == Some(h2::Reason::REFUSED_STREAM))
    };
    std::iter::successors(std::error::Error::source(status), |it| it.source()).any(|cause| {
        cause.is::<tonic::ConnectError>()
            || cause.downcast_ref().is_some_and(is_refusal)
            || cause
                .downcast_ref()
                .is_some_and(|it: &hyper::Error| it.is_canceled() || it.is_closed())
    })
}

/// What went wrong, in the server's words or else the transport's.
pub(crate) fn describe(status: &Status) -> String {
    match std::error::Error::source(status) {
        Some(source) => root_cause(source),
        None => status.message().to_owned(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Making a target connects to nothing.
    #[test]
    fn an_address_with_a_part_missing_is_not_guessed_at() {
        let is_taken = |address| Target::new(address, Credentials::default()).is_ok();
        for address in [
            "localhost:1",
            "127.0.0.1:1",
            "[::1]:1",
            "http://localhost:1/",
            "http://localhost",
            "unix:a",
            "unix:///a",
        ] {
            assert!(is_taken(address), "{address}");
        }
        for address in [
            "",
            "50051",
            "unix:",
            "unix://",
            "/run/a.sock",
            ":50051",
            "localhost",
            "localhost:x",
            "http://50051",
            "http://localhost:99999",
        ] {
            assert!(!is_taken(address), "{address}");
        }
    }

    #[test]
    fn a_refused_address_is_shown_without_its_password() {
        for address in ["redis://:se@cret@host:1/0", "http://ann:secret@host:x", "ann:secret@host"]
        {
            let message = Target::new(address, Credentials::default()).err().unwrap();
            assert!(message.contains("***@host") && !message.contains("cret"), "{message}");
        }
    }
}
