//! Calls for other shards' keys, and for the whole cluster.

use std::time::Duration;

use futures_util::{TryStreamExt, stream};
use rand::prelude::*;
use tonic::Code;
use warmcache::client::{PutOptions, slot};

use super::stubs::{alone, assert_same, entries, shard_finder, to_cache};
use crate::cluster::contents::churn;
use crate::cluster::coordinators::Kind;
use crate::cluster::lab::{in_lab, in_lab_of};
use crate::harness::{Server, assert_refused, get, put};
use crate::proto::condition::Kind as When;
use crate::proto::pipeline_request::Operation;
use crate::proto::put_request::Payload;
use crate::proto::{self, PipelineRequest};

fn random_operation(random: &mut SmallRng) -> Operation {
    let (key, number) = (format!("k{}", random.random_range(0..40)), random.random_range(0..4));
    let (ttl, tags) = (
        random.random_bool(0.3).then(|| Duration::from_secs(9000).try_into().unwrap()),
        vec![format!("t{number}")],
    );
    let conditions = [
        When::Absent(true),
        When::Present(true),
        When::EqualsText(number.to_string()),
        When::LeaseToken(1),
    ];
    let condition = conditions
        .get(random.random_range(0..12))
        .map(|it| proto::Condition { kind: Some(it.clone()) });
    let [a, b, c] = [0; 3].map(|_| random.random_bool(0.3));
    match random.random_range(0..40) {
        0..8 => Operation::Get(proto::GetRequest {
            key,
            as_text: a,
            peek: b,
            extend_ttl: ttl,
            ..Default::default()
        }),
        8..22 => {
            let large = Payload::Value(vec![number; 40_000 << number].into());
            let payloads = [Payload::IsNull(true), Payload::Value(Default::default()), large];
            let payload = payloads
                .get(random.random_range(0..12))
                .cloned()
                .or(Some(Payload::Text(number.to_string())));
            let (tags, no_expiry) = (if a { tags } else { Vec::new() }, number == 0);
            Operation::Put(proto::PutRequest {
                key,
                payload,
                ttl,
                condition,
                return_previous: b,
                as_text: c,
                keep_ttl: c,
                tags,
                no_expiry,
            })
        }
        22..26 => Operation::Remove(proto::RemoveRequest {
            key,
            condition,
            return_previous: a,
            as_text: b,
        }),
        26..28 => Operation::Contains(proto::ContainsRequest { key }),
        28..33 => Operation::Increment(proto::IncrementRequest {
            key,
            delta: a.then_some(-5),
            ttl,
            if_present: b,
            no_expiry: c,
        }),
        33..36 => Operation::SetTtl(proto::SetTtlRequest { key, ttl }),
        36 => Operation::RenewLease(proto::RenewLeaseRequest { key, lease_token: 1, lease: ttl }),
        37 => Operation::ReleaseLease(proto::ReleaseLeaseRequest { key, lease_token: 1 }),
        38 => Operation::Get(get("")),
        _ => Operation::InvalidateTags(proto::InvalidateTagsRequest { tags, to_every_slot: false }),
    }
}

