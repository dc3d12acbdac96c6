//! Several shards: ours on etcd, or a Valkey Cluster.

use std::net::SocketAddr;
use std::process::Command;

use anyhow::{Result, ensure};
use futures_util::future::try_join_all;
use tempfile::TempDir;

use crate::peers::{Kind, Peer, free_address, scratch};
use crate::process::Process;
use crate::wire::{Action, Protocol, Session, key, until};

const VALKEY_SLOTS: usize = 16_384;

pub struct Etcd {
    pub process: Process,
    pub address: SocketAddr,
    _directory: TempDir,
}

pub struct Cluster {
    pub nodes: Vec<Peer>,
    pub etcd: Option<Etcd>,
}

/// It sends each of Valkey's nodes its own keys, all at once.
pub struct ValkeyCaller(Vec<Session>);

impl Etcd {
    pub async fn start(cores: &str) -> Result<Self> {
        let (address, peers, directory) = (free_address()?, free_address()?, scratch()?);
        let line = format!(
            "etcd --listen-client-urls http://{address} --advertise-client-urls http://{address} \
             --listen-peer-urls http://{peers}"
        );
        let process = Process::spawn(&line, cores, directory.path())?;
        until(async || Ok(tokio::net::TcpStream::connect(address).await.map(drop)?)).await?;
        Ok(Self { process, address, _directory: directory })
    }

    pub fn flag(&self) -> String {
        format!("--cluster etcd://{}/bench", self.address)
    }
}

impl Cluster {
    /// The nodes beyond `shards` are standbys, or spares.
    pub async fn start(
        (nodes, shards): (usize, usize),
        flags: &str,
        cores: &'static str,
    ) -> Result<Self> {
        let etcd = Etcd::start(cores).await?;
        let flags = format!("{flags} {}", etcd.flag());
        let mut this = Self { nodes: Vec::new(), etcd: Some(etcd) };
        for _ in 0..nodes {
            this.nodes.push(Peer::start(Kind::Warmcache, &flags, cores).await?);
        }
        // The last nodes may not have been seen yet.
        until(async || scale(this.address(), shards)).await?;
        Ok(this)
    }

    pub async fn of_valkey(shards: usize, cores: &'static str) -> Result<Self> {
        let mut nodes = Vec::<Peer>::new();
        for index in 0..shards {
            let bus = free_address()?.port();
            let flags = format!("--cluster-enabled yes --cluster-port {bus}");
            let node = Peer::start(Kind::Valkey, &flags, cores).await?;
            let [first, end] = [index, index + 1].map(|it| (it * VALKEY_SLOTS).div_ceil(shards));
            node.redis(&format!("CLUSTER ADDSLOTSRANGE {first} {}", end - 1)).await?;
            for other in &nodes {
                other
                    .redis(&format!("CLUSTER MEET 127.0.0.1 {} {bus}", node.address.port()))
                    .await?;
            }
            nodes.push(node);
        }
        for node in &nodes {
            let is_up = async || {
                let info = node.redis("CLUSTER INFO").await?;
                ensure!(info.contains("cluster_state:ok"), "{info}");
                Ok(())
            };
            until(is_up).await?;
        }
        Ok(Self { nodes, etcd: None })
    }

    pub fn alone(node: Peer) -> Self {
        Self { nodes: vec![node], etcd: None }
    }

    pub fn address(&self) -> SocketAddr {
        self.nodes[0].address
    }

    /// Of the nodes, without the coordinator.
    pub fn cpu_seconds(&self) -> Result<f64> {
        self.nodes.iter().map(|node| node.process.cpu_seconds()).sum()
    }
}

/// It blocks until the cluster has settled.
pub fn scale(address: SocketAddr, shards: usize) -> Result<()> {
    let line = format!("cluster scale {shards} --yes --timeout 30m --addr {address}");
    let output = Command::new("warmcache").args(line.split(' ')).output()?;
    ensure!(output.status.success(), "{line}: {}", String::from_utf8_lossy(&output.stderr));
    Ok(())
}

impl ValkeyCaller {
    pub async fn open(cluster: &Cluster) -> Result<Self> {
        let open = |node: &Peer| Session::open(Protocol::Redis, node.address, 100);
        Ok(Self(try_join_all(cluster.nodes.iter().map(open)).await?))
    }

    pub async fn round(&mut self, action: Action, keys: &[u64]) -> Result<usize> {
        const CRC: crc::Crc<u16> = crc::Crc::<u16>::new(&crc::CRC_16_XMODEM);
        if let [only] = &mut self.0[..] {
            return only.round(action, keys).await;
        }
        let mut shares = vec![Vec::new(); self.0.len()];
        for &number in keys {
            let slot = usize::from(CRC.checksum(key(number).as_bytes())) % VALKEY_SLOTS;
            shares[slot * self.0.len() / VALKEY_SLOTS].push(number);
        }
        let used = self.0.iter_mut().zip(&shares).filter(|(_, keys)| !keys.is_empty());
        Ok(try_join_all(used.map(|(it, keys)| it.round(action, keys))).await?.iter().sum())
    }
}
