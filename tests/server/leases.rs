//! Counters and leases over the wire, and on the command line.

use std::time::Duration;

use futures_util::future::join_all;
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use tokio::task::JoinHandle;
use tonic::Code;
use warmcache::client::{Client, GetOptions, LoadOptions, PutOptions};

use crate::harness::{PATIENCE, Server, Site, assert_refused, eventually, get, put};
use crate::proto::{self, GetRequest, GetResponse, condition::Kind};

/// Longer than any test may take.
const HOUR: Option<prost_types::Duration> = seconds(3600);

const fn seconds(seconds: i64) -> Option<prost_types::Duration> {
    Some(prost_types::Duration { seconds, nanos: 0 })
}

async fn lease(server: &Server, key: &str) -> u64 {
    let reply = server.cache().get(GetRequest { lease: HOUR, ..get(key) }).await.unwrap();
    reply.into_inner().lease_token
}

async fn fill(server: &Server, key: &str, token: u64) -> bool {
    let condition = Some(proto::Condition { kind: Some(Kind::LeaseToken(token)) });
    let request = proto::PutRequest { condition, ..put(key, "loaded") };
    server.cache().put(request).await.unwrap().into_inner().stored
}

/// Returns once the server has them all.
async fn waiters(server: &Server, key: &str, count: u64) -> Vec<JoinHandle<GetResponse>> {
    let misses = || server.stats()["misses"].as_u64().unwrap();
    let (before, cache) = (misses(), server.cache());
    let wait = |_| {
        let (mut cache, request) =
            (cache.clone(), GetRequest { lease: HOUR, wait: HOUR, ..get(key) });
        tokio::spawn(async move { cache.get(request).await.unwrap().into_inner() })
    };
    let waiters = (0..count).map(wait).collect();
    eventually("all wait", async || misses() == before + count).await;
    waiters
}

