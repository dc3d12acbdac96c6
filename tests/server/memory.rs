//! The memory limit: the process's peak stays under it, and the cache gets most of it.
#![cfg(target_os = "linux")]

use std::process::Command;
use std::sync::Mutex;
use std::time::Duration;

use futures_util::future::join_all;
use rand::prelude::*;
use tonic::Code;
use warmcache::client::{Client, PutOptions};

use crate::harness::{Server, Site, assert_refused, client, eventually};
use crate::proto::{ExportSnapshotRequest, RestoreSnapshotRequest};

const MIB: u64 = 1 << 20;
/// For calls to a server that may have stopped.
const PAUSE: Duration = Duration::from_millis(200);

struct Writer {
    clients: Vec<Client>,
    /// Keys are numbers, and this is the next.
    next: Mutex<u64>,
}

impl Writer {
    fn new(server: &Server, connections: usize) -> Self {
        let clients = (0..connections).map(|_| client(&server.address)).collect();
        Self { clients, next: Mutex::new(0) }
    }

    /// Puts about `total` bytes under new keys. Gets of older ones scatter the order over memory.
    async fn write(&self, value_len: u64, total: u64) {
        let batch = (MIB / 4 / (value_len + 80)).max(1);
        let end = *self.next.lock().unwrap() + total / (value_len + 80);
        let take = || {
            let mut next = self.next.lock().unwrap();
            let keys = *next..end.min(*next + batch);
            *next = keys.end;
            Some(keys).filter(|keys| !keys.is_empty())
        };
        let value = bytes::Bytes::from(vec![b'v'; value_len as usize]);
        let write = async |client: &Client| {
            let mut random = SmallRng::seed_from_u64(end);
            while let Some(keys) = take() {
                let entries = keys.clone().map(|key| (key.to_string(), value.clone()));
                client.put_many(entries, PutOptions::default()).await.unwrap();
                let older = (0..batch / 4).map(|_| random.random_range(0..keys.end).to_string());
                client.get_many(older.collect::<Vec<_>>()).await.unwrap();
            }
        };
        join_all(self.clients.iter().map(write)).await;
    }

    fn last_key(&self) -> String {
        (*self.next.lock().unwrap() - 1).to_string()
    }
}

#[track_caller]
fn assert_peak_under(server: &Server, limit: u64) {
    let status = std::fs::read_to_string(format!("/proc/{}/status", server.pid())).unwrap();
    let kilobytes = status.split("VmHWM:").nth(1).unwrap().split_whitespace().next().unwrap();
    let peak = kilobytes.parse::<u64>().unwrap() << 10;
    assert!(peak < limit, "the peak was {} MiB: {}", peak / MIB, server.stats());
}

/// Shedding at the other end can go on for a moment after a write, a listing or a start.
fn newest_keys(server: &Server) -> String {
    server.run("keys --limit 20000").ok()
}

