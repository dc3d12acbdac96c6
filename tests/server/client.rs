//! The Rust client.

use std::time::Duration;

use futures_util::future::join_all;
use serde::{Deserialize, Serialize};
use tempfile::NamedTempFile;
use tracing::subscriber::DefaultGuard;
use tracing_subscriber::fmt::format::FmtSpan;
use warmcache::client::{Client, DEFAULT_SLOTS, Error, LoadOptions, PutOptions, Value, slot};

use crate::harness::{PATIENCE, Site, eventually};

#[tokio::test]
async fn values_conditions_and_errors() {
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct User {
        name: String,
    }
    let server = Site::new().serve("");
    let client = Client::connect(&server.address).await.unwrap();
    let user = User { name: "first".into() };
    client.put("user", Value::json(&user).unwrap()).await.unwrap();
    client.put("nobody", Value::NULL).await.unwrap();
    assert_eq!(client.get_json("user").await, Ok(Some(user)));
    assert_eq!(client.get_json::<Option<User>>("nobody").await, Ok(Some(None)));
    assert_eq!(client.get_json::<User>("missing").await, Ok(None));
    assert!(matches!(client.get_json::<u32>("user").await, Err(Error::Serde(_))));

    let outcome = client
        .put_with("nobody", "1", PutOptions::default().if_absent().return_previous())
        .await
        .unwrap();
    assert!(!outcome.stored && outcome.previous.unwrap().value.is_null());
    assert!(
        client.put_with("nobody", "1", PutOptions::default().if_present()).await.unwrap().replaced
    );
    assert!(
        client.put_with("nobody", "2", PutOptions::default().if_equal("1")).await.unwrap().stored
    );
    assert_eq!(client.remove_if_equal("nobody", "1").await, Ok(false));
    assert_eq!(client.peek("nobody").await.unwrap().unwrap().value.text(), Some("2"));
    assert_eq!(client.remove("nobody").await, Ok(true));
    assert!(matches!(client.get("").await, Err(Error::Rejected { code: 3, .. })));
    assert!(matches!(Client::connect("ftp://127.0.0.1").await, Err(Error::Config(_))));
}

#[tokio::test(flavor = "multi_thread")]
async fn concurrent_callers_share_one_pipeline_and_get_their_own_replies() {
    let server = Site::new().serve("--max-streams 1");
    let client = Client::connect(&server.address).await.unwrap();
    let caller = |id: u32| {
        let client = client.clone();
        tokio::spawn(async move {
            for round in 0..50 {
                client.put(id.to_string(), (id + round).to_string()).await.unwrap();
                assert_eq!(client.get_json(id.to_string()).await, Ok(Some(id + round)));
            }
        })
    };
    assert!(join_all((0..200).map(caller)).await.iter().all(Result::is_ok));
}

#[tokio::test]
async fn batches_are_split_by_slot_and_size_and_come_back_in_order() {
    let server = Site::new().serve("--require-slot");
    let unaware = Client::connect(&server.address).await.unwrap();
    assert!(matches!(unaware.put("a", "1").await, Err(Error::Rejected { code: 9, .. })));
    let plain = Site::new().serve("");
    for builder in
        [Client::builder(&server.address).slots(DEFAULT_SLOTS), Client::builder(&plain.address)]
    {
        let client = builder.timeout(PATIENCE).connect().await.unwrap();
        let keys = |count| (0..count).map(|key: u32| key.to_string());
        let outcomes = client
            .put_many(keys(12_000).map(|key| (key.clone(), key)), PutOptions::default())
            .await;
        assert!(outcomes.unwrap().iter().all(|outcome| outcome.stored));
        let found = client.get_many(keys(12_001)).await.unwrap();
        let texts =
            found.iter().map(|entry| entry.as_ref().map(|it| it.value.text().unwrap().to_owned()));
        assert!(texts.eq(keys(12_000).map(Some).chain([None])));
        assert_eq!(client.get_json("77").await, Ok(Some(77)));
        assert_eq!(client.remove_many(keys(13_000)).await, Ok(12_000));
    }
}

#[test]
fn the_documented_slots_are_right() {
    let rows =
        include_str!("../../docs/nodes.md").lines().filter_map(|line| line.strip_prefix("| `\""));
    let mut checked = 0;
    for row in rows {
        let (key, rest) = row.split_once("\"` |").unwrap();
        assert_eq!(slot(key, DEFAULT_SLOTS).to_string(), rest.split('|').nth(1).unwrap().trim());
        checked += 1;
    }
    assert!(checked >= 4);
}