/// What a server answers to seeded calls of every kind, with each TTL shown only as being there.
async fn answers(server: &Server, cache: &str, seed: u64) -> Vec<String> {
    let (mut stub, mut random) =
        (server.cache().max_decoding_message_size(64 << 20), SmallRng::seed_from_u64(seed));
    let mut operations = |count| Vec::from_iter((0..count).map(|_| random_operation(&mut random)));
    let mut requests: Vec<_> = operations(300).into_iter().map(alone).collect();
    requests.push(PipelineRequest {
        operation: None,
        batch: operations(300).into_iter().map(alone).collect(),
    });
    let replies =
        stub.pipeline(to_cache(cache, stream::iter(requests))).await.unwrap().into_inner();
    let replies: Vec<_> = replies.try_collect().await.unwrap();
    let each =
        replies.into_iter().flat_map(|it| if it.batch.is_empty() { vec![it] } else { it.batch });
    let mut all: Vec<_> = each.map(|reply| format!("{reply:?}")).collect();

    macro_rules! call {
        ($method:ident, $request:expr) => {{
            let reply = stub.$method(to_cache(cache, $request)).await;
            format!(
                "{:?}",
                reply.map(|it| it.into_inner()).map_err(|it| (it.code(), it.message().to_owned()))
            )
        }};
    }
    for operation in operations(150) {
        all.push(match operation {
            Operation::Get(request) => call!(get, request),
            Operation::Put(request) => call!(put, request),
            Operation::Remove(request) => call!(remove, request),
            Operation::Contains(request) => call!(contains, request),
            Operation::Increment(request) => call!(increment, request),
            Operation::SetTtl(request) => call!(set_ttl, request),
            Operation::RenewLease(request) => call!(renew_lease, request),
            Operation::ReleaseLease(request) => call!(release_lease, request),
            Operation::InvalidateTags(request) => call!(invalidate_tags, request),
        });
    }
    let valid_put = |it| {
        if let Operation::Put(put) = it {
            Some(proto::PutRequest { no_expiry: false, ..put })
        } else {
            None
        }
    };
    let (puts, keys) = (
        Vec::from_iter(operations(200).into_iter().filter_map(valid_put)),
        Vec::from_iter((0..50).map(|it| format!("k{it}"))),
    );
    all.push(call!(
        batch_put,
        proto::BatchPutRequest { puts: [&puts[..], &[put("", "1")]].concat() }
    ));
    all.push(call!(batch_put, proto::BatchPutRequest { puts }));
    all.push(call!(batch_remove, proto::BatchRemoveRequest { keys: keys[..9].into() }));
    all.push(call!(batch_get, proto::BatchGetRequest { keys, as_text: true }));
    let without_times = |text: String| {
        text.split("Duration {")
            .map(|it| {
                it.split_once('}').filter(|_| it.starts_with(" seconds")).map_or(it, |it| it.1)
            })
            .collect()
    };
    all.into_iter().map(without_times).collect()
}

pub fn any_node_answers_any_call_as_one_server_would() {
    in_lab_of(5, Kind::Etcd, async |lab| {
        let single = lab.sites[0].serve("--cache named");
        lab.flags = "--journal write --memory-limit 256MiB".into();
        let shards = lab.start_shards(5, 2).await;
        lab.run(1, "cache create named").ok();
        for (node, cache) in (1..=5).flat_map(|node| [(node, "default"), (node, "named")]) {
            let (expected, found) = (
                answers(&single, cache, node as u64).await,
                answers(&lab[node], cache, node as u64).await,
            );
            for (index, (expected, found)) in expected.iter().zip(&found).enumerate() {
                assert!(
                    expected == found,
                    "node {node}, call {index}: {found:.600}, and not {expected:.600}"
                );
            }
            assert_eq!(expected.len(), found.len());
            let nowhere = to_cache("nowhere", stream::empty::<PipelineRequest>());
            assert_refused(lab[node].cache().pipeline(nowhere).await, Code::NotFound, &["nowhere"]);
            assert_refused(
                lab[node].cache().get(to_cache("nowhere", get("k"))).await,
                Code::NotFound,
                &["nowhere"],
            );
        }

        // One watch has every shard's removals, until slots move.
        let (shard_of, mut stub) = (shard_finder(lab, 1).await, lab[shards[1].1.unwrap()].cache());
        let mut watch = stub
            .watch(proto::WatchRequest { prefix: "w".into(), ..Default::default() })
            .await
            .unwrap()
            .into_inner();
        let key_in =
            |shard| (0..).map(|it| format!("w{it}")).find(|key| shard_of(key) == shard).unwrap();
        for key in [key_in(0), key_in(1)] {
            stub.batch_put(proto::BatchPutRequest { puts: vec![put(&key, "1"), put(&key, "2")] })
                .await
                .unwrap();
            assert_eq!(watch.message().await.unwrap().unwrap().entry.unwrap().key, key);
        }
        // A get that waits for a load goes with its slot, and there gets the lease.
        let lease = Duration::from_secs(600).try_into().ok();
        let leasing = proto::GetRequest {
            lease,
            ..get(&(0..).map(|it| format!("l{it}")).find(|key| shard_of(key) == 1).unwrap())
        };
        assert_ne!(stub.get(leasing.clone()).await.unwrap().into_inner().lease_token, 0);
        let waiting =
            tokio::spawn(
                async move { stub.get(proto::GetRequest { wait: lease, ..leasing }).await },
            );
        lab.run(1, "cluster scale 1").ok();
        assert_ne!(waiting.await.unwrap().unwrap().into_inner().lease_token, 0);
        assert_refused(watch.message().await, Code::Unavailable, &["gap"]);
    });
}

