//! Calling one node, or several side by side.

use std::num::NonZeroU32;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};
use futures_util::future::join_all;
use serde_json::Value;
use tonic::{Request, Response, Status};

use super::show::{Failure, Output, failure};
use crate::input::{read_first_token, read_pem, values};
use crate::rpc::connect::{Connection, Credentials, Target};
use crate::rpc::proto::{GetStatsRequest, GetStatsResponse, cache_service_client};
use crate::slot::{DEFAULT_SLOTS, slot};

type CacheClient = cache_service_client::CacheServiceClient<tonic::transport::Channel>;

#[derive(clap::Args)]
pub(super) struct Connect {
    /// Send the first token in this file
    #[arg(long, env = "WARMCACHE_CLIENT_TOKEN_FILE", value_name = "FILE")]
    token_file: Option<PathBuf>,

    /// Use TLS, trusting these PEM certificates; an https:// address uses the system's
    #[arg(long, env = "WARMCACHE_CLIENT_TLS_CA", value_name = "FILE")]
    tls_ca: Option<PathBuf>,

    /// Present this PEM certificate, for mutual TLS
    #[arg(long, env = "WARMCACHE_CLIENT_TLS_CERT", value_name = "FILE", requires = "tls_key")]
    tls_cert: Option<PathBuf>,

    /// The PEM private key of --tls-cert
    #[arg(long, env = "WARMCACHE_CLIENT_TLS_KEY", value_name = "FILE", requires = "tls_cert")]
    tls_key: Option<PathBuf>,

    /// The name on the server's certificate, if it is not the one in --addr
    #[arg(long, env = "WARMCACHE_CLIENT_TLS_SERVER_NAME", value_name = "NAME")]
    tls_server_name: Option<String>,

    /// How long to wait for a reply [default: 10s, or 10m for work on the whole cache]
    #[arg(long, value_name = "TIME", value_parser = values::timeout)]
    timeout: Option<Duration>,

    /// The number of slots in a sharded tier
    #[arg(long, env = "WARMCACHE_SLOTS", value_name = "N", default_value_t = DEFAULT_SLOTS)]
    slots: NonZeroU32,
}

/// In seconds, by what the call works on.
#[derive(Clone, Copy)]
pub(super) enum DefaultTimeout {
    OneKey = 10,
    WholeCache = 600,
}

pub(super) struct Remote {
    pub addresses: Vec<String>,
    pub slots: NonZeroU32,
    credentials: Credentials,
    timeout: Option<Duration>,
    /// Added to the time-out.
    expected_wait: Duration,
}

/// Each node's address with its result, in the order given.
pub(super) struct Replies<T>(Vec<(String, Result<T>)>);

impl Remote {
    pub fn new(mut addresses: Vec<String>, connect: Connect) -> Result<Self> {
        let pem = |path: &Option<PathBuf>| path.as_deref().map(read_pem).transpose();
        let credentials = Credentials {
            token: connect.token_file.as_deref().map(read_first_token).transpose()?,
            ca: pem(&connect.tls_ca)?,
            identity: pem(&connect.tls_cert)?.zip(pem(&connect.tls_key)?),
            server_name: connect.tls_server_name,
        };
        // A node named twice would be summed twice.
        let mut seen = std::collections::HashSet::new();
        addresses.iter_mut().for_each(|address| *address = address.trim().to_owned());
        addresses.retain(|address| !address.is_empty() && seen.insert(address.clone()));
        if addresses.is_empty() {
            return Err(Failure::Usage("--addr is empty".into()).into());
        }
        Ok(Self {
            addresses,
            slots: connect.slots,
            credentials,
            timeout: connect.timeout,
            expected_wait: Duration::ZERO,
        })
    }

    pub async fn connect(&self, address: &str) -> Result<Connection> {
        let target = Target::new(address, self.credentials.clone()).map_err(Failure::Usage)?;
        Ok(target.connect().await.map_err(Failure::Unreachable)?)
    }

