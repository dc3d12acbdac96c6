//! What a standby has when it takes over.

use std::time::Duration;

use futures_util::StreamExt;
use rand::prelude::*;
use warmcache::client::PutOptions;

use super::coordinators::Kind;
use super::lab::{Lab, all_addresses, in_lab};
use crate::harness::{client_of, get, put};
use crate::proto;

/// Each entry in its order, with all but its TTL, and then the limits and the policy.
async fn contents(
    lab: &Lab,
    node: usize,
    cache: &str,
) -> (Vec<proto::Entry>, Vec<Option<i64>>, String) {
    let mut request = tonic::Request::new(proto::ListEntriesRequest::default());
    request.metadata_mut().insert("warmcache-cache", cache.parse().unwrap());
    let chunks: Vec<_> =
        lab[node].admin().list_entries(request).await.unwrap().into_inner().collect().await;
    let mut entries: Vec<_> = chunks.into_iter().flat_map(|chunk| chunk.unwrap().entries).collect();
    let ttls = entries.iter_mut().map(|entry| entry.ttl.take().map(|ttl| ttl.seconds)).collect();
    let stats = lab.run(node, &format!("stats --json --cache {cache}")).json();
    let settings = ["max_capacity", "max_bytes", "policy", "default_ttl_seconds"]
        .map(|it| stats[it].to_string());
    (entries, ttls, settings.join(" "))
}

pub async fn churn(cache: &str, seed: u64) {
    let (client, mut random) = (client_of(&all_addresses(), cache), SmallRng::seed_from_u64(seed));
    for step in 0..1500 {
        let key =
            format!("k{}", random.random_range(0..20_u32).pow(2) + random.random_range(0..20));
        let (tag, ttl) =
            (format!("t{}", step % 40), Duration::from_secs(random.random_range(1..9) * 1000));
        match random.random_range(0..100) {
            0..40 => _ = client.get(key).await.unwrap(),
            40..60 => client.put(key, step.to_string()).await.unwrap(),
            60..85 => {
                _ = client
                    .put_with(key, "1", PutOptions::default().ttl(ttl).tags([tag]))
                    .await
                    .unwrap()
            }
            85..90 => _ = client.set_ttl(key, Some(ttl)).await.unwrap(),
            90..95 => _ = client.increment(key, 1, None).await.unwrap(),
            95..98 => _ = client.remove(key).await.unwrap(),
            98 => client.invalidate_tags([tag]).await.unwrap(),
            _ => _ = client.clear(key).await.unwrap(),
        }
    }
}

pub fn the_standby_has_every_cache_tag_deadline_and_limit_in_the_exact_order() {
    in_lab(Kind::Etcd, async |lab| {
        lab.start(1, "--max-capacity 150 --cache early,policy=tinylfu,max-capacity=100");
        lab[1].logged("serving");
        lab.run(1, "cache create gone").ok();
        // These reach the standby in its copy, and the rest through the log.
        for cache in ["default", "early"] {
            churn(cache, 1).await;
        }
        lab.start(2, "--journal write --max-capacity 7 --cache own --cache gone");
        assert_eq!(lab.settle().await, (1, 2));
        lab[2].logged("the primary's limits hold here too");
        lab.run(2, "cache create late --max-capacity 120 --default-ttl 5h").ok();
        lab.run(2, "cache delete gone").ok();
        lab.run(2, "resize --max-capacity 110").ok();
        let (caches, mut before) = (["default", "early", "late"], Vec::new());
        for cache in caches {
            churn(cache, 2).await;
            before.push(contents(lab, 1, cache).await);
        }
        // A write is confirmed after all the reads before it.
        lab.client().remove("absent").await.unwrap();
        lab.lose(1);

        for is_from_journal in [false, true] {
            for (cache, (entries, ttls, settings)) in caches.into_iter().zip(&before) {
                let after = contents(lab, 2, cache).await;
                assert!(entries.len() > 80, "{cache} has {}", entries.len());
                assert_eq!(*settings, after.2, "{cache}");
                if is_from_journal {
                    // A journal has no reads.
                    assert!(entries.iter().all(|it| after.0.contains(it)), "{cache}");
                    continue;
                }
                assert_eq!(*entries, after.0, "{cache}");
                for (before, after) in ttls.iter().zip(after.1) {
                    assert!(
                        after <= *before && after >= before.map(|it| it - 100),
                        "{before:?} {after:?}"
                    );
                }
            }
            lab.run(2, "stats --cache gone").fails(4, "NotFound");
            lab.run(2, "stats --cache own").ok();
            lab.start(2, "--journal write");
            lab[2].logged("serving");
        }
    });
}

pub fn a_restore_reaches_the_standby() {
    in_lab(Kind::Etcd, async |lab| {
        lab.flags = "--journal write".into();
        lab.start_all(2).await;
        lab[1].fill("a b");
        lab.run(2, "backup backup.wcs").ok();
        lab.run(2, "save").ok();
        for restore in ["restore", "restore ./backup.wcs"] {
            lab[1].fill("c");
            lab.run(2, restore).ok();
            assert_eq!(lab.settle().await, (1, 2));
        }
        lab.lose(1);
        assert_eq!(lab[2].keys(), "b a");
    });
}

pub fn a_take_over_of_the_standby_undoes_no_resize_and_no_deletion() {
    in_lab(Kind::Etcd, async |lab| {
        lab.flags = "--max-capacity 2 --cache gone".into();
        lab.start_all(2).await;
        lab.run(1, "resize --max-capacity 100").ok();
        lab[1].fill("a b c d");
        assert!(lab.start(2, "--take-over").unwrap().wait().success());
        assert_eq!(lab.settle().await, (1, 2));
        lab.run(1, "cache delete gone").ok();
        lab.lose(1);
        assert_eq!(lab[2].keys(), "d c b a");
        assert_eq!(lab[2].stats()["max_capacity"], 100);
        lab.run(2, "stats --cache gone").fails(4, "NotFound");
    });
}

pub fn an_extension_that_arrives_after_the_old_deadline_keeps_its_entry() {
    in_lab(Kind::Etcd, async |lab| {
        lab.flags = "--failover-timeout 30s".into();
        lab.start_all(2).await;
        let (mut cache, seconds) = (lab[1].cache(), |it| Duration::from_secs(it).try_into().ok());
        cache.put(proto::PutRequest { ttl: seconds(2), ..put("kept", "1") }).await.unwrap();
        cache.put(proto::PutRequest { ttl: seconds(2), ..put("left", "1") }).await.unwrap();
        lab[2].suspend();
        let extend = proto::GetRequest { extend_ttl: seconds(3600), ..get("kept") };
        assert!(cache.get(extend).await.unwrap().into_inner().found);
        let has_expired = async || !cache.get(get("left")).await.unwrap().into_inner().found;
        crate::harness::eventually("the old deadline", has_expired).await;
        lab[2].signal("CONT");
        lab.run(1, "cluster switchover").ok();
        assert_eq!(lab[2].keys(), "kept");
    });
}
