//! Named caches: making them, keeping them apart, and keeping them.

use serde_json::{Value, json};
use tonic::Code;
use warmcache::client::{Error, PutOptions};

use crate::harness::{Server, Site, assert_refused, client_of};
use crate::proto::CreateCacheRequest;

/// Each cache's settings, and its keys in order with their tags.
fn state(server: &Server) -> Vec<Value> {
    let caches = server.run("cache list --json").json();
    let describe = |cache: &Value| {
        let listed =
            server.run(&format!("keys -l --json --cache {}", cache["name"].as_str().unwrap()));
        let listed = listed.json();
        let keys = listed.as_array().unwrap().iter().map(|it| json!([it["key"], it["tags"]]));
        let settings = ["name", "max_capacity", "max_bytes", "policy", "default_ttl_seconds"];
        json!([settings.map(|it| &cache[it]), keys.collect::<Vec<_>>()])
    };
    caches["caches"].as_array().unwrap().iter().map(describe).collect()
}

/// One cache from a flag, one made and resized while serving, and one that was deleted.
fn with_history(site: &Site, flags: &str) -> Server {
    let server = site.serve(&format!("--cache sessions,max-capacity=3,default-ttl=1h {flags}"));
    server.run("cache create pages --max-bytes 1MiB --policy tinylfu").ok();
    server.run("cache create gone").ok();
    for cache in ["default", "sessions", "pages", "gone"] {
        for command in ["put a 1 --tag t", "put b 1 --tag u", "save", "put c 1 --tag t", "put d 1"]
        {
            server.run(&format!("{command} --cache {cache}")).ok();
        }
    }
    server.run("invalidate t --cache pages").ok();
    server.run("resize --max-capacity 50 --cache pages").ok();
    server.run("cache delete gone --yes").ok();
    let keys =
        ["default", "sessions", "pages"].map(|it| server.run(&format!("keys --cache {it}")).ok());
    assert_eq!(keys, ["d\nc\nb\na\n", "d\nc\nb\n", "d\nb\n"]);
    server
}

#[test]
fn they_come_back_after_a_stop_and_after_a_crash_with_no_flag_to_name_them() {
    for (mode, crashes) in [("off", false), ("write", false), ("write", true), ("fsync", true)] {
        let (site, flags) = (Site::new(), format!("--journal {mode}"));
        let mut server = with_history(&site, &flags);
        let before = state(&server);
        if crashes {
            server.kill()
        } else {
            server.stop()
        }
        assert_eq!(state(&site.serve(&flags)), before, "{mode}");
        assert_eq!(site.path("snapshots/caches").read_dir().unwrap().count(), 2);
    }
}

#[test]
fn a_crash_without_a_journal_keeps_each_cache_as_it_was_last_saved() {
    let site = Site::new();
    let mut server = with_history(&site, "");
    server.run("cache create unsaved --max-capacity 7").ok();
    server.kill();
    let server = site.serve("");
    assert_eq!(server.run("keys --cache sessions").ok(), "b\na\n");
    assert_eq!(server.run("stats --json --cache unsaved").json()["max_capacity"], 7);
    server.run("keys --cache gone").fails(4, "no cache");
}

#[test]
fn a_take_over_a_move_and_a_warm_start_bring_them_all() {
    for mode in ["off", "fsync"] {
        let (site, flags) = (Site::new(), format!("--journal {mode}"));
        let first = with_history(&site, &flags);
        let before = state(&first);
        let second = site.serve(&format!("{flags} --take-over --listen {}", first.address));
        assert_eq!(state(&second), before);
        let from = format!("{flags} --warm-from {}", second.address);
        assert_eq!(state(&Site::new().serve(&from)), before);
        let mut moved = Site::new().serve(&format!("{from} --take-over"));
        assert_eq!((state(&moved), state(&second)), (before.clone(), before.clone()));
        moved.kill();
        assert_eq!(state(&moved.site.serve(&flags)), before);
    }
}

#[test]
fn a_server_with_none_has_no_folder_for_them_and_one_without_files_can_have_them() {
    let site = Site::new();
    let mut server = site.serve("");
    server.fill("a");
    server.stop();
    assert_eq!(site.files(), ["snapshot-0000000001.wcs"]);

    let server = Site::new().serve("--no-persistence --cache pages");
    server.run("cache create jobs").ok();
    server.run("put a 1 --cache jobs").ok();
    assert!(!server.site.path("snapshots").exists());
}

