//! Cache-aside with the Rust client: try the cache, fall back to the database, and remember
//! "no such user" too.
//!
//! `cargo run --example cache_aside [ADDR] [--sharded]`

use std::time::Duration;

use serde::{Deserialize, Serialize};
use warmcache::client::{Client, DEFAULT_SLOTS, Error, PutOptions, Value};

#[derive(Debug, Serialize, Deserialize)]
struct User {
    id: u64,
    plan: String,
}

/// Stands for a slow query.
async fn query_database(id: u64) -> Option<User> {
    println!("user {id}: asking the database");
    (id < 100).then(|| User { id, plan: "free".into() })
}

async fn find_user(cache: &Client, id: u64) -> Result<Option<User>, Error> {
    let key = format!("user:{id}");
    match cache.get_json(&key).await {
        Ok(Some(known)) => return Ok(known),
        Ok(None) => {}
        // A cache that is down should make the service slower, not take it down.
        Err(error) => {
            eprintln!("user {id}: {error}");
            return Ok(query_database(id).await);
        }
    }
    let user = query_database(id).await;
    let value = user.as_ref().map_or(Ok(Value::NULL), Value::json)?;
    // If absent, so that this does not overwrite a newer value that a writer has put meanwhile.
    let options = PutOptions::default().ttl(Duration::from_secs(300)).if_absent();
    if let Err(error) = cache.put_with(key, value, options).await {
        eprintln!("user {id}: {error}");
    }
    Ok(user)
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
