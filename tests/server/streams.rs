//! Listings and Watch.

use futures_util::TryStreamExt;
use prost::Message;
use tonic::Code;
use warmcache::RemovalCause;
use warmcache::client::{Client, Event, PutOptions};

use crate::harness::{Server, Site, assert_refused, get, put};
use crate::proto;

/// Far more than HTTP/2 buffers, so that a listing of it waits for its reader.
pub async fn fill_40_mb(server: &Server) {
    let entries = (0..4000).map(|key| (format!("{}:{key}", key % 2), vec![0; 10_000]));
    let client = Client::connect(&server.address).await.unwrap();
    client.put_many(entries, PutOptions::default()).await.unwrap();
}

#[tokio::test]
async fn listings_are_in_order_filtered_limited_and_in_small_messages() {
    let server = Site::new().serve("");
    fill_40_mb(&server).await;
    let request =
        proto::ListEntriesRequest { prefix: "1:".into(), limit: 1500, ..Default::default() };
    let chunks: Vec<_> = server
        .admin()
        .list_entries(request)
        .await
        .unwrap()
        .into_inner()
        .try_collect()
        .await
        .unwrap();
    assert!(chunks.iter().all(|chunk| chunk.encoded_len() <= 1 << 20));
    let keys: Vec<_> =
        chunks.into_iter().flat_map(|chunk| chunk.entries).map(|entry| entry.key).collect();
    let expected: Vec<_> =
        (0..4000).rev().step_by(2).take(1500).map(|key| format!("1:{key}")).collect();
    assert_eq!(keys, expected);
    assert_eq!(server.run("keys --prefix 0: --limit 2").ok(), "0:3998\n0:3996\n");
    assert_eq!(server.run("clear --prefix 0: --json").json()["removed"], 2000);
}

#[tokio::test]
async fn fail_fast_aborts_on_a_change_and_not_on_a_get() {
    let server = Site::new().serve("");
    fill_40_mb(&server).await;
    for (fail_fast, write) in [(true, false), (false, true), (true, true)] {
        let request = proto::ListEntriesRequest { fail_fast, ..Default::default() };
        let mut chunks = server.admin().list_entries(request).await.unwrap().into_inner();
        let first = chunks.message().await.unwrap().unwrap().entries.len();
        server.cache().get(get("0:0")).await.unwrap();
        if write {
            server.cache().put(put("0:0", "")).await.unwrap();
        }
        let total =
            chunks.try_fold(first, async |total, chunk| Ok(total + chunk.entries.len())).await;
        match fail_fast && write {
            true => assert_refused(total, Code::Aborted, &["changed"]),
            false => assert_eq!(total.unwrap(), 4000),
        }
    }
}

#[tokio::test]
async fn watch_reports_each_cause_under_its_prefix() {
    let server = Site::new().serve("--max-capacity 2");
    let mut watch = Client::connect(&server.address).await.unwrap().watch("w", true).await.unwrap();
    server.run("put w1 old").ok();
    server.fill("w1 other w2 w3");
    for command in ["remove w2", "clear", "put w4 soon --ttl 1ms"] {
        server.run(command).ok();
    }
    let mut expect = async |expected: (&str, &str, RemovalCause)| {
        let Event::Removal { key, value, cause, .. } = watch.next().await.unwrap() else {
            panic!()
        };
        assert_eq!((&key[..], value.unwrap().text().unwrap(), cause), expected);
    };
    expect(("w1", "old", RemovalCause::Replaced)).await;
    expect(("w1", "w1-value", RemovalCause::Evicted)).await;
    expect(("w2", "w2-value", RemovalCause::Removed)).await;
    expect(("w3", "w3-value", RemovalCause::Cleared)).await;
    expect(("w4", "soon", RemovalCause::Expired)).await;
    for command in ["save", "put w5 lost", "restore"] {
        server.run(command).ok();
    }
    expect(("w5", "lost", RemovalCause::Cleared)).await;
}

#[tokio::test]
async fn a_slow_watcher_is_told_exactly_how_many_it_missed() {
    let server = Site::new().serve("--max-capacity 1");
    let mut watch = Client::connect(&server.address).await.unwrap().watch("", true).await.unwrap();
    fill_40_mb(&server).await;
    let (mut seen, mut missed) = (0, 0);
    while seen + missed < 3999 {
        match watch.next().await.unwrap() {
            Event::Missed(count) => missed += count,
            Event::Removal { key, .. } => {
                assert_eq!(
                    key[2..],
                    (seen + missed).to_string(),
                    "the gap is reported where it is"
                );
                seen += 1;
            }
            other => panic!("{other:?}"),
        }
    }
    assert!(seen + missed == 3999 && missed > 2000, "{seen} seen, {missed} missed");
}
