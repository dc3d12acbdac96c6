//! The Pipeline stream.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use futures_util::{StreamExt, TryStreamExt, stream};
use tonic::Code;

use crate::harness::{Site, eventually, get, put};
use crate::proto::pipeline_request::Operation;
use crate::proto::pipeline_response::Result as Reply;
use crate::proto::{self, PipelineRequest};

pub fn request(operation: Operation) -> PipelineRequest {
    PipelineRequest { operation: Some(operation) }
}

fn summary(response: proto::PipelineResponse) -> String {
    match response.result.unwrap() {
        Reply::Get(reply) => format!("get {}", reply.found),
        Reply::Put(reply) => format!("put {}", reply.replaced),
        Reply::Remove(reply) => format!("remove {}", reply.removed),
        Reply::Contains(reply) => format!("contains {}", reply.found),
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