fn stat(server: &Server, name: &str) -> u64 {
    server.stats()[name].as_u64().unwrap()
}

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
        let (site, flags) = (Site::new(), "--memory-limit 200MiB --snapshot-interval 0");
        let mut server = site.serve(flags);
        Writer::new(&server, 1).write(value_len, 200 * MIB).await;
        let (keys, used) = (newest_keys(&server), stat(&server, "used_bytes"));
        assert!(used > 100 * MIB, "{}", server.stats());
        assert_peak_under(&server, 200 * MIB);
        server.stop();
        let entries = |line: String| {
            line.split(' ').find(|it| it.starts_with("entries=")).unwrap().to_owned()
        };
        let saved = entries(server.logged("saved a snapshot"));

        let mut server = site.serve(flags);
        assert_peak_under(&server, 200 * MIB);
        assert_eq!(entries(server.logged("restored from a snapshot")), saved);
        assert!(newest_keys(&server) == keys && stat(&server, "used_bytes") > 100 * MIB);
        server.kill();

        let server = site.serve("--memory-limit 100MiB");
        assert_peak_under(&server, 100 * MIB);
        server.logged("keeping the most recent");
        assert!(stat(&server, "used_bytes") > 25 * MIB, "{}", server.stats());
        assert!(keys.starts_with(&newest_keys(&server)));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_restore_that_cannot_fit_is_refused_and_costs_no_entry() {
    let server = Site::new().serve("--memory-limit 128MiB --snapshot-interval 0");
    Writer::new(&server, 1).write(10_000, 55 * MIB).await;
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
    let server = site.serve("--memory-limit 100MiB --snapshot-interval 0");
    assert_eq!(server.keys(), "older");

    Writer::new(&server, 1).write(10_000, 45 * MIB).await;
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

/// Files that a server sees in place of its cgroup's, of both versions.
struct Cgroup(Site);

impl Cgroup {
    fn new(limit: u64, used: u64) -> Option<Self> {
        let cgroup = Self(Site::new());
        std::fs::create_dir_all(cgroup.0.path("cgroup/memory")).unwrap();
        cgroup.set(limit, used);
        if !cgroup.command("true", "").status().is_ok_and(|status| status.success()) {
            eprintln!("skipped: a private mount is not allowed");
            return None;
        }
        Some(cgroup)
    }

    fn set(&self, limit: u64, used: u64) {
        for (name, text) in [
            ("memory.max", limit.to_string()),
            ("memory.stat", format!("anon {used}")),
            ("memory/memory.limit_in_bytes", limit.to_string()),
            ("memory/memory.stat", format!("total_rss {used}")),
        ] {
            self.0.write("next", text);
            std::fs::rename(self.0.path("next"), self.0.path("cgroup").join(name)).unwrap();
        }
    }

    fn command(&self, program: &str, flags: &str) -> Command {
        let mut unshare = Command::new("unshare");
        unshare.args(["--map-root-user", "--mount", "sh", "-c"]).current_dir(self.0.path(""));
        let serve = format!("exec \"$0\" serve --listen 127.0.0.1:0 {flags}");
        unshare.args([&format!("mount --bind cgroup /sys/fs/cgroup && {serve}"), program]);
        unshare
    }

    fn launch(&self, flags: &str) -> Server {
        self.0.spawn(&mut self.command(env!("CARGO_BIN_EXE_warmcache"), flags))
    }

    fn serve(&self, flags: &str) -> Server {
        let mut server = self.launch(flags);
        server.address = server.address_after("serving");
        server
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_full_cache_moves_to_an_equal_cgroup_but_is_not_copied_within_its_own() {
    let old = Site::new().serve("--memory-limit 400MiB --snapshot-interval 0");
    Writer::new(&old, 1).write(20_000, 400 * MIB).await;
    let (used, flags) =
        (stat(&old, "used_bytes"), format!("--take-over --warm-from {}", old.address));
    let Some(shared) = Cgroup::new(400 * MIB, used) else { return };
    shared.launch(&flags).logged("too little memory");

    let new = Cgroup::new(400 * MIB, 0).unwrap().serve(&flags);
    // The old one may be right at the edge, where either can shed a step.
    assert!(stat(&new, "used_bytes") > used / 10 * 9, "of {used}: {}", new.stats());
    assert_peak_under(&new, 400 * MIB);
}

#[tokio::test(flavor = "multi_thread")]
async fn it_follows_the_cgroups_limit_and_what_others_use_of_it() {
    let Some(cgroup) = Cgroup::new(200 * MIB, 0) else { return };
    let server = cgroup.serve("");
    server.logged("within 200.0 MiB, from its cgroup");
    let writer = Writer::new(&server, 1);
    writer.write(500, 200 * MIB).await;
    let keys = newest_keys(&server);

    cgroup.set(100 * MIB, 0);
    eventually("it shrinks", async || stat(&server, "resident_bytes") < 90 * MIB).await;
    assert_eq!(stat(&server, "memory_limit"), 100 * MIB);
    // The reserve for requests is still that of the first limit, so this leaves about 30 MiB.
    assert!(stat(&server, "used_bytes") > 15 * MIB, "{}", server.stats());
    assert!(stat(&server, "shed_entries") > 0);
    assert!(newest_keys(&server) == keys, "it sheds from the LRU end");

    cgroup.set(200 * MIB, 0);
    eventually("there is room", async || stat(&server, "memory_ceiling_bytes") > 100 * MIB).await;
    writer.write(500, 100 * MIB).await;
    assert!(stat(&server, "used_bytes") > 100 * MIB);
    assert_peak_under(&server, 200 * MIB);

    cgroup.set(200 * MIB, 300 * MIB);
    eventually("it gives way", async || stat(&server, "size") == 0).await;
    server.fill("last");
}
