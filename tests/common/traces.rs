//! The public traces, which live outside the project.

use std::io::Read;
use std::path::{Path, PathBuf};

/// Name, capacity, and the hits of an exact LRU.
pub const TRACES: [(&str, usize, u64); 6] = [
    ("web07", 1000, 38_368),
    ("orm-night", 2000, 705_457),
    ("gli", 1000, 674),
    ("multi2", 1500, 12_711),
    ("sprite", 500, 104_922),
    ("loop", 500, 0),
];

/// Where they are, or why they cannot be had.
pub fn folder() -> Result<PathBuf, String> {
    // Tests and benchmarks run in the project's root.
    let default = PathBuf::from("../shared/traces");
    let folder = std::env::var_os("WARMCACHE_TRACES").map_or(default, PathBuf::from);
    if !folder.is_dir() {
        return Err(format!("no traces in {}; set WARMCACHE_TRACES", folder.display()));
    }
    Ok(folder)
}

/// For benchmarks: the traces, or nothing, with a word to say so. A test would pass on nothing.
pub fn load(what: &str) -> Vec<Vec<u64>> {
    let folder = folder().inspect_err(|reason| eprintln!("skipped {what}: {reason}"));
    folder.map(|folder| read(&folder)).unwrap_or_default()
}

/// Each trace's keys.
pub fn read(folder: &Path) -> Vec<Vec<u64>> {
    let read = |(name, ..): &(&str, usize, u64)| {
        let file = std::fs::File::open(folder.join(format!("{name}.txt.gz"))).unwrap();
        let mut text = String::new();
        flate2::read::GzDecoder::new(file).read_to_string(&mut text).unwrap();
        text.lines().map(|line| line.trim().parse().unwrap()).collect()
    };
    TRACES.iter().map(read).collect()
}
