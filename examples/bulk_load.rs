//! Batches and concurrent calls through the proxy of a sharded tier: stores keys, and reads each back.
//!
//! `cargo run --example bulk_load [ADDR] [COUNT]`

use warmcache::client::{Client, DEFAULT_SLOTS, PutOptions};

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let address = std::env::args().nth(1).unwrap_or("127.0.0.1:50050".into());
    let count: u32 = std::env::args().nth(2).map_or(Ok(10_000), |count| count.parse())?;
    let cache = Client::builder(address).slots(DEFAULT_SLOTS).connect().await?;

    // One request for each slot, side by side.
    let entries = (0..count).map(|number| (format!("item:{number}"), number.to_string()));
    cache.put_many(entries, PutOptions::default()).await?;

    // Concurrent callers share one pipeline for each slot.
    let mut reads = tokio::task::JoinSet::new();
    for number in 0..count {
        let cache = cache.clone();
        reads.spawn(
            async move { cache.get_json(format!("item:{number}")).await == Ok(Some(number)) },
        );
    }
    let right = reads.join_all().await.into_iter().filter(|&right| right).count();
    println!("{right} of {count} keys read back");
    Ok(())
}
