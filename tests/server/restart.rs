//! Stopping, starting, and the snapshot directory.

use std::os::unix::fs::PermissionsExt;

use tonic::Code;
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::{HealthCheckRequest, health_client::HealthClient};
use warmcache::client::Client;

use crate::harness::{Site, assert_refused, eventually, get};
use crate::proto;
use crate::streams::fill_40_mb;

fn damage(site: &Site, name: &str) {
    site.edit(&format!("snapshots/{name}"), |bytes| bytes[90] ^= 1);
}

#[test]
fn a_restart_keeps_the_order_and_the_limits_and_zeroes_the_stats() {
    for (flags, signal) in [("", "TERM"), ("--journal fsync", "INT"), ("--policy tinylfu", "TERM")]
    {
        let site = Site::new();
        let mut server = site.serve(flags);
        server.logged("starting empty");
        server.fill("a b c d");
        server.run("get b").ok();
        server.run("resize 7 --max-bytes 1MB").ok();
        let policy = server.stats()["policy"].clone();
        server.signal(signal);
        assert!(server.wait().success());
        assert!(!server.log().contains("-value"), "no value is logged");

        let mut server = site.serve("");
        let stats = server.stats();
        assert_eq!((server.keys(), &stats["policy"]), ("b d c a".into(), &policy));
        assert_eq!(
            [&stats["requests"], &stats["max_capacity"], &stats["max_bytes"]],
            [0, 7, 1_000_000]
        );
        server.stop();

        let server = site.serve("--max-capacity 2 --policy lru");
        server.logged("--max-capacity overrides");
        assert_eq!((server.keys(), &server.stats()["evictions"]), ("b d".into(), &0.into()));
    }
}

#[test]
fn keeps_the_newest_private_snapshots_and_removes_only_its_own_leftovers() {
    let site = Site::new();
    site.serve("").stop();
    site.write("snapshots/snapshot-0000000002.wcs.tmp", "half");
    site.write("snapshots/notes.tmp", "mine");
    let server = site.serve("--snapshot-keep 2");
    (0..3).for_each(|_| _ = server.run("save").ok());
    assert_eq!(
        site.files(),
        ["notes.tmp", "running", "snapshot-0000000003.wcs", "snapshot-0000000004.wcs"]
    );
    assert_eq!(
        server.run("snapshots --json").json()["snapshots"][0]["name"],
        "snapshot-0000000004.wcs"
    );
    let mode = |name| site.path(name).metadata().unwrap().permissions().mode() & 0o777;
    assert_eq!((mode("snapshots"), mode("snapshots/snapshot-0000000004.wcs")), (0o700, 0o600));
}

#[test]
fn saves_on_the_interval_and_when_the_journal_is_large() {
    for flags in
        ["--snapshot-interval 10ms", "--snapshot-interval 0 --journal write --journal-max-size 1"]
    {
        let site = Site::new();
        let server = site.serve(flags);
        server.run(&format!("put a {}", "x".repeat(500))).ok();
        server.logged("entries=1 size_bytes");
        drop(server);
        assert_eq!(site.serve("").keys(), "a");
    }
}

#[test]
fn a_damaged_snapshot_is_set_aside_and_the_next_is_tried() {
    let site = Site::new();
    let mut server = site.serve("");
    server.fill("a");
    server.run("save").ok();
    server.fill("b");
    server.stop();
    damage(&site, "snapshot-0000000002.wcs");
    let server = site.serve("");
    assert!(server.logged("damaged snapshot").contains("ERROR"));
    assert_eq!(server.keys(), "a");
    drop(server);
    damage(&site, "snapshot-0000000001.wcs");
    let mut server = site.serve("");
    server.logged("starting empty");
    server.stop();
    let names = [
        "snapshot-0000000001.wcs.damaged",
        "snapshot-0000000002.wcs.damaged",
        "snapshot-0000000003.wcs",
    ];
    assert_eq!(site.files(), names);
}

