//! Reaching a server: its address, TLS and a bearer token.

use std::time::Duration;

use tonic::metadata::AsciiMetadataValue;
use tonic::transport::{Certificate, Channel, ClientTlsConfig, Endpoint, Identity};
use tonic::{Request, Status};

#[cfg(feature = "server")]
use super::proto::admin_service_client::AdminServiceClient;
use super::proto::cache_service_client::CacheServiceClient;
use super::protocol::{MAX_MESSAGE_LEN, SLOT_HEADER};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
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
    authorization: Option<AsciiMetadataValue>,
}

impl Target {
    pub fn new(address: &str, credentials: Credentials) -> Result<Self, String> {
        let Credentials { token, ca, identity, server_name } = credentials;
        let asks_for_tls = ca.is_some() || identity.is_some() || server_name.is_some();
        let (tls, authority) = match address.split_once("://") {
            None => (asks_for_tls, address),
            Some(("https", authority)) => (true, authority),
            Some(("http", authority)) if !asks_for_tls => (false, authority),
            Some(("http", _)) => return Err(format!("{address} is plain text, but TLS is set up")),
            Some((other, _)) => return Err(format!("{address}: use http or https, not {other}")),
        };
        // Or a forgotten part would be guessed: port 80, or "50051" as the IP address 0.0.195.131.
        let parsed = authority.trim_end_matches('/').parse::<http::uri::Authority>().ok();
        let is_whole = parsed.is_some_and(|parsed| {
            let has_host = !parsed.host().bytes().all(|byte| byte.is_ascii_digit());
            has_host
                && (parsed.port_u16().is_some()
                    || parsed.as_str() == parsed.host() && address.contains("://"))
        });
        if !is_whole {
            return Err(format!(
                "expected HOST:PORT, such as 127.0.0.1:50051, but got {address:?}"
            ));
        }
        let invalid = |error: tonic::transport::Error| {
            format!("cannot use the address {address:?}: {}", root_cause(&error))
        };
        let scheme = if tls { "https" } else { "http" };
        let mut endpoint = Endpoint::from_shared(format!("{scheme}://{authority}"))
            .map_err(invalid)?
            .connect_timeout(CONNECT_TIMEOUT)
            .http2_keep_alive_interval(KEEPALIVE_INTERVAL)
            .keep_alive_timeout(KEEPALIVE_TIMEOUT)
            .max_frame_size(1 << 20)
            // Well above one stream's, so that an unread watch cannot hold up the others.
            .initial_connection_window_size(64 << 20);
        if tls {
            let mut config = match ca {
                Some(ca) => ClientTlsConfig::new().ca_certificate(Certificate::from_pem(ca)),
                None => ClientTlsConfig::new().with_native_roots(),
            };
            if let Some((certificate, key)) = identity {
                config = config.identity(Identity::from_pem(certificate, key));
            }
            if let Some(name) = server_name {
                config = config.domain_name(name);
            }
            endpoint = endpoint
                .tls_config(config.timeout(CONNECT_TIMEOUT))
                .map_err(|error| format!("cannot set up TLS: {}", root_cause(&error)))?;
        }
        let header = |token: String| {
            let mut value =
                AsciiMetadataValue::try_from(format!("Bearer {}", token.trim())).ok()?;
            value.set_sensitive(true);
            Some(value)
        };
        let authorization = token
            .map(|token| header(token).ok_or("the token holds characters that a header cannot"))
            .transpose()?;
        Ok(Self { endpoint, authorization })
    }

    pub async fn connect(self) -> Result<Connection, String> {
        match self.endpoint.connect().await {
            Ok(channel) => Ok(Connection { channel, authorization: self.authorization }),
            Err(error) => {
                let server = self.endpoint.uri().authority().map_or("", |it| it.as_str());
                Err(format!("cannot connect to {server}: {}", root_cause(&error)))
            }
        }
    }

    pub fn connect_lazily(self) -> Connection {
        Connection { channel: self.endpoint.connect_lazy(), authorization: self.authorization }
    }
}

/// One HTTP/2 connection, which is made again when it breaks.
#[derive(Clone)]
pub(crate) struct Connection {
    channel: Channel,
    authorization: Option<AsciiMetadataValue>,
}

impl Connection {
    pub fn cache(&self) -> CacheServiceClient<Channel> {
        CacheServiceClient::new(self.channel.clone()).max_decoding_message_size(MAX_MESSAGE_LEN)
    }

    #[cfg(feature = "server")]
    pub fn admin(&self) -> AdminServiceClient<Channel> {
        AdminServiceClient::new(self.channel.clone()).max_decoding_message_size(MAX_MESSAGE_LEN)
    }

    pub fn request<T>(&self, message: T, slot: Option<u32>) -> Request<T> {
        let mut request = Request::new(message);
        if let Some(authorization) = &self.authorization {
            request.metadata_mut().insert("authorization", authorization.clone());
        }
        if let Some(slot) = slot {
            request.metadata_mut().insert(SLOT_HEADER, slot.into());
        }
        request
    }
}

/// The innermost error, since tonic's outer ones say only "transport error".
fn root_cause(mut error: &dyn std::error::Error) -> String {
    while let Some(source) = error.source() {
        error = source;
    }
    error.to_string()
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
        for address in
            ["localhost:1", "127.0.0.1:1", "[::1]:1", "http://localhost:1/", "http://localhost"]
        {
            assert!(is_taken(address), "{address}");
        }
        for address in [
            "",
            "50051",
            ":50051",
            "localhost",
            "localhost:x",
            "http://50051",
            "http://localhost:99999",
        ] {
            assert!(!is_taken(address), "{address}");
        }
    }
}
