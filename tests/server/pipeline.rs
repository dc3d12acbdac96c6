//! The Pipeline stream.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use futures_util::{StreamExt, TryStreamExt, stream};
use tonic::Code;

use crate::harness::{Server, Site, eventually, get, put};
use crate::proto::pipeline_request::Operation;
use crate::proto::pipeline_response::Result as Reply;
use crate::proto::{self, PipelineRequest};

pub fn request(operation: Operation) -> PipelineRequest {
    PipelineRequest { operation: Some(operation), batch: Vec::new() }
}

fn summary(response: proto::PipelineResponse) -> String {
    match response.result.unwrap() {
        Reply::Get(reply) => format!("get {}", reply.found),
        Reply::Put(reply) => format!("put {}", reply.replaced),
        Reply::Remove(reply) => format!("remove {}", reply.removed),
        Reply::Contains(reply) => format!("contains {}", reply.found),
        Reply::Increment(reply) => format!("increment {}", reply.value()),
        Reply::SetTtl(reply) => format!("set_ttl {}", reply.found),
        Reply::RenewLease(reply) => format!("renew_lease {}", reply.renewed),
        Reply::ReleaseLease(reply) => format!("release_lease {}", reply.released),
        Reply::InvalidateTags(_) => "invalidate_tags".into(),
        Reply::Error(error) => format!("{:?}", Code::from(error.code)),
    }
}

#[tokio::test]
async fn replies_come_in_order_and_a_bad_operation_does_not_end_the_stream() {
    for mode in ["--journal off", "--journal fsync"] {
        let server = Site::new().serve(&format!("{mode} --max-bytes 1MB"));
        let remove = proto::RemoveRequest { key: "a".into(), ..Default::default() };
        let round = [
            (request(Operation::Get(get("a"))), "get false"),
            (request(Operation::Put(put("a", "1"))), "put false"),
            (request(Operation::Get(get(""))), "InvalidArgument"),
            (PipelineRequest::default(), "InvalidArgument"),
            (request(Operation::Get(get("a"))), "get true"),
            (request(Operation::Put(put("a", vec![0; 70_000]))), "put true"),
            (request(Operation::Remove(remove)), "remove true"),
            (
                request(Operation::Contains(proto::ContainsRequest { key: "a".into() })),
                "contains false",
            ),
        ];
        let too_large = [2 << 20, 65 << 20]
            .map(|len| (request(Operation::Put(put("a", vec![0; len]))), "ResourceExhausted"));
        let (requests, expected): (Vec<_>, Vec<_>) =
            too_large.into_iter().chain(round.into_iter().cycle().take(2000)).unzip();
        let replies = server.cache().pipeline(stream::iter(requests)).await.unwrap().into_inner();
        assert_eq!(replies.map_ok(summary).try_collect::<Vec<_>>().await.unwrap(), expected);
    }
}

fn batch(requests: impl IntoIterator<Item = PipelineRequest>) -> PipelineRequest {
    PipelineRequest { operation: None, batch: requests.into_iter().collect() }
}

/// A line for each message.
async fn summaries(server: &Server, requests: Vec<PipelineRequest>) -> Vec<String> {
    let response = server.cache().pipeline(stream::iter(requests)).await.unwrap();
    assert!(response.metadata().contains_key("warmcache-batch"));
    let line = |response: proto::PipelineResponse| match response.result {
        Some(_) => summary(response),
        None => format!("{:?}", response.batch.into_iter().map(summary).collect::<Vec<_>>()),
    };
    response.into_inner().map_ok(line).try_collect().await.unwrap()
}

#[tokio::test]
async fn a_batch_is_answered_as_its_operations_would_be() {
    for mode in ["--journal off", "--journal write"] {
        let server = Site::new().serve(mode);
        let key = || String::from("n");
        let increment = || {
            request(Operation::Increment(proto::IncrementRequest {
                key: key(),
                ..Default::default()
            }))
        };
        let set_ttl = request(Operation::SetTtl(proto::SetTtlRequest { key: key(), ttl: None }));
        let release = proto::ReleaseLeaseRequest { key: key(), lease_token: 1 };
        let second = Some(prost_types::Duration { seconds: 1, nanos: 0 });
        let waiting = proto::GetRequest { lease: second, wait: second, ..get("n") };
        let requests = vec![
            batch([increment(), PipelineRequest::default(), batch([increment()]), set_ttl]),
            increment(),
            batch([Operation::ReleaseLease(release), Operation::Get(waiting)].map(request)),
            PipelineRequest { batch: vec![increment()], ..increment() },
            batch(vec![increment(); 10_001]),
            batch([increment()]),
        ];
        let expected = [
            r#"["increment 1", "InvalidArgument", "InvalidArgument", "set_ttl true"]"#,
            "increment 2",
            r#"["release_lease false", "InvalidArgument"]"#,
            "InvalidArgument",
            "ResourceExhausted",
            r#"["increment 3"]"#,
        ];
        assert_eq!(summaries(&server, requests).await, expected);
    }
}

#[tokio::test]
async fn the_replies_to_a_batch_are_spread_over_messages_that_any_client_accepts() {
    let server = Site::new().serve("");
    server.cache().put(put("large", vec![0; 400_000])).await.unwrap();
    let lines =
        summaries(&server, vec![batch(vec![request(Operation::Get(get("large"))); 200])]).await;
    let counts: Vec<_> = lines.iter().map(|line| line.matches("get true").count()).collect();
    assert_eq!((counts.iter().sum::<usize>(), counts.iter().max()), (200, Some(&2)));
}

#[tokio::test]
async fn a_client_that_does_not_read_is_held_back_while_others_go_on() {
    let server = Site::new().serve("--threads 1");
    let mut cache = server.cache();
    cache.put(put("big", vec![0; 10_000])).await.unwrap();
    let sent = Arc::new(AtomicU64::new(0));
    let counter = sent.clone();
    let endless = stream::repeat(request(Operation::Get(get("big")))).take(5_000_000);
    let requests = endless.inspect(move |_| _ = counter.fetch_add(1, Relaxed));
    let mut replies = cache.pipeline(requests).await.unwrap().into_inner();

    let mut last = (0, 0);
    eventually("the stream stalls", async || {
        // On the same connection and thread as the stalled stream.
        cache.put(put("other", "1")).await.unwrap();
        let now = (sent.load(Relaxed), server.stats()["hits"].as_u64().unwrap());
        now.1 > 0 && now == std::mem::replace(&mut last, now)
    })
    .await;
    assert!(last.0 < 1_000_000 && last.1 < 5000, "{last:?}");
    for _ in 0..last.1 + 1000 {
        assert_eq!(summary(replies.message().await.unwrap().unwrap()), "get true");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_busy_stream_does_not_starve_another_connection() {
    let server = Site::new().serve("--threads 1");
    let requests = stream::repeat(request(Operation::Get(get("a")))).take(50_000_000);
    let replies = server.cache().pipeline(requests).await.unwrap().into_inner();
    let busy = tokio::spawn(replies.count());
    let mut other = server.cache();
    for _ in 0..30 {
        other.put(put("a", "1")).await.unwrap();
    }
    assert!(!busy.is_finished());
    busy.abort();
}
