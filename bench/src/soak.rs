//! A thousand connections for five minutes, with snapshots and resizes. Any error ends the run.

use std::time::{Duration, Instant};

use anyhow::Result;
use futures_util::future::try_join_all;
use rand::prelude::*;

use crate::peers::{BOTH_CORES, Kind, Peer};
use crate::proto::SetMaxCapacityRequest;
use crate::wire::{Action, Protocol, Session, block_on};

const CONNECTIONS: u64 = 1000;
const MINUTES: u32 = 5;
const KEYS: u64 = 1_000_000;
const CAPACITIES: [u64; 2] = [250_000, 500_000];

pub fn run() -> Result<()> {
    println!(
        "\n## Soak: {CONNECTIONS} connections, --journal write, a save and a resize every 5 seconds"
    );
    block_on(async {
        let peer =
            Peer::start(Kind::Warmcache, "--journal write --max-capacity 500k", BOTH_CORES).await?;
        peer.fill(KEYS, 100).await?;
        let (address, end) = (peer.address, Instant::now() + Duration::from_secs(60) * MINUTES);
        let connection = |seed: u64| async move {
            let protocol =
                [Protocol::Pipeline, Protocol::Unary, Protocol::RustClient, Protocol::BatchGet]
                    [seed as usize % 4];
            let (mut session, mut random) =
                (Session::open(protocol, address, 100).await?, SmallRng::seed_from_u64(seed));
            let mut done = 0;
            while Instant::now() < end {
                let keys: [u64; 4] = std::array::from_fn(|_| random.random_range(0..KEYS));
                session
                    .round(if random.random() { Action::Put } else { Action::Get }, &keys)
                    .await?;
                done += keys.len();
                tokio::time::sleep(Duration::from_millis(random.random_range(20..100))).await;
            }
            anyhow::Ok(done)
        };
        let load = try_join_all(
            (0..CONNECTIONS).map(|seed| async move { tokio::spawn(connection(seed)).await? }),
        );
        let (done, ()) = tokio::try_join!(load, administer(&peer))?;
        println!("    {} operations, no errors", done.iter().sum::<usize>());
        Ok(())
    })
}

async fn administer(peer: &Peer) -> Result<()> {
    let (mut admin, mut ticks) =
        (peer.admin().await?, tokio::time::interval(Duration::from_secs(5)));
    for minute in 1..=MINUTES {
        for capacity in CAPACITIES.into_iter().cycle().take(12) {
            ticks.tick().await;
            admin
                .set_max_capacity(SetMaxCapacityRequest {
                    max_capacity: Some(capacity),
                    max_bytes: None,
                })
                .await?;
            peer.save().await?;
        }
        let (now, peak) =
            (peer.process.resident_bytes()? / 1e6, peer.process.take_peak_bytes()? / 1e6);
        println!("    minute {minute}: {now:.0} MB resident, {peak:.0} MB at most");
    }
    Ok(())
}