#[test]
fn what_cannot_be_used_stops_the_start_with_its_cause() {
    let site = Site::new();
    let mut server = site.serve("");
    assert!(site.refusal("").contains("in use by another warmcache"));
    let taken = format!("--snapshot-dir other --listen {}", server.address);
    assert!(site.refusal(&taken).contains("cannot listen on"));
    server.stop();
    site.write("file", "");
    assert!(site.refusal("--snapshot-dir file").contains("not a directory"));
    assert!(site.refusal("--snapshot-dir file/below").contains("file/below"));

    let name = "snapshots/snapshot-0000000001.wcs";
    let mut newer = std::fs::read(site.path(name)).unwrap();
    newer[8] = 9;
    let checksum = crc32fast::hash(&newer[..12]).to_le_bytes();
    newer[12..16].copy_from_slice(&checksum);
    site.write(name, newer);
    let log = site.refusal("--log-format json");
    assert!(log.contains("format version 9"), "{log}");
    assert!(
        log.lines()
            .rev()
            .skip(1)
            .all(|line| serde_json::from_str::<serde_json::Value>(line).is_ok())
    );
    assert_eq!(site.files(), ["snapshot-0000000001.wcs"]);
}

#[tokio::test]
async fn a_restore_swaps_the_whole_cache_or_leaves_it_alone() {
    let site = Site::new();
    let server = site.serve("--max-capacity 9");
    let restore = async |name: &str| {
        server.admin().restore_snapshot(proto::RestoreSnapshotRequest { name: name.into() }).await
    };
    assert_refused(restore("").await, Code::NotFound, &["no snapshot"]);
    server.fill("a b c");
    server.run("save").ok();
    server.run("resize 2").ok();
    server.fill("d");
    server.run("save").ok();
    server.run("get c").ok();
    server.paused(|| damage(&site, "snapshot-0000000002.wcs"));
    assert_refused(restore("").await, Code::DataLoss, &["snapshot-0000000002.wcs", "checksum"]);
    assert_refused(
        restore("../snapshots/snapshot-0000000001.wcs").await,
        Code::NotFound,
        &["name"],
    );
    assert_eq!((server.keys(), &server.stats()["hits"]), ("c d".into(), &1.into()));
    restore("snapshot-0000000001.wcs").await.unwrap();
    assert_eq!((server.keys(), &server.stats()["hits"]), ("c b a".into(), &0.into()));
}

#[tokio::test(flavor = "multi_thread")]
async fn the_final_snapshot_waits_for_no_connection_and_holds_every_acknowledged_write() {
    let site = Site::new();
    let server = site.serve("--drain-timeout 1h");
    fill_40_mb(&server).await;
    let _idle = std::net::TcpStream::connect(&server.address).unwrap();
    let _stalled = server.admin().list_entries(proto::ListEntriesRequest::default()).await.unwrap();
    let client = Client::connect(&server.address)
        .await
        .unwrap()
        .with_timeout(std::time::Duration::from_secs(2));
    let writer = |id: u32| {
        let client = client.clone();
        tokio::spawn(async move {
            let mut acknowledged = 0;
            while client.put(format!("writer {id}"), (acknowledged + 1).to_string()).await.is_ok() {
                acknowledged += 1;
            }
            acknowledged
        })
    };
    let writers: Vec<_> = (0..8).map(writer).collect();
    eventually("all are writing", async || server.stats()["size"] == 4008).await;
    server.signal("TERM");
    server.logged("saved a snapshot");
    drop(server);

    let server = site.serve("");
    let client = Client::connect(&server.address).await.unwrap();
    for (id, writer) in writers.into_iter().enumerate() {
        assert_eq!(
            client.get_json::<u32>(format!("writer {id}")).await.unwrap(),
            Some(writer.await.unwrap())
        );
    }
}

#[tokio::test]
async fn the_drain_ends_at_its_deadline() {
    let mut server = Site::new().serve("--drain-timeout 10ms");
    fill_40_mb(&server).await;
    let _stalled = server.admin().list_entries(proto::ListEntriesRequest::default()).await.unwrap();
    server.stop();
    server.logged("drain deadline");
}

#[test]
fn a_failed_final_snapshot_gives_a_failing_exit_status() {
    let site = Site::new();
    let mut server = site.serve("");
    server.paused(|| {
        std::fs::remove_dir_all(site.path("snapshots")).unwrap();
        site.write("snapshots", "a file in its place");
    });
    server.signal("TERM");
    assert_eq!(server.wait().code(), Some(1));
    server.logged("the final snapshot failed");
}

#[tokio::test]
async fn health_is_serving_only_once_restored() {
    let site = Site::new();
    // A source that accepts and never answers keeps the server restoring.
    let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let mut restoring = site.launch(&format!("--warm-from {}", silent.local_addr().unwrap()));
    restoring.address = restoring.address_after("listening");
    let health = async |server: &crate::harness::Server| {
        let reply = HealthClient::new(server.channel()).check(HealthCheckRequest::default()).await;
        reply.unwrap().into_inner().status()
    };
    assert_eq!(health(&restoring).await, ServingStatus::NotServing);
    assert_refused(restoring.cache().get(get("a")).await, Code::Unavailable, &["restoring"]);
    restoring.stop();
    assert_eq!(site.files(), [""; 0], "an unrestored cache is never saved");
    assert_eq!(health(&site.serve("")).await, ServingStatus::Serving);
}

