//! Past each limit comes a refusal that names it, and service resumes when the load goes.

use std::error::Error;
use std::io::{Read, Write};
use std::net::TcpStream;

use futures_util::stream;
use tonic::Code;
use tonic::transport::Channel;

use crate::harness::{PATIENCE, Site, assert_refused, eventually, get, put};
use crate::proto;
use crate::proto::cache_service_client::CacheServiceClient;
use crate::streams::fill_40_mb;

#[tokio::test]
async fn connections() {
    let server = Site::new().serve("--max-connections 2");
    let mut held = [server.cache(), server.cache()];
    for cache in &mut held {
        cache.get(get("a")).await.unwrap();
    }
    assert_refused(
        server.cache().get(get("a")).await,
        Code::ResourceExhausted,
        &["--max-connections"],
    );
    drop(held);
    eventually("a place is free", async || server.cache().get(get("a")).await.is_ok()).await;
}

#[tokio::test]
async fn streams_and_watchers() {
    let server = Site::new().serve("--max-streams 2 --max-watchers 1 --metrics-listen 127.0.0.1:0");
    let mut cache = server.cache();
    let watch = cache.watch(proto::WatchRequest::default()).await.unwrap();
    assert_refused(
        cache.watch(proto::WatchRequest::default()).await,
        Code::ResourceExhausted,
        &["--max-watchers"],
    );
    let _pipeline = cache.pipeline(stream::pending()).await.unwrap();
    assert_refused(cache.get(get("a")).await, Code::ResourceExhausted, &["--max-streams"]);
    assert_eq!(server.metric(r#"limit_refusals_total{limit="streams"}"#), 1.0);
    assert_eq!(server.metric(r#"rpc_requests_total{code="RESOURCE_EXHAUSTED",method="Get"}"#), 1.0);
    let mut health = tonic_health::pb::health_client::HealthClient::new(server.channel());
    health.check(tonic_health::pb::HealthCheckRequest::default()).await.unwrap();
    drop(watch);
    eventually("a place is free", async || {
        cache.watch(proto::WatchRequest::default()).await.is_ok()
    })
    .await;
}

#[tokio::test]
async fn listings() {
    let server = Site::new().serve("--max-listings 1");
    fill_40_mb(&server).await;
    let stalled = server.admin().export_snapshot(proto::ExportSnapshotRequest {}).await.unwrap();
    let list = async || server.admin().list_keys(proto::ListKeysRequest::default()).await;
    assert_refused(list().await, Code::ResourceExhausted, &["--max-listings"]);
    drop(stalled);
    eventually("a place is free", async || list().await.is_ok()).await;
}

#[tokio::test]
async fn an_unread_reply_gives_way_to_a_neighbour_that_needs_its_room() {
    let server = Site::new().serve("--max-bytes-in-flight 20MB --metrics-listen 127.0.0.1:0");
    let large = || put("large", vec![0; 12_000_000]);
    server.cache().put(large()).await.unwrap();
    let one_get = crate::pipeline::request(proto::pipeline_request::Operation::Get(get("large")));
    // With no window at all. One that took its first bytes late would pass for a slow reader.
    let endpoint = Channel::from_shared(format!("http://{}", server.address)).unwrap();
    let mut deaf = CacheServiceClient::new(endpoint.initial_stream_window_size(0).connect_lazy());
    let mut unread = deaf.pipeline(stream::iter([one_get])).await.unwrap().into_inner();
    eventually("the reply waits", async || {
        server.metric("hits_total") > 0.0
            && server.metric(r#"limit_used{limit="bytes-in-flight"}"#) >= 12e6
    })
    .await;
    assert_refused(
        server.cache().put(put("larger", vec![0; 21_000_000])).await,
        Code::ResourceExhausted,
        &["--max-bytes-in-flight"],
    );
    assert!(server.cache().get(get("large")).await.unwrap().get_ref().found);
    server.logged("ended a stream");
    let ended = unread.message().await.unwrap_err();
    let mut causes = std::iter::successors(ended.source(), |&cause| cause.source());
    let reason = causes.find_map(|cause| cause.downcast_ref::<h2::Error>()?.reason());
    assert_eq!(reason, Some(h2::Reason::ENHANCE_YOUR_CALM), "{ended:?}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_watch_that_was_ended_for_going_unread_says_so() {
    let server = Site::new().serve("--stall-timeout 1s");
    let client = warmcache::client::Client::connect(&server.address).await.unwrap();
    let mut watch = client.watch("", true).await.unwrap();
    client.put("a", vec![0; 10_000_000]).await.unwrap();
    client.remove("a").await.unwrap();
    server.logged("ended a stream");
    assert!(watch.next().await.unwrap_err().to_string().contains("went unread"));
}

#[test]
fn silent_and_foreign_peers_are_disconnected() {
    let server = Site::new().serve("--handshake-timeout 200ms --keepalive 200ms");
    let preface_and_settings = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0";
    for greeting in
        [&b""[..], b"PRI * HTTP", b"GET / HTTP/1.1\r\nHost: a\r\n\r\n", preface_and_settings]
    {
        let mut socket = TcpStream::connect(&server.address).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        socket.write_all(greeting).unwrap();
        let ended = socket.read_to_end(&mut Vec::new());
        assert!(ended.is_ok() || ended.unwrap_err().kind() == std::io::ErrorKind::ConnectionReset);
    }
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn running_out_of_descriptors_pauses_accepting_and_no_more() {
    let server = Site::new().serve("");
    let mut cache = server.cache();
    cache.put(put("a", "1")).await.unwrap();
    server.set_limit(rlimit::Resource::NOFILE, 40);
    let sockets: Vec<_> = (0..60).map(|_| TcpStream::connect(&server.address).unwrap()).collect();
    server.logged("cannot accept connections");

    // A thread that spins never goes to sleep.
    let sleeps = || {
        let status = std::fs::read_to_string(format!("/proc/{}/status", server.pid())).unwrap();
        let count = status.lines().find_map(|line| line.strip_prefix("voluntary_ctxt_switches:"));
        count.unwrap().trim().parse::<u64>().unwrap()
    };
    let before = sleeps();
    eventually("the accepting thread sleeps", async || sleeps() > before + 5).await;
    assert!(cache.get(get("a")).await.unwrap().get_ref().found);
    drop(sockets);
    assert!(server.cache().get(get("a")).await.unwrap().get_ref().found);
}

#[tokio::test]
async fn a_declined_write_cannot_overdraw_the_bytes_in_flight() {
    let server = Site::new().serve("--max-bytes-in-flight 1MB");
    server.cache().put(put("a", vec![0; 900_000])).await.unwrap();
    server.run("save").ok();
    let site = server.site.clone();
    drop(server);
    let condition = Some(proto::Condition { kind: Some(proto::condition::Kind::Absent(true)) });
    let request = proto::PutRequest { condition, return_previous: true, ..put("a", "") };
    let server = site.serve("--max-bytes-in-flight 500kB");
    assert_refused(
        server.cache().put(request).await,
        Code::ResourceExhausted,
        &["--max-bytes-in-flight"],
    );
}

#[tokio::test]
async fn streams_that_need_no_token_do_not_crowd_out_the_rest() {
    let server = Site::new().serve("--max-streams 1");
    let mut health = tonic_health::pb::health_client::HealthClient::new(server.channel());
    let _watch = health.watch(tonic_health::pb::HealthCheckRequest::default()).await.unwrap();
    server.cache().get(get("a")).await.unwrap();
}
