//! What a node shows of itself: statistics, hot keys, and a watch across a restart.

use std::io::{BufRead, BufReader};
use std::process::Stdio;

use serde_json::{Value, json};
use warmcache::client::Client;

use crate::harness::{Site, assert_refused, eventually};
use crate::proto::GetHotKeysRequest;

#[tokio::test]
async fn stats_tell_how_full_it_is_and_which_limit_evicts() {
    for journal in ["off", "write"] {
        let server =
            Site::new().serve(&format!("--max-bytes 8GiB --max-capacity 4 --journal {journal}"));
        assert_eq!(server.stats()["oldest_entry_age_seconds"], Value::Null);
        server.fill("a b c");
        server.run("remove c").ok();
        server.run("get a").ok();
        let stats = server.stats();
        assert_eq!([&stats["writes"], &stats["requests"]], [4, 1]);
        assert_eq!(
            [&stats["fullness"], &stats["nearest_limit"]],
            [&json!(0.5), &json!("max_capacity")]
        );
        assert_eq!(
            [&stats["version"], &stats["journal"]["mode"]],
            [env!("CARGO_PKG_VERSION"), journal]
        );
        assert!(stats["connections"].as_u64() >= Some(1) && stats["problems"] == json!([]));
        assert!(stats["resident_bytes"].as_u64() > Some(1 << 20) || !cfg!(target_os = "linux"));
        assert!(server.run("stats").ok().contains("50.0% of max_capacity"));

        server.fill("c d e");
        assert!(server.logged("--max-capacity is evicting").contains("of the 8.0 GiB"));
        let age = || server.stats()["oldest_entry_age_seconds"].as_u64().unwrap();
        eventually("the oldest entry ages", async || age() >= 1).await;
    }
}

#[tokio::test]
async fn hot_keys_are_found_and_only_the_admin_token_gets_them() {
    let site = Site::new();
    let server = site.serve("");
    let client = Client::connect(&server.address).await.unwrap();
    let key =
        |number: u32| if number.is_multiple_of(2) { "hot".into() } else { number.to_string() };
    client.get_many((0..400).map(key)).await.unwrap();
    let hot =
        server.admin().get_hot_keys(GetHotKeysRequest { limit: 2 }).await.unwrap().into_inner();
    assert_eq!((hot.keys.len(), &hot.keys[0].key[..]), (2, "hot"));
    assert!((hot.keys[0].share() - 0.5).abs() < 0.05 && hot.sampled_requests() == 400, "{hot:?}");

    let site = Site::new();
    site.write("data", "d");
    site.write("admin", "a");
    let guarded = site.serve("--token-file data --admin-token-file admin");
    let ask = async |token| {
        let mut request = tonic::Request::new(GetHotKeysRequest::default());
        request.metadata_mut().insert("authorization", format!("Bearer {token}").parse().unwrap());
        guarded.admin().get_hot_keys(request).await
    };
    assert_refused(ask("d").await, tonic::Code::PermissionDenied, &["admin"]);
    ask("a").await.unwrap();
}

#[test]
fn watch_gives_times_and_marks_the_gap_of_a_restart() {
    let site = Site::new();
    let serve = || {
        let server = site.launch("--listen unix:socket");
        server.logged("serving");
        server
    };
    let watch = |flags: &str| {
        let mut command = site.command(&format!("watch --addr unix:socket {flags}"));
        let mut watch = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        let mut notices = BufReader::new(watch.stderr.take().unwrap()).lines().map(Result::unwrap);
        assert!(notices.next().unwrap().starts_with("watching"));
        (BufReader::new(watch.stdout.take().unwrap()).lines().map(Result::unwrap), notices, watch)
    };
    let mut server = serve();
    let (mut lines, _notices, mut patient) = watch("--times");
    let (_lines, mut notices, mut impatient) = watch("--no-reconnect");
    let mut next = || {
        let line = lines.next().unwrap();
        let (time, rest) = line.split_once('\t').unwrap();
        assert!(time.starts_with("20") && time.ends_with('Z') && !rest.contains("TLS"), "{line}");
        rest.to_owned()
    };
    for signal in ["KILL", "TERM"] {
        server.signal(signal);
        server.wait();
        assert!(next().starts_with("(gap begins"));
        server = serve();
        assert!(next().starts_with("(gap ends after"));
        ["put a 1", "remove a"]
            .iter()
            .for_each(|it| _ = site.run(&format!("{it} --addr unix:socket")).ok());
        assert_eq!(next(), "removed\ta");
    }
    patient.kill().unwrap();
    patient.wait().unwrap();
    assert_eq!(impatient.wait().unwrap().code(), Some(3));
    assert!(notices.next().unwrap().contains("lost the watch: the connection broke off"));
}
