//! The memory limit: the process's peak stays under it, and the cache gets most of it.
#![cfg(target_os = "linux")]

use std::time::Duration;

use futures_util::future::join_all;
use tonic::Code;
use warmcache::client::PutOptions;

use crate::filling::{MIB, Writer, assert_peak_under, memory, serve_within, stat, until_shed};
use crate::harness::{Server, Site, assert_refused, client, eventually};
use crate::proto::{ExportSnapshotRequest, RestoreSnapshotRequest};

/// For calls to a server that may have stopped.
const PAUSE: Duration = Duration::from_millis(200);

#[tokio::test(flavor = "multi_thread")]
async fn the_peak_stays_under_the_limit_as_sizes_shift_during_saves() {
    for flags in ["--journal off", "--journal write --policy tinylfu --default-ttl 1h"] {
        let flags = format!("--memory-limit 200MiB --max-capacity 9M --snapshot-keep 1 {flags}");
        let site = Site::new();
        let mut server = site.serve(&format!("{flags} --snapshot-interval 200ms"));
        let writer = Writer::new(&server, 4);
        for value_len in [300, 15 * MIB, 2000, 100_000] {
            writer.write(value_len, 200 * MIB).await;
            assert_peak_under(&server, 200 * MIB);
        }
        server.run(&format!("get {}", writer.last_key())).ok();
        assert_eq!(server.stats()["nearest_limit"], "memory_limit");
        server.logged("the memory limit is evicting");
        server.kill();
        assert_peak_under(&site.serve(&flags), 200 * MIB);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn half_of_the_limit_is_cache_and_all_of_that_comes_back() {
    for value_len in [100, 15 * MIB] {
        let site = Site::new();
        let mut server = serve_within(&site, 200 * MIB);
        Writer::new(&server, 1).write(value_len, 200 * MIB).await;
        until_shed(&server).await;
        let (keys, used) = (server.keys(), stat(&server, "used_bytes"));
        // Only whole values fit, so what counts is that half the limit has no room for another.
        assert!(used + value_len > 100 * MIB, "{}", server.stats());
        assert!(stat(&server, "memory_ceiling_bytes") > 100 * MIB, "{}", server.stats());
        assert_peak_under(&server, 200 * MIB);
        server.stop();

        let mut server = serve_within(&site, 200 * MIB);
        assert_peak_under(&server, 200 * MIB);
        assert!(server.keys() == keys, "of {used}: {}", server.stats());
        server.kill();

        let server = site.serve("--memory-limit 100MiB");
        assert_peak_under(&server, 100 * MIB);
        server.logged("keeping the most recent");
        assert!(stat(&server, "used_bytes") > 25 * MIB, "{}", server.stats());
        assert!(keys.starts_with(&server.keys()));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_restore_that_cannot_fit_is_refused_and_costs_no_entry() {
    let server = serve_within(&Site::new(), 128 * MIB);
    Writer::new(&server, 1).write(10_000, 55 * MIB).await;
    until_shed(&server).await;
    server.run("save").ok();
    server.run("backup copy.wcs").ok();
    let keys = server.keys();
    let restored = server.admin().restore_snapshot(RestoreSnapshotRequest::default()).await;
    assert_refused(restored, Code::ResourceExhausted, &["memory limit", "128.0 MiB"]);
    server.run("restore copy.wcs").fails(4, "clear or shrink");
    assert!(server.keys() == keys);

    server.run("clear").ok();
    server.run("restore").ok();
    assert!(server.keys() == keys);
    assert_peak_under(&server, 128 * MIB);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_value_that_is_too_large_for_the_limit_is_never_read_in() {
    let site = Site::new();
    let mut source = site.serve("--max-value-size 63MiB");
    source.fill("older");
    site.write("value", vec![1; 50 << 20]);
    source.run("put large --file value").ok();
    source.run("backup large.wcs").ok();
    source.stop();
    let server = serve_within(&site, 100 * MIB);
    assert_eq!(server.keys(), "older");

    Writer::new(&server, 1).write(10_000, 45 * MIB).await;
    until_shed(&server).await;
    let keys = server.keys();
    server.run("restore large.wcs").fails(4, "does not fit");
    assert!(server.keys() == keys);
    assert_peak_under(&server, 100 * MIB);
}

#[tokio::test(flavor = "multi_thread")]
async fn many_batches_of_tiny_puts_neither_pass_the_limit_nor_empty_the_cache() {
    let server = Site::new().serve("--memory-limit 200MiB --journal write");
    let writer = Writer::new(&server, 8);
    writer.write(8000, 170 * MIB).await;
    let batch = |call: usize| {
        let entries = (0..10_000).map(|key| (format!("t{key}"), "1"));
        writer.clients[call % 8].put_many(entries, PutOptions::default())
    };
    join_all((0..128).map(batch)).await.into_iter().for_each(|stored| _ = stored.unwrap());
    assert_peak_under(&server, 200 * MIB);
    assert!(stat(&server, "used_bytes") > 70 * MIB, "{}", server.stats());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_slow_backup_holds_no_removed_entry_and_is_still_whole() {
    let server = Site::new().serve("--memory-limit 128MiB --snapshot-interval 0");
    let writer = Writer::new(&server, 1);
    writer.write(10_000, 60 * MIB).await;
    let export = server.admin().export_snapshot(ExportSnapshotRequest {}).await;
    let mut chunks = export.unwrap().into_inner();
    let mut file = chunks.message().await.unwrap().unwrap().chunk.to_vec();
    server.run("put 0 newer").ok();
    for _ in 0..20 {
        writer.write(10_000, 3 * MIB).await;
        server.run("get 0").ok();
        file.extend(chunks.message().await.unwrap().unwrap().chunk);
    }
    let mut left_out = 0;
    while let Some(message) = chunks.message().await.unwrap() {
        left_out += message.left_out_entries();
        file.extend(message.chunk);
    }
    assert_peak_under(&server, 128 * MIB);
    assert!((file.len() as u64) < 50 * MIB, "it let go of nothing");
    server.site.write("copy.wcs", file);
    let other = Site::new().serve("");
    let restored = other.run(&format!("restore --json {}", server.site.path("copy.wcs").display()));
    assert_eq!(restored.json()["entries"], stat(&other, "size") + left_out);
    assert_eq!(other.run("get 0").ok(), "newer");
    assert!(other.keys().split(' ').all(|key| key.parse::<u64>().is_ok()));
}

#[tokio::test(flavor = "multi_thread")]
async fn many_connections_that_flood_it_do_not_take_it_over_the_limit() {
    let server = Site::new().serve("--memory-limit 128MiB --journal write");
    let writer = Writer::new(&server, 64);
    for value_len in [1000, MIB] {
        writer.write(value_len, 300 * MIB).await;
        assert_peak_under(&server, 128 * MIB);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_take_over_and_a_stop_under_writes_stay_within_each_limit() {
    let site = Site::new();
    let mut old = site.serve("--memory-limit 200MiB --snapshot-interval 0");
    let writer = Writer::new(&old, 1);
    writer.write(2000, 150 * MIB).await;
    let flags = "--memory-limit 128MiB --snapshot-interval 0";
    let take_over = format!("{flags} --take-over --listen {}", old.address);
    let mut new = site.launch(&take_over);
    let client = client(&old.address);
    let write_until = async |server: &Server, logged: &str| {
        for round in (0..).take_while(|_| !server.log().contains(logged)) {
            let put = |key| client.put(format!("{round}:{key}"), vec![b'v'; 30_000]);
            if server.log().contains("shutting down") {
                let _ = tokio::time::timeout(PAUSE, join_all((0..32).map(put))).await;
            } else {
                join_all((0..32).map(put)).await.into_iter().for_each(Result::unwrap);
            }
        }
    };
    write_until(&new, "serving").await;
    assert!(old.wait().success());
    new.address = old.address.clone();
    assert_peak_under(&new, 128 * MIB);
    assert!(stat(&new, "used_bytes") > 40 * MIB, "{}", new.stats());

    new.signal("TERM");
    new.logged("shutting down");
    write_until(&new, "saved a snapshot").await;
    assert!(new.wait().success());
    let restarted = site.serve(flags);
    assert_peak_under(&restarted, 128 * MIB);
    assert!(stat(&restarted, "used_bytes") > 40 * MIB, "{}", restarted.stats());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_whose_cache_has_moved_frees_it_says_so_and_keeps_its_limit() {
    let old = serve_within(&Site::new(), 128 * MIB);
    let writer = Writer::new(&old, 32);
    writer.write(10_000, 128 * MIB).await;
    until_shed(&old).await;
    let size = stat(&old, "size");
    let new = Site::new().serve(&format!("--take-over --warm-from {}", old.address));
    assert_eq!((stat(&old, "size"), &old.stats()["forwards_to"]), (size, &new.address[..].into()));
    assert!(new.stats()["forwards_to"].is_null());
    eventually("it frees its entries", async || memory(&old, "VmRSS") < 40 * MIB).await;
    writer.write(MIB, 200 * MIB).await;
    let keys: Vec<_> = new.keys().split(' ').take(8).map(String::from).collect();
    let reads = writer.clients.iter().map(|client| client.get_many(keys.clone()));
    assert!(join_all(reads).await.into_iter().flat_map(Result::unwrap).all(|it| it.is_some()));
    assert_peak_under(&old, 128 * MIB);
}
