//! The library in your own process. Run it twice: the second run starts warm.
//!
//! `cargo run --example embedded [FILE]`

use std::io::ErrorKind;
use std::time::Duration;

use warmcache::{Cache, SnapshotError};

fn builder() -> warmcache::CacheBuilder<u64, String> {
    Cache::builder()
        .max_weight(1 << 20)
        .weigher(|_, page: &String| page.len() as u32)
        .default_ttl(Duration::from_secs(3600))
        .removal_listener(|id, _, cause| println!("page {id} left: {cause:?}"))
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let default_path = || std::env::temp_dir().join("warmcache-example.wcs");
    let path = std::env::args_os().nth(1).map_or_else(default_path, Into::into);
    let pages = match builder().load(&path) {
        Err(SnapshotError::Io(error)) if error.kind() == ErrorKind::NotFound => {
            builder().build()?
        }
        loaded => loaded?,
    };

    for id in [1, 2, 1, 3] {
        // Concurrent callers of one id would share one rendering.
        pages.get_or_insert_with(id, || format!("<h1>Page {id}</h1>"));
    }
    let stats = pages.stats();
    println!("{} hits, {} misses, order {:?}", stats.hits, stats.misses, pages.keys_snapshot());

    pages.save(&path)?;
    Ok(())
}