#[tokio::test(flavor = "multi_thread")]
async fn waiters_get_the_value_and_each_counts_once() {
    for mode in ["--journal off", "--journal fsync"] {
        let server = Site::new().serve(mode);
        let token = lease(&server, "k").await;
        let waiters = waiters(&server, "k", 50).await;
        assert_eq!(server.keys(), "");
        assert!(fill(&server, "k", token).await);
        assert!(join_all(waiters).await.into_iter().all(|reply| reply.unwrap().found));
        assert_eq!(server.stats()["requests"], 51);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn whatever_ends_a_lease_gives_one_to_a_waiter_and_declines_the_old_fill() {
    let server = Site::new().serve("--journal write");
    server.run("save").ok();
    for end in
        ["remove k", "clear --prefix k", "restore", "lease k TOKEN --release", "lease k TOKEN 1ms"]
    {
        let old = lease(&server, "k").await;
        let waiters = waiters(&server, "k", 2).await;
        server.run(&end.replace("TOKEN", &old.to_string()));
        let (first, _, others) = futures_util::future::select_all(waiters).await;
        assert!(!fill(&server, "k", old).await, "{end}");
        assert!(fill(&server, "k", first.unwrap().lease_token).await, "{end}");
        assert!(join_all(others).await.remove(0).unwrap().found, "{end}");
        server.run("remove k").ok();
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_waiter_that_has_left_is_not_given_the_lease() {
    let server = Site::new().serve("--metrics-listen 127.0.0.1:0");
    let token = lease(&server, "k").await;
    waiters(&server, "k", 1).await[0].abort();
    let cancelled = r#"rpc_requests_total{code="CANCELLED",method="Get"}"#;
    eventually("it has left", async || server.metric(cancelled) == 1.0).await;
    assert_eq!(server.metric("leases"), 1.0);
    server.run(&format!("lease k {token} --release")).ok();
    assert_ne!(lease(&server, "k").await, 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_take_over_fails_no_waiter_and_takes_no_old_token() {
    let site = Site::new();
    let mut old = site.serve("--drain-timeout 2s");
    let token = lease(&old, "k").await;
    let waiters = waiters(&old, "k", 3).await;
    let new = site.serve("--take-over");
    // Those that still wait are answered before the old process ends.
    let replies: Vec<_> = join_all(waiters).await.into_iter().map(Result::unwrap).collect();
    assert!(old.wait().success());
    assert_eq!(replies.iter().filter(|reply| reply.loading).count(), 2);
    assert!(!fill(&new, "k", token).await);
    assert!(fill(&new, "k", replies.iter().map(|reply| reply.lease_token).sum()).await);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_client_waits_even_when_the_server_has_no_stream_to_spare() {
    let server = Site::new().serve("--max-streams 1");
    let client = Client::connect(&server.address).await.unwrap();
    let (hour, ask) = (Duration::from_secs(3600), GetOptions::default());
    let token = client.get_with("k", ask.lease(hour)).await.unwrap().lease_token.unwrap();
    let short = client.get_with("k", ask.lease(hour).wait(Duration::from_millis(30))).await;
    assert!(short.unwrap().loading);
    let (waited, filled) = tokio::join!(
        biased;
        client.get_with("k", ask.lease(hour).wait(hour)),
        client.put_with("k", "v", PutOptions::default().if_lease(token))
    );
    assert!(filled.unwrap().stored && waited.unwrap().entry.is_some());
}

#[tokio::test(flavor = "multi_thread")]
async fn waiters_leave_streams_for_the_fill() {
    let server = Site::new().serve("--max-streams 6");
    let token = lease(&server, "k").await;
    let mut waiting = Vec::new();
    // One at a time, since `stats` takes a stream too.
    for _ in 0..2 {
        waiting.extend(waiters(&server, "k", 1).await);
    }
    let (cache, request) = (server.cache(), GetRequest { lease: HOUR, wait: HOUR, ..get("k") });
    let mut more: FuturesUnordered<_> =
        (0..4).map(|_| async { cache.clone().get(request.clone()).await }).collect();
    for _ in 0..3 {
        let refused = tokio::time::timeout(PATIENCE, more.next()).await.unwrap().unwrap();
        assert_refused(refused, Code::ResourceExhausted, &["--max-streams"]);
    }
    assert!(fill(&server, "k", token).await);
    assert!(join_all(waiting).await.into_iter().all(|reply| reply.unwrap().found));
}

#[tokio::test]
async fn a_lease_that_comes_for_a_cancelled_load_is_released() {
    let server = Site::new().serve("");
    let client = Client::connect(&server.address).await.unwrap();
    let hour = Duration::from_secs(3600);
    client.get("open").await.unwrap();
    let mut cancelled = Box::pin(client.look_up("k", LoadOptions::default().lease(hour)));
    assert!((&mut cancelled).now_or_never().is_none());
    // Its reply has come by now, since they come in order.
    client.get("later").await.unwrap();
    drop(cancelled);
    let next = client.get_with("k", GetOptions::default().lease(hour).wait(PATIENCE)).await;
    assert!(next.unwrap().lease_token.is_some());
}

#[tokio::test]
async fn bad_requests_name_their_field() {
    let server = Site::new().serve("");
    let mut cache = server.cache();
    for (request, field) in [
        (GetRequest { lease: seconds(0), ..get("k") }, "lease:"),
        (GetRequest { extend_ttl: seconds(-1), ..get("k") }, "extend_ttl:"),
        (GetRequest { lease: HOUR, wait: seconds(-1), ..get("k") }, "wait:"),
        (GetRequest { wait: HOUR, ..get("k") }, "wait:"),
        (GetRequest { refresh_before: HOUR, ..get("k") }, "refresh_before:"),
        (GetRequest { lease: HOUR, peek: true, ..get("k") }, "peek:"),
        (GetRequest { lease: HOUR, ..get("") }, "key:"),
    ] {
        assert_refused(cache.get(request).await, Code::InvalidArgument, &[field]);
    }
    let renew = proto::RenewLeaseRequest { key: "k".into(), lease_token: 1, lease: None };
    assert_refused(cache.renew_lease(renew).await, Code::InvalidArgument, &["lease:"]);
    let release = proto::ReleaseLeaseRequest { key: "k".into(), lease_token: 0 };
    assert_refused(cache.release_lease(release).await, Code::InvalidArgument, &["lease_token:"]);
    let longest = seconds(i64::MAX);
    let request = GetRequest {
        lease: longest,
        wait: longest,
        refresh_before: longest,
        extend_ttl: longest,
        ..get("k")
    };
    assert_ne!(cache.get(request).await.unwrap().into_inner().lease_token, 0);
}

#[test]
fn counters_on_the_command_line_survive_a_kill() {
    let site = Site::new();
    let mut server = site.serve("--journal write");
    assert_eq!(server.run("incr n --ttl 1h").ok(), "1\n");
    assert_eq!(server.run("incr n -5 --ttl 9h").ok(), "-4\n");
    server.run("incr n -9223372036854775808").fails(4, "would overflow");
    server.run("put text abc --ttl 2h").ok();
    server.run("incr text").fails(4, "64-bit integer");
    server.run("put text def --keep-ttl").ok();
    server.kill();
    let server = site.serve("--journal write");
    let hours = |json: serde_json::Value| (json["ttl_seconds"].as_f64().unwrap() / 3600.0).round();
    assert_eq!(server.run("get n").ok(), "-4");
    assert_eq!(hours(server.run("incr n 0 --json").json()), 1.0);
    assert_eq!(hours(server.run("get text --json").json()), 2.0);
    assert_eq!(hours(server.run("get text --extend-ttl 5h --json").json()), 5.0);
}

#[test]
fn leases_on_the_command_line() {
    let server = Site::new().serve("");
    let granted = server.run("get k --lease 1h");
    let token = String::from_utf8(granted.stdout.clone()).unwrap();
    granted.fails(1, "--if-lease");
    let second = server.run("get k --lease 1h --wait 1ms");
    assert!(second.stdout.is_empty());
    second.fails(1, "another caller is loading");
    server.run(&format!("lease k {token} 2h")).ok();
    server.run(&format!("put k v --ttl 1h --if-lease {token}")).ok();
    server.run(&format!("put k w --if-lease {token}")).fails(1, "not stored");
    server.run(&format!("lease k {token} --release")).fails(1, "no longer stands");
    assert_eq!(server.run("get k --lease 1h").ok(), "v");
    let refresh = server.run("get k --lease 1h --refresh-before 2h --json").json();
    assert!(refresh["text"] == "v" && refresh["lease_token"].is_string());
}