#[tokio::test]
async fn nothing_that_is_done_to_one_touches_another() {
    let server = Site::new().serve("--cache jobs,max-capacity=100 --cache sessions");
    let [jobs, sessions] = ["jobs", "sessions"].map(|it| client_of(&server.address, it));
    let entries = |count| (0..count).map(|key: u32| (key.to_string(), "1"));
    sessions.put_many(entries(2000), PutOptions::default().tags(["t"])).await.unwrap();
    let (before, mut watch) =
        (sessions.keys("").await.unwrap(), sessions.watch("", false).await.unwrap());
    jobs.put_many(entries(20_000), PutOptions::default().tags(["t"])).await.unwrap();
    let commands =
        ["get 19999", "save", "invalidate t", "restore --yes", "resize --max-capacity 1", "clear"];
    commands.iter().for_each(|command| _ = server.run(&format!("{command} --cache jobs")).ok());
    assert_eq!(sessions.keys("").await.unwrap(), before);
    let stats = sessions.stats().await.unwrap();
    assert_eq!((stats.hits, stats.writes, stats.evictions), (0, 2000, 0));
    assert_eq!(server.run("snapshots --json --cache sessions").json()["snapshots"], json!([]));
    sessions.remove("7").await.unwrap();
    assert!(format!("{:?}", watch.next().await).contains("key: \"7\""));
}

#[tokio::test]
async fn deleting_one_ends_its_streams_and_its_name_starts_afresh() {
    let server = Site::new().serve("--cache pages --journal write");
    let pages = client_of(&server.address, "pages");
    pages.put("a", "1").await.unwrap();
    let mut watch = pages.watch("", false).await.unwrap();
    server.run("cache delete default --yes").fails(2, "cannot be deleted");
    assert_eq!(server.run("cache delete pages --yes --json").json()["removed"], 1);
    assert!(matches!(watch.next().await, Err(Error::Rejected { code: 5, .. })));
    assert!(matches!(pages.get("a").await, Err(Error::Rejected { code: 5, .. })));
    server.run("cache create pages").ok();
    assert_eq!(pages.get("a").await.unwrap(), None);
}

#[tokio::test]
async fn bad_names_and_settings_are_refused() {
    let server = Site::new().serve("--cache pages");
    let named = |name: &str| CreateCacheRequest { name: name.into(), ..Default::default() };
    for (request, code, cause) in [
        (named("../up"), Code::InvalidArgument, "lowercase"),
        (named(""), Code::InvalidArgument, "lowercase"),
        (named("pages"), Code::AlreadyExists, "pages"),
        (named("default"), Code::AlreadyExists, "default"),
        (
            CreateCacheRequest { max_bytes: Some(0), ..named("a") },
            Code::InvalidArgument,
            "max_bytes",
        ),
        (
            CreateCacheRequest { policy: "lfu".into(), ..named("a") },
            Code::InvalidArgument,
            "policy",
        ),
    ] {
        assert_refused(server.admin().create_cache(request).await, code, &[cause]);
    }
    for (flags, cause) in [
        ("--cache Pages", "lowercase"),
        ("--cache a,ttl=1h", "default-ttl"),
        ("--cache a --cache a", "twice"),
        ("--cache default", "default"),
    ] {
        let log = Site::new().refusal(flags);
        assert!(log.contains(cause), "{flags}: {log}");
    }
}

#[test]
fn they_outlive_the_deletion_of_the_directory() {
    for writes in [false, true] {
        let mut server = Site::new().serve("--cache pages --journal fsync");
        server.run("put a 1 --cache pages").ok();
        server.paused(|| std::fs::remove_dir_all(server.site.path("snapshots")).unwrap());
        if writes {
            server.run("put a 1 --cache pages").ok();
        }
        server.stop();
        assert_eq!(server.site.serve("").run("get a --cache pages").ok(), "1");
    }
}

#[test]
fn a_delete_leaves_another_servers_files_alone() {
    let site = Site::new();
    let mut other = site.serve("--cache pages --snapshot-dir other");
    other.fill("a");
    other.stop();
    let server = site.serve("--cache pages");
    let rename = |(from, to)| std::fs::rename(site.path(from), site.path(to)).unwrap();
    server.paused(|| [("snapshots", "own"), ("other", "snapshots")].into_iter().for_each(rename));
    server.run("cache delete pages").fails(4, "deleted or replaced");
    assert!(site.path("snapshots/caches/pages").exists());
}

#[test]
fn a_folder_that_the_server_does_not_know_never_brings_old_values_back() {
    for takes_over in [false, true] {
        let site = Site::new();
        let mut other = site.serve("--cache pages --snapshot-dir other");
        other.run("put a old --cache pages").ok();
        other.stop();
        let mut server = site.serve("");
        std::fs::rename(site.path("other/caches"), site.path("snapshots/caches")).unwrap();
        if takes_over {
            server = site.serve(&format!("--take-over --listen {}", server.address));
        } else {
            server.run("cache create pages").ok();
        }
        server.logged("set aside a folder");
        server.stop();
        site.serve("--cache pages").run("get a --cache pages").fails(1, "not in the cache");
        assert!(site.path("snapshots/caches/.set-aside-pages/settings").exists());
    }
}

