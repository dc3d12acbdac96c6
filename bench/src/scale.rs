//! Ten million entries beside one million: the server's time for each entry.

use std::time::Instant;

use anyhow::Result;

use crate::peers::{BOTH_CORES, Kind, Peer};
use crate::persistence::shuffle;
use crate::proto::SetMaxCapacityRequest;
use crate::report::{Report, Unit};
use crate::wire::block_on;

pub const SIZES: [u64; 2] = [1_000_000, 10_000_000];
pub const NAMES: [&str; 2] = ["1 million", "10 million"];

pub fn run(report: &mut Report) -> Result<()> {
    let server = async |entries: u64| {
        let mut peer =
            Peer::start(Kind::Warmcache, "--max-capacity 10M --max-bytes 4GiB", BOTH_CORES).await?;
        peer.fill(entries, 100).await?;
        shuffle(&peer, entries).await?;
        let (save, restore) = (peer.save().await?, peer.restart().await?);
        let (mut admin, started) = (peer.admin().await?, Instant::now());
        admin
            .set_max_capacity(SetMaxCapacityRequest {
                max_capacity: Some(entries / 10),
                max_bytes: None,
            })
            .await?;
        Ok([save, restore, started.elapsed().as_secs_f64()]
            .map(|seconds| seconds / entries as f64 * 1e9))
    };
    let units = ["save", "start to serving", "shrink to a tenth"].map(Unit::Less);
    report.compare("Server, nanoseconds an entry", units, &NAMES, |index| {
        block_on(server(SIZES[index]))
    })?;
    Ok(())
}
