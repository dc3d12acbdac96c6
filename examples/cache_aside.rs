//! Cache-aside with the Rust client: try the cache, fall back to the database, and remember
//! "no such user" too.
//!
//! `cargo run --example cache_aside [ADDR] [--sharded]`

use std::time::Duration;

use serde::{Deserialize, Serialize};
use warmcache::client::{Client, DEFAULT_SLOTS, Error, LoadOptions};

#[derive(Debug, Serialize, Deserialize)]
struct User {
    id: u64,
    plan: String,
}

/// Stands for a slow query.
async fn query_database(id: u64) -> Result<Option<User>, Error> {
    println!("user {id}: asking the database");
    Ok((id < 100).then(|| User { id, plan: "free".into() }))
}

/// Of all the callers that miss, one asks the database. If the cache is down, each does.
async fn find_user(cache: &Client, id: u64) -> Result<Option<User>, Error> {
    let options = LoadOptions::default().ttl(Duration::from_secs(300));
    cache.get_or_load_json(format!("user:{id}"), options, || query_database(id)).await
}

#[tokio::main]
async fn main() -> Result<(), Error> {
    let address = std::env::args().nth(1).unwrap_or("127.0.0.1:50051".into());
    let mut builder = Client::builder(address).timeout(Duration::from_secs(1));
    if std::env::args().any(|argument| argument == "--sharded") {
        builder = builder.slots(DEFAULT_SLOTS);
    }
    let cache = builder.connect_lazily()?;
    for id in [7, 7, 404, 404] {
        println!("user {id}: {:?}", find_user(&cache, id).await?);
    }
    Ok(())
}