#[test]
fn a_warm_start_that_was_cut_short_begins_again() {
    let source = Site::new().serve("--cache pages");
    source.run("put a old --cache pages").ok();
    let (site, flags) = (Site::new(), format!("--warm-from {}", source.address));
    site.serve(&flags).kill();
    // As it was before its last step, which saves the default cache.
    site.files().iter().for_each(|it| _ = std::fs::remove_file(site.path("snapshots").join(it)));
    site.write("snapshots/caches/.warming", "");
    source.run("put a new --cache pages").ok();
    assert_eq!(site.serve(&flags).run("get a --cache pages").ok(), "new");
    assert!(!site.path("snapshots/caches/.warming").exists());
}

#[cfg(target_os = "linux")]
mod memory {
    use super::*;
    use crate::filling::{MIB, Writer, assert_peak_under, memory};
    use crate::harness::eventually;
    use crate::proto::ExportSnapshotRequest;

    #[tokio::test]
    async fn there_can_be_256_and_an_idle_one_costs_no_thread_and_under_a_megabyte() {
        let mut server = Site::new().serve("--journal write");
        let journal_threads = |it: &Server| {
            let threads = std::fs::read_dir(format!("/proc/{}/task", it.pid())).unwrap().flatten();
            let names =
                threads.filter_map(|it| std::fs::read_to_string(it.path().join("comm")).ok());
            let names: Vec<_> = names.collect();
            (names.iter().filter(|name| name.starts_with("warmcache-jour")).count(), names.len())
        };
        let resident = memory(&server, "VmRSS");
        server.fill("a");
        let named = |it: u32| CreateCacheRequest { name: it.to_string(), ..Default::default() };
        for number in 0..256 {
            server.admin().create_cache(named(number)).await.unwrap();
            client_of(&server.address, &number.to_string()).put("a", "1").await.unwrap();
        }
        let refused = server.admin().create_cache(named(256)).await;
        assert_refused(refused, Code::ResourceExhausted, &["256"]);
        // The pool for the timers' work keeps some dozens alive, however many caches there are.
        let own = std::thread::available_parallelism().unwrap().get();
        let is_idle = |(journals, all)| journals == 0 && all < own + 64;
        eventually("the threads to end", async || is_idle(journal_threads(&server))).await;
        assert!(memory(&server, "VmRSS") < resident + 256_000_000);
        server.kill();
        let caches = server.site.serve("--journal write").run("cache list --json").json();
        assert_eq!(
            caches["caches"].as_array().unwrap().iter().filter(|it| it["size"] == 1).count(),
            257
        );
    }

    #[tokio::test]
    async fn a_long_journal_of_one_costs_another_no_entry_at_a_start() {
        let flags = "--memory-limit 128MiB --journal write --cache a --cache b";
        let mut server = Site::new().serve(flags);
        let [a, b] = ["a", "b"].map(|it| client_of(&server.address, it));
        for key in 0..50 {
            a.put(key.to_string(), vec![0; 1_000_000]).await.unwrap();
        }
        server.run("save --cache a").ok();
        for _ in 0..60 {
            b.put("key", vec![0; 1_000_000]).await.unwrap();
        }
        let before = state(&server);
        server.kill();
        assert_eq!(state(&server.site.serve(flags)), before);
    }

    #[tokio::test]
    async fn unread_listings_of_one_do_not_hold_up_anothers() {
        let server = Site::new().serve("--memory-limit 64MiB --cache pages");
        Writer::new(&server, 1).write(100_000, 15 * MIB).await;
        let mut unread = Vec::new();
        for _ in 0..3 {
            unread.push(server.admin().export_snapshot(ExportSnapshotRequest {}).await.unwrap());
            unread.last_mut().unwrap().get_mut().message().await.unwrap();
        }
        assert_eq!(server.run("keys --cache pages").ok(), "");
    }

    #[tokio::test(flavor = "multi_thread")]
    async fn under_a_memory_limit_they_shrink_in_proportion_to_their_limits() {
        let caches =
            "--cache small,max-bytes=2MiB --cache a,max-bytes=300MiB --cache b,max-bytes=900MiB";
        let flags = format!("--memory-limit 200MiB --snapshot-interval 0 {caches}");
        let mut server = Site::new().serve(&flags);
        let value = bytes::Bytes::from(vec![0; 10_000]);
        for (cache, megabytes) in [("small", 1), ("a", 150), ("b", 200)] {
            let client = client_of(&server.address, cache);
            for batch in 0..megabytes {
                let entries = (0..100).map(|key| (format!("{batch}/{key}"), value.clone()));
                client.put_many(entries, PutOptions::default()).await.unwrap();
            }
        }
        let check = |server: &Server| {
            let size =
                |it| server.run(&format!("stats --json --cache {it}")).json()["size"].as_f64();
            let [small, a, b] = ["small", "a", "b"].map(|it| size(it).unwrap());
            assert!(small == 100.0 && (2.5..3.5).contains(&(b / a)), "{small}, {a} and {b}");
            assert!(a + b > 10_000.0, "{a} and {b}");
        };
        check(&server);
        assert_peak_under(&server, 200 * MIB);
        server.stop();
        let server = server.site.serve(&flags);
        check(&server);
        assert_peak_under(&server, 200 * MIB);
    }
}
