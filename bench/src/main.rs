//! warmcache beside its peers, in one run. `bench/run` builds and starts this.

mod chart;
mod clients;
mod cluster;
mod failover;
mod frameworks;
mod hit_rates;
mod latency;
mod library;
mod memory;
mod pair;
mod pauses;
mod peers;
mod persistence;
mod process;
mod report;
mod restarts;
mod scale;
mod shards;
mod sleeper;
mod soak;
mod subject;
mod tags;
mod throughput;
mod troublemakers;
mod unary;
mod wire;

#[allow(clippy::all, dead_code)]
mod proto {
    tonic::include_proto!("warmcache.v1");
}

use std::path::PathBuf;

use anyhow::Result;
use clap::{Parser, ValueEnum};
use report::Report;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

#[derive(Parser)]
struct Flags {
    /// What to run [default: everything]
    groups: Vec<Group>,
    /// Runs of each contender, interleaved
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u32).range(1..))]
    repeats: u32,
    /// Draw the headline ratios into this SVG file
    #[arg(long)]
    chart: Option<PathBuf>,
    /// Draw the hit rates across a restart into this SVG file
    #[arg(long)]
    restart_chart: Option<PathBuf>,
    /// Be the empty tonic server, on this address
    #[arg(long, hide = true)]
    empty_server: Option<std::net::SocketAddr>,
}

#[derive(Clone, Copy, ValueEnum)]
enum Group {
    Library,
    Features,
    HitRates,
    Server,
    Counters,
    Clients,
    Frameworks,
    Unary,
    Values,
    Journal,
    Proxy,
    Memory,
    Snapshots,
    Latency,
    Clears,
    Tags,
    Restarts,
    Stalls,
    Failover,
    Shards,
    Scaling,
    ManyShards,
    Scale,
    Pauses,
    Soak,
}

fn main() -> Result<()> {
    let flags = Flags::parse();
    if let Some(address) = flags.empty_server {
        return wire::block_on(peers::serve_empty(address));
    }
    rlimit::increase_nofile_limit(u64::MAX)?;
    let mut report = Report::new(flags.repeats);
    let groups = if flags.groups.is_empty() { Group::value_variants() } else { &flags.groups };
    for group in groups {
        match group {
            Group::Library => library::against_peers(&mut report),
            Group::Features => library::features(&mut report),
            Group::HitRates => hit_rates::run(&report),
            Group::Server => throughput::server(&mut report),
            Group::Counters => throughput::counters(&report),
            Group::Clients => clients::run(&report),
            Group::Frameworks => frameworks::run(&report),
            Group::Unary => unary::run(&mut report),
            Group::Values => throughput::large_values(&mut report),
            Group::Journal => throughput::journal(&mut report),
            Group::Proxy => throughput::proxy(&mut report),
            Group::Memory => memory::run(&mut report),
            Group::Snapshots => persistence::run(&mut report),
            Group::Latency => latency::run(&mut report),
            Group::Clears => latency::clears(&mut report),
            Group::Tags => tags::run(&report),
            Group::Restarts => restarts::beside_peers(&mut report, flags.restart_chart.as_deref()),
            Group::Stalls => restarts::stalls(&mut report),
            Group::Failover => failover::run(&report),
            Group::Shards => shards::costs(&report),
            Group::Scaling => shards::scaling(&report),
            Group::ManyShards => shards::many(),
            Group::Scale => scale::run(&mut report),
            Group::Pauses => pauses::run(&report),
            Group::Soak => soak::run(),
        }?;
    }
    flags.chart.map_or(Ok(()), |path| Ok(std::fs::write(path, chart::svg(&report.headlines))?))
}
