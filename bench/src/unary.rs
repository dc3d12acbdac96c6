//! Unary gets of one key, from each server's usual load tool: h2load and redis-benchmark.

use std::process::Command;
use std::time::Instant;

use anyhow::{Result, ensure};
use prost::Message;

use crate::peers::{FIRST_CORE, Kind, Peer};
use crate::process::on_second_core;
use crate::proto::{GetRequest, GetStatsRequest};
use crate::report::Report;
use crate::throughput::UNITS;
use crate::wire::{block_on, key};

#[derive(Clone, Copy)]
struct Load {
    value_len: usize,
    connections: usize,
    requests: u64,
}

pub fn run(report: &mut Report) -> Result<()> {
    let rows = [
        ("100 B", Load { value_len: 100, connections: 50, requests: 200_000 }),
        ("100 KB", Load { value_len: 100_000, connections: 4, requests: 50_000 }),
        ("1 MB", Load { value_len: 1_000_000, connections: 4, requests: 6_000 }),
    ];
    for (size, load) in rows {
        let title = format!("Unary Get of {size} from h2load");
        let measure = |index| block_on(load.measure([Kind::Warmcache, Kind::Redis][index]));
        let ratios =
            on_second_core(|| report.compare(&title, UNITS, &["warmcache", "Redis"], measure))?;
        report.headline(format!("{title}, against Redis"), ratios[0][1]);
    }
    Ok(())
}

impl Load {
    async fn measure(self, kind: Kind) -> Result<[f64; 2]> {
        let peer = Peer::start(kind, "", FIRST_CORE).await?;
        peer.fill(1, self.value_len).await?;
        let mut command = if kind == Kind::Redis { redis_benchmark(&peer) } else { h2load(&peer)? };
        command.args(["-c", &self.connections.to_string(), "-n", &self.requests.to_string()]);
        if kind == Kind::Redis {
            command.args(["GET", &key(0)]);
        }
        let (cpu_before, started) = (peer.process.cpu_seconds()?, Instant::now());
        let output = command.output()?;
        let (cpu, took) = (peer.process.cpu_seconds()? - cpu_before, started.elapsed());
        ensure!(output.status.success(), "{command:?}: {output:?}");
        // Neither tool can tell a hit from a miss, nor h2load a gRPC error from a reply.
        ensure!(hits(&peer).await? >= self.requests, "not every get was a hit: {output:?}");
        let requests = self.requests as f64;
        Ok([cpu / requests * 1e6, requests / took.as_secs_f64() / 1e3])
    }
}

fn h2load(peer: &Peer) -> Result<Command> {
    let message = GetRequest { key: key(0), ..Default::default() }.encode_to_vec();
    let body = peer.directory.path().join("request");
    std::fs::write(&body, [&[0], &(message.len() as u32).to_be_bytes()[..], &message].concat())?;
    let mut command = Command::new("h2load");
    command.args(["-m1", "-Hcontent-type: application/grpc", "-Hte: trailers", "-d"]).arg(body);
    command.arg(format!("http://{}/warmcache.v1.CacheService/Get", peer.address));
    Ok(command)
}

fn redis_benchmark(peer: &Peer) -> Command {
    let mut command = Command::new("redis-benchmark");
    command.args(["-q", "-h", "127.0.0.1", "-p", &peer.address.port().to_string()]);
    command
}

async fn hits(peer: &Peer) -> Result<u64> {
    if peer.kind == Kind::Redis {
        let stats = peer.redis("INFO stats").await?;
        let hits = stats.lines().find_map(|line| line.strip_prefix("keyspace_hits:"));
        return Ok(hits.unwrap_or_default().parse()?);
    }
    Ok(peer.admin().await?.get_stats(GetStatsRequest {}).await?.get_ref().hits())
}
