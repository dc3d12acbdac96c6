//! A journal that is not all there after a crash.

use crate::harness::{Site, put};
use crate::proto;

const PAGE: usize = 4096;

/// Saves 200 keys, removes them one by one, and is killed.
async fn crashed_after_removals(mode: &str) -> Site {
    let site = Site::new();
    let server = site.serve(&format!("--journal {mode}"));
    let (mut cache, keys) = (server.cache(), (0..200).map(|key| key.to_string()));
    let puts = keys.clone().map(|key| put(&key, "stale")).collect();
    cache.batch_put(proto::BatchPutRequest { puts }).await.unwrap();
    server.run("save").ok();
    for key in keys {
        cache.remove(proto::RemoveRequest { key, ..Default::default() }).await.unwrap();
    }
    site
}

#[tokio::test]
async fn synced_changes_that_are_garbled_or_cut_off_are_damage() {
    let harms: [fn(&mut Vec<u8>); 4] = [
        |bytes| bytes.iter_mut().rev().take(PAGE).for_each(|byte| *byte ^= 0x55),
        |bytes| bytes.iter_mut().rev().take(PAGE).for_each(|byte| *byte = 0),
        |bytes| bytes.truncate(bytes.len() - PAGE),
        |bytes| *bytes.last_mut().unwrap() ^= 1,
    ];
    for harm in harms {
        let site = crashed_after_removals("fsync").await;
        let segment = site.last_segment();
        site.edit(&segment, harm);
        let harmed = std::fs::read(site.path(&segment)).unwrap();
        let server = site.serve("");
        assert_eq!(server.keys(), "");
        assert!(server.logged("the journal is damaged").contains("ERROR"));
        assert_eq!(std::fs::read(site.path(format!("{segment}.damaged"))).unwrap(), harmed);
    }
}

#[tokio::test]
async fn a_last_segment_that_is_gone_is_damage() {
    for mode in ["write", "fsync"] {
        let site = crashed_after_removals(mode).await;
        std::fs::remove_file(site.path(site.last_segment())).unwrap();
        let server = site.serve("");
        assert_eq!(server.keys(), "");
        assert!(server.logged("journal-0000000002.wcj").contains("ERROR"));
        drop(server);
        assert_eq!(site.serve("").keys(), "");
    }
}

#[tokio::test]
async fn write_mode_syncs_unasked() {
    let site = Site::new();
    let server = site.serve("--journal write --snapshot-interval 0");
    let read = || std::fs::read(site.path(site.last_segment())).unwrap();
    let before = read();
    server.fill("a");
    // Nothing but the note of a sync changes bytes that are written already.
    crate::harness::eventually("a sync", async || !read().starts_with(&before)).await;
    drop(server);
    site.edit(&site.last_segment(), |bytes| _ = bytes.pop());
    assert!(site.serve("").logged("the journal is damaged").contains("ERROR"));
}
