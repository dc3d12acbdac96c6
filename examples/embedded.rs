//! The library in your own process. Run it twice: the second run starts warm.
//!
//! `cargo run --example embedded [FILE]`

use std::time::Duration;

use warmcache::{Cache, SnapshotError};

fn main() -> Result<(), SnapshotError> {
    let default_path = || std::env::temp_dir().join("warmcache-example.wcs");
    let path = std::env::args_os().nth(1).map_or_else(default_path, Into::into);
    let pages = Cache::<u64, String>::builder()
        .max_weight(1 << 20)
        .weigher(|_, page| page.len() as u32)
        .default_ttl(Duration::from_secs(3600))
        .removal_listener(|id, _, cause| println!("page {id} left: {cause:?}"))
        .open(path)?;
    if let Some(error) = pages.load_error() {
        eprintln!("starting empty: {error}");
    }

    for id in [1, 2, 1, 3] {
        // Concurrent callers of one id would share one rendering.
        pages.get_or_insert_with(id, || format!("<h1>Page {id}</h1>"));
    }
    let stats = pages.stats();
    println!("{} hits, {} misses, order {:?}", stats.hits, stats.misses, pages.keys_snapshot());

    pages.close()
}