#[cfg(target_os = "linux")]
#[test]
fn a_full_disk_refuses_writes_and_saves_clearly_until_there_is_space() {
    let site = Site::new();
    let server = site.serve("--journal write --metrics-listen 127.0.0.1:0");
    server.fill("a b c d e f g h");
    server.run("save").ok();
    // Each write now stops short, as on a full disk.
    server.set_limit(rlimit::Resource::FSIZE, 60);
    server.run("put a lost").fails(4, "journal cannot be written");
    server.run("clear").fails(4, "ResourceExhausted");
    server.run("save").fails(4, "ResourceExhausted");
    assert_eq!(server.run("get a").ok(), "a-value");
    assert!(server.stats()["last_snapshot_error"].as_str().unwrap().contains("cannot save"));
    assert_eq!(
        [server.metric("snapshot_failures_total"), server.metric("journal_failing")],
        [1.0, 1.0]
    );
    server.logged("the earlier snapshots are kept");

    server.set_limit(rlimit::Resource::FSIZE, u64::MAX);
    server.run("put b new").ok();
    assert_eq!(server.metric("journal_failing"), 0.0);
    drop(server);
    let server = site.serve("");
    assert_eq!(
        (server.run("get a").ok(), server.run("get b").ok()),
        ("a-value".into(), "new".into())
    );
}

#[test]
fn a_backup_copied_in_under_a_high_number_does_not_outrank_later_saves() {
    for flags in ["", "--journal write"] {
        let site = Site::new();
        let mut server = site.serve(flags);
        server.fill("a");
        for command in [
            "backup snapshots/snapshot-99.wcs",
            "restore snapshot-99.wcs",
            "backup snapshots/mine.wcs",
        ] {
            server.run(command).ok();
        }
        server.fill("later");
        server.stop();
        let server = site.serve(flags);
        assert_eq!(server.keys(), "later a");
        assert!(server.logged("mine.wcs").contains("WARN"));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn calls_are_served_during_the_final_save_and_it_holds_them_in_order() {
    use tonic_health::pb::health_check_response::ServingStatus;
    use tonic_health::pb::{HealthCheckRequest, health_client::HealthClient};

    // On a busy machine, a save can be over before the first call.
    for journal in ["off", "write", "fsync"] {
        crate::harness::eventually("a call during the save", async || {
            let mut server = Site::new().serve(&format!("--journal {journal}"));
            crate::streams::fill_40_mb(&server).await;
            server.fill("read");
            let (mut order, mut cache) = (server.keys(), server.cache());
            let health =
                HealthClient::new(server.channel()).watch(HealthCheckRequest::default()).await;
            let mut health = health.unwrap().into_inner();
            assert_eq!(health.message().await.unwrap().unwrap().status(), ServingStatus::Serving);
            server.signal("TERM");
            assert_eq!(
                health.message().await.unwrap().unwrap().status(),
                ServingStatus::NotServing
            );
            let mut served = 0;
            while cache.put(crate::harness::put(&format!("late-{served}"), "1")).await.is_ok() {
                order = format!("late-{served} {order}");
                served += 1;
                if cache.get(crate::harness::get("read")).await.is_ok() {
                    order = format!("read {}", order.replace(" read", ""));
                }
            }
            assert!(server.wait().success(), "{}", server.log());

            let site = &server.site;
            let name = site.files().into_iter().rfind(|name| name.ends_with(".wcs")).unwrap();
            let exported = site.run(&format!("snapshot export snapshots/{name}")).ok();
            let key = |line| {
                serde_json::from_str::<serde_json::Value>(line).unwrap()["key"]
                    .as_str()
                    .unwrap()
                    .to_owned()
            };
            assert_eq!(exported.lines().map(key).collect::<Vec<_>>().join(" "), order);
            std::fs::create_dir(site.path("copy")).unwrap();
            std::fs::copy(site.path("snapshots").join(&name), site.path("copy").join(&name))
                .unwrap();
            for directory in ["snapshots", "copy"] {
                assert_eq!(site.serve(&format!("--snapshot-dir {directory}")).keys(), order);
            }
            served > 1
        })
        .await;
    }
}
