//! Calling one node, or several side by side.

use std::num::NonZeroU32;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};
use futures_util::future::join_all;
use serde_json::Value;
use tonic::{Request, Response, Status};

use super::primaries::{Grouped, group};
use super::show::{Failure, Output, failure};
use crate::cache_name::CacheName;
use crate::input::{read_first_token, read_pem, values};
use crate::rpc::connect::{Connection, Credentials, Target};
use crate::rpc::features::Features;
use crate::rpc::proto::{
    GetStatsRequest, GetStatsResponse, ListCachesRequest, ListCachesResponse, cache_service_client,
};
use crate::slot::{DEFAULT_SLOTS, slot};

type CacheClient = cache_service_client::CacheServiceClient<tonic::transport::Channel>;

/// A command's own arguments, and those for reaching the server.
#[derive(clap::Args)]
pub(crate) struct With<T: clap::Args> {
    #[command(flatten)]
    pub args: T,
    #[command(flatten, next_help_heading = "Connection")]
    pub connect: Connect,
}

#[derive(clap::Args)]
pub(crate) struct Nothing {}

#[derive(clap::Args)]
pub(crate) struct Connect {
    /// Work on this named cache, and not on the default one
    #[arg(long, env = "WARMCACHE_CACHE", value_name = "NAME")]
    cache: Option<CacheName>,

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

#[derive(Clone)]
pub(super) struct Remote {
    pub addresses: Vec<String>,
    /// Each of those, with the other nodes of its cluster.
    groups: Vec<Vec<String>>,
    pub slots: NonZeroU32,
    /// As `--cache` gives it.
    pub cache: Option<CacheName>,
    /// What the command needs of a server, beside that cache.
    needs: Features,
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
            groups: Vec::new(),
            slots: connect.slots,
            cache: connect.cache,
            needs: Features::NONE,
            credentials,
            timeout: connect.timeout,
            expected_wait: Duration::ZERO,
        })
    }

    /// Keeps one address for each cluster.
    pub async fn at_primaries(mut self) -> Self {
        if self.addresses.len() > 1 {
            let Grouped { groups, silent } = group(&self.addresses, &self.credentials).await;
            for address in silent {
                failure::warn(format_args!(
                    "{address} does not answer; going on with the other nodes of its cluster"
                ));
            }
            self.addresses = groups.iter().map(|nodes| nodes[0].clone()).collect();
            self.groups = groups;
        }
        self
    }

    /// The address that now serves best for one that [`Self::at_primaries`] has kept.
    pub async fn find_again(&self, address: &str) -> String {
        match self.groups.iter().find(|nodes| nodes[0] == address && nodes.len() > 1) {
            Some(nodes) => group(nodes, &self.credentials).await.groups[0][0].clone(),
            None => address.into(),
        }
    }

    pub fn for_cache(self, cache: Option<CacheName>) -> Self {
        Self { cache, ..self }
    }

    pub fn needing(self, needs: Features) -> Self {
        Self { needs, ..self }
    }

    pub async fn connect(&self, address: &str) -> Result<Connection> {
        self.connect_to_slot(address, 0).await
    }

    /// It fails if the slot's node would ignore something that the command needs.
    async fn connect_to_slot(&self, address: &str, slot: u32) -> Result<Connection> {
        let target = Target::new(address, self.credentials.clone()).map_err(Failure::Usage)?;
        let target = target.for_cache(&self.cache.clone().unwrap_or_default());
        let node = target.connect().await.map_err(Failure::Unreachable)?;
        let needs = self.needs | node.needs();
        if needs != Features::NONE {
            let features = self.wait(DefaultTimeout::OneKey, node.probe(Some(slot))).await?;
            features.check(needs).map_err(Failure::Refused)?;
        }
        Ok(node)
    }

    pub async fn only(&self) -> Result<Connection> {
        self.connect(self.only_address()?).await
    }

    fn only_address(&self) -> Result<&str> {
        match &self.addresses[..] {
            [address] => Ok(address),
            _ => Err(Failure::Usage(
                "this command takes one address: name the node with --addr".into(),
            )
            .into()),
        }
    }

    /// For a call that asks the server to wait.
    pub fn allowing(self, expected_wait: Duration) -> Self {
        Self { expected_wait, ..self }
    }

    pub fn timeout(&self, default_timeout: DefaultTimeout) -> Duration {
        self.timeout.unwrap_or(Duration::from_secs(default_timeout as u64)) + self.expected_wait
    }

    pub async fn wait<T>(
        &self,
        default_timeout: DefaultTimeout,
        reply: impl Future<Output = Result<T, Status>>,
    ) -> Result<T> {
        let timeout = self.timeout(default_timeout);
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
        let slot = slot(key, self.slots);
        let node = self.connect_to_slot(self.only_address()?, slot).await?;
        let request = node.request(message, Some(slot));
        Ok(self.wait(DefaultTimeout::OneKey, call(node.cache(), request)).await?.into_inner())
    }

    pub async fn stats(&self) -> Replies<Response<GetStatsResponse>> {
        let call = async |node: Connection| {
            node.admin().get_stats(node.request(GetStatsRequest {}, None)).await
        };
        self.each(DefaultTimeout::OneKey, call).await
    }

    pub async fn caches(&self) -> Replies<Response<ListCachesResponse>> {
        let call = async |node: Connection| {
            node.admin().list_caches(node.request(ListCachesRequest {}, None)).await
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
        let (replies, mut errors) = self.partition();
        let last = errors.pop();
        errors.iter().for_each(failure::print);
        (replies, last.map_or(Ok(()), Err))
    }

    pub fn partition(self) -> (Vec<(String, T)>, Vec<anyhow::Error>) {
        let several = self.0.len() > 1;
        let (mut replies, mut errors) = (Vec::new(), Vec::new());
        for (address, reply) in self.0 {
            match if several { reply.context(address.clone()) } else { reply } {
                Ok(reply) => replies.push((address, reply)),
                Err(error) => errors.push(error),
            }
        }
        (replies, errors)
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