    pub async fn only(&self) -> Result<Connection> {
        match &self.addresses[..] {
            [address] => self.connect(address).await,
            _ => Err(Failure::Usage("this command takes one address".into()).into()),
        }
    }

    /// For a call that asks the server to wait.
    pub fn allowing(self, expected_wait: Duration) -> Self {
        Self { expected_wait, ..self }
    }

    pub async fn wait<T>(
        &self,
        default_timeout: DefaultTimeout,
        reply: impl Future<Output = Result<T, Status>>,
    ) -> Result<T> {
        let timeout = self.timeout.unwrap_or(Duration::from_secs(default_timeout as u64))
            + self.expected_wait;
        match tokio::time::timeout(timeout, reply).await {
            Ok(reply) => Ok(reply.map_err(Failure::from)?),
            Err(_) => Err(Failure::Unreachable(format!("no reply within {timeout:?}")).into()),
        }
    }

    /// Makes one call about `key`. It is labelled with the key's slot, so it works through a proxy.
    pub async fn on_key<M, T>(
        &self,
        key: &str,
        message: M,
        call: impl AsyncFnOnce(CacheClient, Request<M>) -> Result<Response<T>, Status>,
    ) -> Result<T> {
        let node = self.only().await?;
        let request = node.request(message, Some(slot(key, self.slots)));
        Ok(self.wait(DefaultTimeout::OneKey, call(node.cache(), request)).await?.into_inner())
    }

    pub async fn stats(&self) -> Replies<Response<GetStatsResponse>> {
        let call = async |node: Connection| {
            node.admin().get_stats(node.request(GetStatsRequest {}, None)).await
        };
        self.each(DefaultTimeout::OneKey, call).await
    }

    /// Makes one call on every node. One that fails does not stop the others.
    pub async fn each<T>(
        &self,
        default_timeout: DefaultTimeout,
        call: impl AsyncFn(Connection) -> Result<Response<T>, Status>,
    ) -> Replies<Response<T>> {
        let call = async |address: &String| {
            let reply =
                async { self.wait(default_timeout, call(self.connect(address).await?)).await };
            (address.clone(), reply.await)
        };
        Replies(join_all(self.addresses.iter().map(call)).await)
    }
}

impl<T> Replies<T> {
    /// The replies that came, and the last failure. Earlier failures are printed here.
    pub fn split(self) -> (Vec<(String, T)>, Result<()>) {
        let several = self.0.len() > 1;
        let (mut replies, mut outcome) = (Vec::new(), Ok(()));
        for (address, reply) in self.0 {
            match if several { reply.context(address.clone()) } else { reply } {
                Ok(reply) => replies.push((address, reply)),
                Err(error) => {
                    if let Err(earlier) = std::mem::replace(&mut outcome, Err(error)) {
                        failure::print(&earlier);
                    }
                }
            }
        }
        (replies, outcome)
    }

    /// The replies, only if every node gave one.
    pub fn all(self) -> Result<Vec<(String, T)>> {
        let (replies, outcome) = self.split();
        outcome.map(|()| replies)
    }
}

impl<T> Replies<Response<T>> {
    /// Prints each reply as `show` gives it, in JSON and as text; for several nodes, by address.
    pub fn print(self, output: &mut Output, show: impl Fn(T) -> (Value, String)) -> Result<()> {
        let several = self.0.len() > 1;
        let (replies, outcome) = self.split();
        let (mut objects, mut texts) = (Vec::new(), Vec::new());
        for (address, reply) in replies {
            let (mut json, text) = show(reply.into_inner());
            if !several {
                return output.either(&json, text);
            }
            let separator = if text.contains('\n') { '\n' } else { ' ' };
            texts.push(format!("{address}:{separator}{text}"));
            json["addr"] = address.into();
            objects.push(json);
        }
        if !objects.is_empty() {
            output.either(&objects, texts.join("\n"))?;
        }
        outcome
    }
}
