//! Calling one node as a generated stub does, with no knowledge of slots.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use futures_util::{StreamExt, TryStreamExt, stream};
use tokio::sync::mpsc;
use tokio::task::JoinHandle;
use tonic::Request;

use crate::cluster::lab::Lab;
use crate::proto::cluster_service_client::ClusterServiceClient;
use crate::proto::pipeline_request::Operation;
use crate::proto::pipeline_response::Result as Reply;
use crate::proto::{self, Entry};

pub fn to_cache<T>(cache: &str, message: T) -> Request<T> {
    let mut request = Request::new(message);
    request.metadata_mut().insert("warmcache-cache", cache.parse().unwrap());
    request
}

pub fn alone(operation: Operation) -> proto::PipelineRequest {
    proto::PipelineRequest { operation: Some(operation), batch: Vec::new() }
}

/// In the order of the listing.
pub async fn entries(lab: &Lab, node: usize, cache: &str) -> Vec<Entry> {
    let mut admin = lab[node].admin().max_decoding_message_size(64 << 20);
    let chunks = admin.list_entries(to_cache(cache, proto::ListEntriesRequest::default())).await;
    chunks.unwrap().into_inner().map_ok(|chunk| chunk.entries).try_concat().await.unwrap()
}

/// Checks that both have the same keys, values and tags, and that no TTL has grown or lost much.
pub fn assert_same(before: &[Entry], after: &[Entry]) {
    let [before, after] = [before, after].map(|all| {
        let mut all = all.to_vec();
        all.sort_by(|a, b| a.key.cmp(&b.key));
        all
    });
    for (before, after) in before.iter().zip(&after) {
        let [was, is] = [before, after].map(|it| it.ttl.map(|ttl| ttl.seconds));
        assert!(is <= was && is >= was.map(|it| it - 300), "{}: {was:?}, then {is:?}", before.key);
        assert_eq!(Entry { ttl: None, ..before.clone() }, Entry { ttl: None, ..after.clone() });
    }
    assert_eq!(before.len(), after.len());
}

/// Gives the id of each key's shard, as things stand.
pub async fn shard_finder(lab: &Lab, node: usize) -> impl Fn(&str) -> u32 + use<> {
    let mut cluster = ClusterServiceClient::new(lab[node].channel());
    let mut maps = cluster.watch_shards(proto::WatchShardsRequest {}).await.unwrap().into_inner();
    let map = maps.message().await.unwrap().unwrap();
    move |key| {
        let slot = warmcache::client::slot(key, map.slot_count.try_into().unwrap());
        let has = |it: &&proto::ShardPlace| {
            it.slot_ranges.chunks(2).any(|it| (it[0]..=it[1]).contains(&slot))
        };
        map.shards.iter().find(has).unwrap().id
    }
}

/// One pipeline that stays open, with many increments in flight. Each must give the next sum, so none
/// can fail, run twice or pass another.
pub struct Counting {
    is_over: Arc<AtomicBool>,
    task: JoinHandle<i64>,
}

impl Counting {
    const KEYS: i64 = 16;

    pub fn start(lab: &Lab, node: usize) -> Self {
        let (mut cache, is_over) = (lab[node].cache(), Arc::<AtomicBool>::default());
        let has_ended = is_over.clone();
        let count = async move {
            let (requests, mut queued) = mpsc::unbounded_channel();
            let opened = cache.pipeline(stream::poll_fn(move |context| queued.poll_recv(context)));
            let (mut replies, mut done) = (opened.await.unwrap().into_inner(), 0);
            while !has_ended.load(SeqCst) {
                for turn in done..done + 3 * Self::KEYS {
                    let key = format!("count:{node}:{}", turn % Self::KEYS);
                    let request = proto::IncrementRequest { key, ..Default::default() };
                    requests.send(alone(Operation::Increment(request))).unwrap();
                }
                for _ in 0..3 * Self::KEYS {
                    let reply = replies.next().await.unwrap().unwrap().result;
                    let Some(Reply::Increment(sum)) = reply else { panic!("{node}: {reply:?}") };
                    assert_eq!(sum.value, Some(done / Self::KEYS + 1), "through node {node}");
                    done += 1;
                }
                tokio::time::sleep(Duration::from_millis(5)).await;
            }
            done
        };
        Self { is_over, task: tokio::spawn(count) }
    }

    pub async fn finish(self) {
        self.is_over.store(true, SeqCst);
        assert!(self.task.await.unwrap() > 0);
    }
}