pub fn limits_caches_and_figures_are_those_of_the_whole_cluster() {
    in_lab_of(4, Kind::Etcd, async |lab| {
        lab.start_shards(4, 3).await;
        let (ours, keys) =
            (lab.client(), (0..900).map(|it| format!("{}:{it}", ["a", "a", "b"][it % 3])));
        ours.put_many(keys.map(|key| (key, "1")), PutOptions::default()).await.unwrap();
        for _ in 0..3000 {
            ours.get("a:0").await.unwrap();
        }
        for node in 1..=4 {
            let stats = lab[node].stats();
            assert_eq!([&stats["size"], &stats["hits"], &stats["shards"]], [900, 3000, 3]);
            assert_eq!(lab.run(node, "keys --prefix b: --limit 250").ok().lines().count(), 250);
        }
        let usage = lab.run(2, "usage --json").json();
        assert_eq!(
            [&usage["prefixes"][0]["entries"], &usage["prefixes"][1]["entries"]],
            [600, 300]
        );
        let hot = lab[3]
            .admin()
            .get_hot_keys(proto::GetHotKeysRequest { limit: 1 })
            .await
            .unwrap()
            .into_inner();
        assert_eq!(Vec::from_iter(hot.keys.iter().map(|it| &it.key)), ["a:0"]);
        assert_eq!(lab.run(4, "advise --json").json()["capacity"], 3_000_000);
        assert_eq!(lab.run(3, "save --json").json()["entries"], 900);
        assert_eq!(lab.run(3, "clear --prefix b: --json").json()["removed"], 300);
        let resized = lab.run(2, "resize --max-capacity 100 --json").json();
        assert_eq!([&resized["evicted"], &resized["max_capacity"]], [500, 100]);
        lab.run(1, "resize --max-capacity 5000").ok();
        assert_eq!(lab.run(4, "restore --json").json()["entries"], 900);
        lab.settle_shards();
        let name = lab.run(4, "snapshots --json").json()["snapshots"][0]["name"].clone();
        lab.run(4, &format!("restore {}", name.as_str().unwrap())).fails(4, "snapshots of its own");

        // A new shard gets the caches, with the limits that the others have each.
        lab.run(2, "cache create made --max-capacity 300").ok();
        lab.run(3, "cache create gone").ok();
        lab.run(4, "cache delete gone").ok();
        lab.run(1, "cache delete gone").fails(4, "NotFound");
        lab.run(1, "cluster scale 4 --yes").ok();
        let listed = lab[2]
            .admin()
            .list_caches(proto::ListCachesRequest {})
            .await
            .unwrap()
            .into_inner()
            .caches;
        assert_eq!(Vec::from_iter(listed.iter().map(|it| &it.name)), ["default", "made"]);
        assert_eq!((listed[0].size(), listed[1].max_capacity()), (900, 400));
    });
}