#[tokio::test(flavor = "multi_thread")]
async fn calls_wait_out_a_restart() {
    let site = Site::new();
    let mut server = site.serve("");
    let client = Client::builder(&server.address).timeout(PATIENCE).connect().await.unwrap();
    client.put("before", "1").await.unwrap();
    server.stop();

    let hurried = client.with_timeout(Duration::from_millis(100));
    assert!(matches!(hurried.get("before").await, Err(Error::Unavailable(_))));
    assert!(matches!(hurried.put("gave up", "1").await, Err(Error::Unavailable(_))));
    assert!(matches!(hurried.remove_many(["before"]).await, Err(Error::Unavailable(_))));
    let flags = format!("--listen {}", server.address);
    let restart = tokio::task::spawn_blocking(move || site.serve(&flags));
    let (read, write, ttl) = tokio::join!(
        client.contains("before"),
        client.put("after", "1"),
        client.set_ttl("before", None)
    );
    assert_eq!((read, write, ttl), (Ok(true), Ok(()), Ok(true)));
    assert_eq!(restart.await.unwrap().keys(), "after before");
}

/// What this thread traces goes to the file, until the guard is dropped.
fn trace_to_file() -> (NamedTempFile, DefaultGuard) {
    let log = NamedTempFile::new().unwrap();
    let subscriber = tracing_subscriber::fmt()
        .with_env_filter("warmcache=info")
        .with_span_events(FmtSpan::CLOSE)
        .with_ansi(false)
        .with_writer(log.reopen().unwrap());
    (log, tracing::subscriber::set_default(subscriber.finish()))
}

#[tokio::test]
async fn a_lease_that_ran_out_while_the_runtime_was_blocked_is_warned_of() {
    let (server, (log, _guard)) = (Site::new().serve(""), trace_to_file());
    let client = Client::builder(&server.address).timeout(PATIENCE).connect().await.unwrap();
    let invalidates = || async { client.remove("a").await.map(|_| "stale") };
    client.get_or_load("a", LoadOptions::default().lease(PATIENCE), invalidates).await.unwrap();
    let lease = Duration::from_millis(50);
    let blocks = || async {
        std::thread::sleep(2 * lease);
        Ok::<_, Error>("late")
    };
    client.get_or_load("a", LoadOptions::default().lease(lease), blocks).await.unwrap();

    let log = std::fs::read_to_string(log.path()).unwrap();
    assert_eq!((log.lines().count(), server.keys()), (1, "".into()), "{log}");
    assert!(log.contains("its lease of 50ms ran out"), "{log}");
}

#[tokio::test]
async fn spans_have_opentelemetrys_names_and_no_key() {
    let (server, (log, _guard)) = (Site::new().serve(""), trace_to_file());
    let builder = Client::builder(&server.address).timeout(PATIENCE);
    builder.clone().connect().await.unwrap().get("no span").await.unwrap();
    let client = builder.spans().connect().await.unwrap();
    client.get("secret").await.unwrap();
    client.put("", "1").await.unwrap_err();

    let log = std::fs::read_to_string(log.path()).unwrap();
    let [get, put] = log.lines().collect::<Vec<_>>()[..] else { panic!("{log}") };
    for field in [r#"otel.name="get""#, r#"db.system.name="warmcache""#, "warmcache.misses=1"] {
        assert!(get.contains(field), "{get}");
    }
    assert!(put.contains(r#"otel.status_code="ERROR" error.type="Rejected""#), "{put}");
    assert!(!log.contains("secret"));
}

#[tokio::test(flavor = "multi_thread")]
async fn time_outs_on_a_silent_stream_open_another_and_cost_no_patient_caller_its_answer() {
    let server = Site::new().serve("--metrics-listen 127.0.0.1:0");
    let client = Client::builder(&server.address).timeout(PATIENCE).connect().await.unwrap();
    client.put("warm-up", "1").await.unwrap();
    server.suspend();
    let hurried = client.with_timeout(Duration::from_millis(200));
    let time_outs = async {
        // A write is held back until its stream has opened, which the first had.
        let is_held_back =
            async || matches!(hurried.put("a", "1").await, Err(Error::Unavailable(_)));
        eventually("there is a new stream", is_held_back).await;
        server.signal("CONT");
    };
    let patient = async {
        let times_out = async || matches!(hurried.get("a").await, Err(Error::Unavailable(_)));
        eventually("it has stopped", times_out).await;
        client.put("patient", "1").await
    };
    assert_eq!(tokio::join!(patient, time_outs).0, Ok(()));
    assert!(client.contains("patient").await.unwrap());
    let streams = async || server.metric(r#"limit_used{limit="streams"}"#) == 1.0;
    eventually("the old stream has ended", streams).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn unread_watches_of_small_or_large_events_harm_nothing() {
    for (puts, value_len) in [(5000, 1), (40, 100_000)] {
        let server = Site::new().serve("");
        let client = Client::connect(&server.address).await.unwrap();
        let watches = join_all((0..60).map(|_| client.watch("", true))).await;
        // One at a time, so that each event is a frame of its own.
        for _ in 0..puts {
            client.put("a", vec![0; value_len]).await.unwrap();
        }
        for watch in watches {
            let mut watch = watch.unwrap();
            for _ in 1..puts {
                watch.next().await.unwrap();
            }
        }
    }
}
