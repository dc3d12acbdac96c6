//! Starting the servers, on loopback.

use std::net::{SocketAddr, TcpListener};
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use tempfile::TempDir;
use tonic::transport::Channel;
use tonic::{Request, Response, Status};

use crate::process::Process;
use crate::proto::admin_service_client::AdminServiceClient;
use crate::proto::cache_service_server::{CacheService, CacheServiceServer};
use crate::proto::{GetRequest, GetResponse, SaveSnapshotRequest};
use crate::wire::{Action, Protocol, Session, Text};

pub const FIRST_CORE: &str = "0";
pub const SECOND_CORE: &str = "1";
pub const BOTH_CORES: &str = "0,1";

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Warmcache,
    Redis,
    Valkey,
    Memcached,
    EmptyTonic,
}

pub struct Peer {
    pub kind: Kind,
    pub address: SocketAddr,
    pub process: Process,
    pub directory: TempDir,
    pub flags: String,
    line: String,
    cores: &'static str,
}

pub fn free_address() -> Result<SocketAddr> {
    Ok(TcpListener::bind("127.0.0.1:0")?.local_addr()?)
}

/// Under the build directory, since /tmp may be in memory.
pub fn scratch() -> Result<TempDir> {
    Ok(tempfile::tempdir_in(std::fs::canonicalize("target")?)?)
}

impl Peer {
    /// Default settings, but that nothing saves on a timer or evicts in the middle of a measurement.
    pub async fn start(kind: Kind, flags: &str, cores: &'static str) -> Result<Self> {
        let (address, directory) = (free_address()?, scratch()?);
        let port = address.port();
        let line = match kind {
            Kind::Warmcache => {
                format!("warmcache serve --listen {address} --snapshot-interval 0 {flags}")
            }
            Kind::Redis | Kind::Valkey => {
                std::fs::write(
                    directory.path().join("redis.conf"),
                    "save \"\"\nrdbcompression no\n",
                )?;
                let program = if kind == Kind::Redis { "redis-server" } else { "valkey-server" };
                format!("{program} redis.conf --bind 127.0.0.1 --port {port} {flags}")
            }
            Kind::Memcached => {
                format!("memcached -u nobody -l 127.0.0.1 -p {port} -m 1024 -I 2m {flags}")
            }
            Kind::EmptyTonic => format!("warmcache-bench --empty-server {address}"),
        };
        let process = Process::spawn(&line, cores, directory.path())?;
        let mut peer = Self { kind, address, process, directory, flags: flags.into(), line, cores };
        peer.wait_until_serving().await?;
        Ok(peer)
    }

    /// Returns once the old process has ended.
    pub fn take_over(&mut self) -> Result<()> {
        let line = format!("{} --take-over", self.line);
        let mut new = Process::spawn(&line, self.cores, self.directory.path())?;
        while !self.process.has_ended()? {
            if new.has_ended()? {
                bail!("{}", std::fs::read_to_string(self.directory.path().join("log"))?);
            }
            std::thread::sleep(Duration::from_millis(10));
        }
        self.process = new;
        Ok(())
    }

    /// Kills it and starts it on the same files. Returns the seconds until it answers a get.
    pub async fn restart(&mut self) -> Result<f64> {
        self.process.kill();
        let started = Instant::now();
        self.process = Process::spawn(&self.line, self.cores, self.directory.path())?;
        self.wait_until_serving().await?;
        Ok(started.elapsed().as_secs_f64())
    }

    async fn wait_until_serving(&mut self) -> Result<()> {
        let protocol = match self.kind {
            Kind::Redis | Kind::Valkey => Protocol::Redis,
            Kind::Memcached => Protocol::Memcached,
            Kind::Warmcache | Kind::EmptyTonic => Protocol::Unary,
        };
        let started = Instant::now();
        // A node of a Valkey Cluster answers no get until it has been given slots.
        let (address, is_unslotted) = (self.address, self.flags.contains("--cluster-enabled"));
        let keys: &[u64] = if is_unslotted { &[] } else { &[0] };
        let get =
            async || Session::open(protocol, address, 0).await?.round(Action::Get, keys).await;
        while let Err(error) = get().await {
            if self.process.has_ended()? || started.elapsed() > Duration::from_secs(120) {
                let log = std::fs::read_to_string(self.directory.path().join("log"))?;
                bail!("`{}` did not start: {error}\n{log}", self.line);
            }
            tokio::time::sleep(Duration::from_millis(2)).await;
        }
        Ok(())
    }

    pub fn fastest_protocol(&self) -> Protocol {
        match self.kind {
            Kind::Redis | Kind::Valkey => Protocol::Redis,
            Kind::Memcached => Protocol::Memcached,
            Kind::Warmcache | Kind::EmptyTonic => Protocol::Pipeline,
        }
    }

    /// Stores keys 0 to `count`.
    pub async fn fill(&self, count: u64, value_len: usize) -> Result<()> {
        let mut session = Session::open(self.fastest_protocol(), self.address, value_len).await?;
        let step = (100_000 / value_len).clamp(1, 256);
        for first in (0..count).step_by(step) {
            let keys: Vec<_> = (first..count.min(first + step as u64)).collect();
            session.round(Action::Put, &keys).await?;
        }
        Ok(())
    }

    pub async fn admin(&self) -> Result<AdminServiceClient<Channel>> {
        Ok(AdminServiceClient::connect(format!("http://{}", self.address)).await?)
    }

    pub async fn redis(&self, command: &str) -> Result<String> {
        Text::connect(self.address).await?.command(command).await
    }

    /// Returns the seconds taken, syncing included.
    pub async fn save(&self) -> Result<f64> {
        let started = Instant::now();
        match self.kind {
            Kind::Redis | Kind::Valkey => _ = self.redis("SAVE").await?,
            _ => _ = self.admin().await?.save_snapshot(SaveSnapshotRequest {}).await?,
        }
        Ok(started.elapsed().as_secs_f64())
    }
}

struct Empty;

#[tonic::async_trait]
impl CacheService for Empty {
    async fn get(&self, _: Request<GetRequest>) -> Result<Response<GetResponse>, Status> {
        Ok(Response::new(GetResponse { found: true, ..Default::default() }))
    }
}

pub async fn serve_empty(address: SocketAddr) -> Result<()> {
    Ok(tonic::transport::Server::builder().serve(address, CacheServiceServer::new(Empty)).await?)
}