/// A shard is sent such a part while it is taking the other slots, and again if those then come to it.
pub fn a_part_of_an_invalidation_keeps_to_its_slots_after_a_failover_and_a_crash() {
    in_lab_of(2, Kind::Etcd, async |lab| {
        lab.flags = "--failover-timeout 500ms --journal write".into();
        lab.start_shards(2, 1).await;
        let keys = Vec::from_iter((0..3000).map(|it| format!("k{it}")));
        let tagged = PutOptions::default().tags(["t"]);
        lab.client().put_many(keys.iter().map(|key| (key, "1")), tagged).await.unwrap();
        // In base64, a bit for each slot. The first 2,048 are set.
        let half = format!("{}/wAA{}@4096", "/".repeat(340), "A".repeat(339));
        let tags = proto::InvalidateTagsRequest { tags: vec!["t".into()], to_every_slot: true };
        let mut part = tonic::Request::new(tags);
        part.metadata_mut().insert("warmcache-slots", half.parse().unwrap());
        lab[1].cache().invalidate_tags(part).await.unwrap();

        let is_outside = |key: &String| slot(key, 4096.try_into().unwrap()) >= 2048;
        let (ours, expected) = (lab.client(), Vec::from_iter(keys.iter().map(is_outside)));
        let check = async || {
            let found = ours.get_many(&keys).await.unwrap();
            assert!(Vec::from_iter(found.iter().map(Option::is_some)) == expected);
        };
        check().await;
        for node in [1, 2] {
            lab.kill(node);
            if node == 2 {
                lab.start(2, "");
            }
            lab.settle_shards();
            check().await;
        }
        let kept = expected.iter().filter(|&&is_kept| is_kept).count();
        assert_eq!(lab[2].stats()["size"], kept);
    });
}

pub fn a_backup_is_restored_onto_another_number_of_shards() {
    in_lab(Kind::Etcd, async |lab| {
        lab.flags = "--journal write".into();
        lab.start_shards(3, 3).await;
        churn("default", 1).await;
        lab.client().put("large", vec![1; 2 << 20]).await.unwrap();
        lab.run(1, "resize --max-capacity 9000").ok();
        let before = entries(lab, 1, "default").await;
        lab.run(2, "backup three.wcs").ok();
        // One server's last snapshot has rounds.
        let mut single = lab.sites[0].serve("");
        single.run("restore ./three.wcs").ok();
        assert_eq!(
            (single.stats()["size"].clone(), single.stats()["max_capacity"].clone()),
            (before.len().into(), 9000.into())
        );
        single.stop();
        let with_rounds =
            lab.sites[0].files().into_iter().rfind(|it| it.ends_with(".wcs")).unwrap();

        lab.run(1, "cluster scale 2").ok();
        lab.sites[0].write("damaged.wcs", std::fs::read(lab.sites[0].path("three.wcs")).unwrap());
        lab.sites[0].edit("damaged.wcs", |bytes| bytes.truncate(bytes.len() - 1));
        for (node, file) in [
            (1, "three.wcs".into()),
            (2, format!("snapshots/{with_rounds}")),
            (3, "three.wcs".into()),
        ] {
            churn("default", 2).await;
            let live = entries(lab, node, "default").await;
            let chunk = std::fs::read(lab.sites[0].path("damaged.wcs")).unwrap();
            let chunks = Vec::from_iter(
                chunk
                    .chunks(1 << 20)
                    .map(|it| proto::ImportSnapshotRequest { chunk: it.to_vec().into() }),
            );
            assert_refused(
                lab[node].admin().import_snapshot(stream::iter(chunks)).await,
                Code::DataLoss,
                &["the file"],
            );
            assert_same(&live, &entries(lab, node, "default").await);

            assert_eq!(
                lab.run(node, &format!("restore ./{file} --json")).json()["entries"],
                before.len()
            );
            lab.settle_shards();
            assert_same(&before, &entries(lab, node, "default").await);
            assert_eq!(lab[node].stats()["max_capacity"], 9000);
        }
    });
}

pub fn a_restore_after_a_scale_loses_no_moved_entry_and_leaves_none_behind() {
    in_lab_of(2, Kind::Etcd, async |lab| {
        lab.flags = "--failover-timeout 500ms --journal write".into();
        lab.start_shards(2, 1).await;
        let (ours, keys) = (lab.client(), Vec::from_iter((0..50).map(|it| format!("k{it}"))));
        ours.put_many(keys.iter().map(|key| (key, "1")), Default::default()).await.unwrap();
        for command in ["save", "cluster scale 2 --yes", "restore --yes"] {
            lab.run(1, command).ok();
        }
        assert_eq!(ours.remove_many(&keys).await.unwrap(), 50);
        lab.run(1, "cluster scale 1").ok();
        assert_eq!(lab.run(1, "stats --json").json()["size"], 0);
    });
}
