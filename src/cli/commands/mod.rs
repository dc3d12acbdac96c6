//! The commands, one in each file.

mod advise;
mod backup;
mod cache;
mod clear;
mod cluster;
mod expire;
mod get;
mod health;
mod incr;
mod invalidate;
mod keys;
mod lease;
mod prelude;
mod prune;
mod put;
mod remove;
mod resize;
mod restore;
mod save;
pub(crate) mod snapshot;
mod snapshots;
mod stats;
mod usage;
mod watch;

use anyhow::Result;
use clap::Subcommand;

use super::remote::{Nothing, Remote, With};
use super::show::Output;
use super::top::Top;

#[derive(Subcommand)]
pub(crate) enum ClientCommand {
    /// Print a key's value
    Get(With<get::Get>),
    /// Store a value
    Put(With<put::Put>),
    /// Remove a key
    Remove(With<remove::Remove>),
    /// Change when a key expires
    Expire(With<expire::Expire>),
    /// Add to a counter, and print its new value
    Incr(With<incr::Incr>),
    /// Remove every entry that has any of these tags
    Invalidate(With<invalidate::Invalidate>),
    /// Renew a lease from `get --lease`, or give it up
    Lease(With<lease::Lease>),
    /// Exit with 0 if every node is serving, and with 3 if not; for probes
    Health(With<Nothing>),
    /// Print the counters and limits, summed over the nodes
    Stats(With<Nothing>),
    /// Show the nodes live: hit rate, operations, memory, saves and hot keys
    Top(With<Top>),
    /// Show what fills the cache: sizes and hit rates by key prefix, and the largest entries
    Usage(With<usage::Usage>),
    /// Make, delete and list named caches
    #[command(subcommand)]
    Cache(cache::Command),
    /// Show a cluster's nodes, wait for its standby, or change its primary
    #[command(subcommand)]
    Cluster(cluster::Command),
    /// Change the limits: a cluster's in all, or in a static tier each node's
    Resize(With<resize::Resize>),
    /// List keys, most recently used first
    Keys(With<keys::Keys>),
    /// Remove every entry, or those under a prefix
    Clear(With<clear::Clear>),
    /// Print each value that leaves the cache, until interrupted
    Watch(With<watch::Watch>),
    /// Save a snapshot on the server
    Save(With<Nothing>),
    /// List the server's snapshots, newest first
    Snapshots(With<Nothing>),
    /// Replace the cache with one of the server's snapshots, or with a file
    Restore(With<restore::Restore>),
    /// Download a snapshot of the live cache
    Backup(With<backup::Backup>),
    /// Show the hit rate that recent traffic would get at other capacities
    Advise(With<Nothing>),
    /// After a change to a sharded tier: clear from each node the slots that it does not own
    Prune(With<prune::Prune>),
}

pub(super) fn run_client(
    command: ClientCommand,
    addresses: Vec<String>,
    output: &mut Output,
) -> Result<()> {
    use ClientCommand::*;
    let every_node = |connect| Remote::new(addresses.clone(), connect);
    let remote = async |connect| anyhow::Ok(every_node(connect)?.at_primaries().await);
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
        match command {
            Get(it) => it.args.run(remote(it.connect).await?, output).await,
            Put(it) => it.args.run(remote(it.connect).await?, output).await,
            Remove(it) => it.args.run(remote(it.connect).await?, output).await,
            Expire(it) => it.args.run(remote(it.connect).await?, output).await,
            Incr(it) => it.args.run(remote(it.connect).await?, output).await,
            Invalidate(it) => it.args.run(remote(it.connect).await?, output).await,
            Usage(it) => it.args.run(remote(it.connect).await?, output).await,
            Cache(it) => it.run(addresses.clone(), output).await,
            Cluster(it) => it.run(addresses.clone(), output).await,
            Lease(it) => it.args.run(remote(it.connect).await?, output).await,
            Health(it) => health::run(every_node(it.connect)?.for_cache(None), output).await,
            Stats(it) => stats::run(remote(it.connect).await?, output).await,
            Top(it) => it.args.run(remote(it.connect).await?).await,
            Resize(it) => it.args.run(remote(it.connect).await?, output).await,
            Keys(it) => it.args.run(remote(it.connect).await?, output).await,
            Clear(it) => it.args.run(remote(it.connect).await?, output).await,
            Watch(it) => it.args.run(remote(it.connect).await?, output).await,
            Save(it) => save::run(remote(it.connect).await?, output).await,
            Snapshots(it) => snapshots::run(remote(it.connect).await?, output).await,
            Restore(it) => it.args.run(remote(it.connect).await?, output).await,
            Backup(it) => it.args.run(remote(it.connect).await?, output).await,
            Advise(it) => advise::run(remote(it.connect).await?, output).await,
            Prune(it) => it.args.run(every_node(it.connect)?, output).await,
        }
    })
}
