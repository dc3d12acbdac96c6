//! A primary with a standby in sync: ours on etcd, or Valkey with a replica and any Sentinels.

use std::process::Command;

use anyhow::{Result, ensure};
use tempfile::TempDir;

use crate::cluster::Etcd;
use crate::peers::{BOTH_CORES, Kind, Peer, free_address, scratch};
use crate::process::Process;
use crate::wire::{Text, until};

pub struct Pair {
    pub primary: Peer,
    pub standby: Peer,
    _etcd: Option<Etcd>,
    sentinels: Vec<(Process, TempDir)>,
}

impl Pair {
    /// The primary is filled with this many entries before the standby joins.
    pub async fn start(
        kind: Kind,
        flags: &str,
        entries: u64,
        (primary_cores, standby_cores): (&'static str, &'static str),
    ) -> Result<Self> {
        let (mut flags, mut etcd) = (flags.to_owned(), None);
        if kind == Kind::Warmcache {
            flags += &format!(" {}", etcd.insert(Etcd::start(standby_cores).await?).flag());
        } else {
            flags += " --repl-diskless-sync-delay 0";
        }
        let primary = Peer::start(kind, &flags, primary_cores).await?;
        primary.fill(entries, 100).await?;
        if kind == Kind::Valkey {
            flags += &format!(" --replicaof 127.0.0.1 {}", primary.address.port());
        }
        let pair = Self {
            standby: Peer::start(kind, &flags, standby_cores).await?,
            primary,
            _etcd: etcd,
            sentinels: Vec::new(),
        };
        until(async || pair.check_in_sync().await).await?;
        Ok(pair)
    }

    pub async fn check_in_sync(&self) -> Result<()> {
        let (state, sign) = if self.primary.kind == Kind::Valkey {
            (self.standby.redis("INFO replication").await?, "master_link_status:up")
        } else {
            let address = self.primary.address.to_string();
            let status = Command::new("warmcache")
                .args(["cluster", "status", "--addr", &address])
                .output()?;
            (String::from_utf8(status.stdout)?, "with a standby in sync")
        };
        ensure!(state.contains(sign), "the standby is not in sync: {state}");
        Ok(())
    }

    /// Fails if the standby was dropped at any time, since that would have spared the primary work.
    pub fn check_never_dropped(&self) -> Result<()> {
        let log = std::fs::read_to_string(self.primary.directory.path().join("log"))?;
        ensure!(!log.contains("dropping the standby"), "{log}");
        Ok(())
    }

    /// Three, with a time-out of one second. It returns once they know each other and the replica.
    pub async fn add_sentinels(&mut self) -> Result<()> {
        let (mut addresses, primary) = (Vec::new(), self.primary.address.port());
        for _ in 0..3 {
            let (address, directory) = (free_address()?, scratch()?);
            let settings = format!(
                "bind 127.0.0.1\nport {}\nsentinel monitor bench 127.0.0.1 {primary} 2\n\
                 sentinel down-after-milliseconds bench 1000\nsentinel failover-timeout bench 5000\n",
                address.port()
            );
            std::fs::write(directory.path().join("sentinel.conf"), settings)?;
            let sentinel = Process::spawn(
                "valkey-server sentinel.conf --sentinel",
                BOTH_CORES,
                directory.path(),
            )?;
            self.sentinels.push((sentinel, directory));
            addresses.push(address);
        }
        for address in addresses {
            let knows_all = async || {
                let info = Text::connect(address).await?.command("INFO sentinel").await?;
                ensure!(info.contains("status=ok") && info.contains("=1,sentinels=3"), "{info}");
                Ok(())
            };
            until(knows_all).await?;
        }
        Ok(())
    }
}
