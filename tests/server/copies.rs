//! Copying a live cache: `--warm-from`, `backup` and restoring from a file.

use std::fs;

use futures_util::{StreamExt, future::select, stream};
use tokio::io::AsyncReadExt;
use tokio::net::{TcpListener, TcpStream};

use crate::access::issue;
use crate::harness::{Site, assert_refused};
use crate::proto::ImportSnapshotRequest;
use crate::streams::fill_40_mb;

#[test]
fn a_new_node_warms_in_order_over_mutual_tls_with_a_token() {
    let site = Site::new();
    issue(&site, "node");
    site.write("admin", "secret");
    site.write("wrong", "guess");
    let secure = "--tls-cert node.pem --tls-key node.key --tls-client-ca node-ca.pem --admin-token-file admin";
    let caller = "--tls-cert node.pem --tls-key node.key --tls-ca node-ca.pem --token-file admin";
    let old = site.serve(secure);
    for command in ["put a 1 --ttl 1h", "put b 2", "put c --null", "get a", "resize 50"] {
        old.run(&format!("{command} {caller}")).ok();
    }
    let flags = format!("{secure} --snapshot-dir new --journal write");
    let warm = format!("{flags} --warm-from {} --warm-from-ca node-ca.pem", old.address);
    assert!(
        site.refusal(&format!("{warm} --warm-from-token-file wrong"))
            .contains("token is not valid")
    );
    // The second start follows a kill, and has only the journal to go on.
    for flags in [warm, flags] {
        let new = site.serve(&flags);
        assert_eq!(new.run(&format!("keys {caller}")).ok(), "a\nc\nb\n");
        assert_eq!(new.run(&format!("stats --json {caller}")).json()["max_capacity"], 50);
        assert!(
            new.run(&format!("get a --peek --json {caller}")).json()["ttl_seconds"]
                .as_f64()
                .unwrap()
                > 3000.0
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_broken_transfer_loads_and_writes_nothing() {
    let old = Site::new().serve("");
    fill_40_mb(&old).await;
    let relay = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let (address, source) = (relay.local_addr().unwrap(), old.address.clone());
    tokio::spawn(async move {
        while let Ok((mut near, _)) = relay.accept().await {
            let mut far = TcpStream::connect(&source).await.unwrap();
            let ((mut asks, mut answers), (replies, mut requests)) = (near.split(), far.split());
            let mut first_part = replies.take(5 << 20);
            tokio::select! {
                _ = tokio::io::copy(&mut asks, &mut requests) => {}
                _ = tokio::io::copy(&mut first_part, &mut answers) => {}
            }
        }
    });
    let site = Site::new();
    let log = site.refusal(&format!("--journal write --warm-from {address}"));
    assert!(log.contains("cannot warm from") && !log.contains(" serving"), "{log}");
    assert_eq!(site.serve("").keys(), "");
    site.run(&format!("backup copy.wcs --addr {address}")).fails(3, "broke off");
    assert!(!site.path("copy.wcs").exists());
}

#[test]
fn a_backup_starts_another_server_and_loads_in_the_library() {
    let old = Site::new().serve("");
    old.fill("a b c");
    assert_eq!(old.run("backup copy.wcs --json").json()["entries"], 3);
    let cache =
        warmcache::Cache::<String, Option<Vec<u8>>>::load(old.site.path("copy.wcs")).unwrap();
    assert_eq!(cache.get("a"), Some(Some(b"a-value".to_vec())));
    let site = Site::new();
    fs::create_dir(site.path("snapshots")).unwrap();
    cache.save(site.path("snapshots/snapshot-1.wcs")).unwrap();
    assert_eq!(site.serve("").keys(), "a c b");
}

#[test]
fn a_restart_with_the_flag_still_set_keeps_the_nodes_own_data() {
    let old = Site::new().serve("");
    old.fill("a");
    let (site, warm) = (Site::new(), format!("--warm-from {}", old.address));
    drop(site.serve(&warm));
    old.fill("later");
    site.serve(&format!("{warm} --journal write")).run("put a new").ok();
    drop(old);
    let restarted = site.serve(&warm);
    restarted.logged("--warm-from is ignored");
    assert_eq!((restarted.keys(), restarted.run("get a").ok()), ("a".into(), "new".into()));
}

#[test]
fn a_directory_whose_data_is_too_old_or_damaged_is_not_warmed_again() {
    let old = Site::new().serve("");
    old.fill("k");
    for mode in ["off", "write", "fsync"] {
        let (site, warm) = (Site::new(), format!("--journal {mode} --warm-from {}", old.address));
        let mut server = site.serve(&warm);
        server.run("put k new").ok();
        server.stop();
        for _ in 0..2 {
            assert_eq!(site.serve(&format!("{warm} --max-snapshot-age 1ms")).keys(), "");
        }
        site.files().iter().for_each(|name| site.write(&format!("snapshots/{name}"), "damaged"));
        for _ in 0..2 {
            assert_eq!(site.serve(&warm).keys(), "");
        }
    }
}

#[test]
fn the_policy_that_a_warm_brought_survives_a_crash() {
    let old = Site::new().serve("--policy tinylfu");
    old.fill("a b");
    for mode in ["off", "write", "fsync"] {
        let site = Site::new();
        drop(site.serve(&format!("--journal {mode} --warm-from {}", old.address)));
        let server = site.serve("");
        assert_eq!((server.keys(), &server.stats()["policy"]), ("b a".into(), &"tinylfu".into()));
    }
}

#[tokio::test]
async fn restore_takes_a_whole_file_or_changes_nothing() {
    let site = Site::new();
    site.write("admin", "secret");
    let old = site.serve("--snapshot-dir old");
    fill_40_mb(&old).await;
    old.run("backup copy.wcs").ok();
    let server = site.serve("--journal write --admin-token-file admin");
    let run = |command: &str| server.run(&format!("{command} --token-file admin"));
    run("put kept 1").ok();

    let whole = fs::read(site.path("copy.wcs")).unwrap();
    site.write("cut.wcs", &whole[..whole.len() - 1]);
    site.write("text.wcs", "not a snapshot");
    run("restore cut.wcs").fails(5, "cut short");
    run("restore text.wcs").fails(5, "text.wcs");
    run("restore ./missing.wcs").fails(5, "missing.wcs");
    server.run("restore copy.wcs").fails(4, "Unauthenticated");
    assert_eq!(run("keys").ok(), "kept\n");

    assert_eq!(run("restore copy.wcs --json").json()["entries"], 4000);
    run("put later 1").ok();
    drop(server);
    assert_eq!(site.serve("").keys(), format!("later {}", old.keys()));
}

#[tokio::test]
async fn an_import_in_progress_holds_up_no_save_and_ends_with_its_token() {
    let site = Site::new();
    site.write("admin", "old");
    let server = site.serve("--admin-token-file admin");
    let run = |command: &str| server.run(&format!("{command} --token-file admin"));
    run("backup empty.wcs").ok();
    run("put kept 1").ok();

    let never_ending_import = || {
        let chunk = fs::read(site.path("empty.wcs")).unwrap().into();
        let chunks = stream::iter([ImportSnapshotRequest { chunk }]).chain(stream::pending());
        let (mut admin, mut request) = (server.admin(), tonic::Request::new(chunks));
        request.metadata_mut().insert("authorization", "Bearer old".parse().unwrap());
        tokio::spawn(async move { admin.import_snapshot(request).await })
    };
    let (second, import) =
        select(never_ending_import(), never_ending_import()).await.factor_first();
    assert_refused(second.unwrap(), tonic::Code::ResourceExhausted, &["under way"]);
    run("save").ok();

    site.write("admin", "new");
    server.signal("HUP");
    assert_refused(import.await.unwrap(), tonic::Code::Unavailable, &["credentials"]);
    assert_eq!(run("keys").ok(), "kept\n");
}
