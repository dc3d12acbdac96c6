//! What a standby has, and how the roles pass from node to node.

use std::time::Duration;

use futures_util::StreamExt;
use rand::prelude::*;
use tonic::Code;
use warmcache::client::{Error, PutOptions};

use super::callers::Callers;
use super::coordinators::Kind;
use super::lab::{Lab, address, all_addresses, in_lab};
use crate::filling::{MIB, Writer, assert_peak_under};
use crate::harness::{assert_refused, client, client_of, eventually, get, put};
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

async fn churn(cache: &str, seed: u64) {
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
        lab.start(2, "--journal write --max-capacity 7 --cache own");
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

pub fn any_node_answers_a_generated_stub_and_holds_it_through_a_failover() {
    in_lab(Kind::Etcd, async |lab| {
        lab.start_all(3).await;
        for node in [2, 3] {
            lab[node].cache().put(put("key", node.to_string())).await.unwrap();
            assert_eq!(lab.run(5 - node, "get key").ok().trim(), node.to_string());
            assert_eq!(lab[node].stats()["forwards_to"], address(1));
            lab.run(node, "health").ok();
        }
        let roles = |lab: &Lab, node| {
            let nodes = lab.status(node)["nodes"].as_array().cloned().unwrap();
            nodes.iter().map(|it| it["role"].as_str().unwrap().to_owned()).collect::<Vec<_>>()
        };
        assert_eq!(roles(lab, 3), ["primary", "standby", "spare"]);
        // A command that is given all the nodes runs once.
        let everywhere =
            |command| lab.sites[0].run(&format!("{command} --addr {}", all_addresses()));
        assert_eq!(everywhere("incr count").ok().trim(), "1");
        assert_eq!(everywhere("stats --json").json()["size"], 2);
        assert!(everywhere("cluster wait").ok().contains("with a standby in sync"));

        let (mut standby, mut spare) = (lab[2].cache(), lab[3].cache());
        lab.network.part(1, lab.network.all());
        let (first, second) = tokio::join!(standby.get(get("key")), spare.get(get("key")));
        assert!(first.unwrap().into_inner().found && second.unwrap().into_inner().found);
        lab.lose(1);
        assert_eq!(lab.settle().await, (2, 3));
        assert_eq!(
            (lab.metric(2, "failovers_total "), lab.metric(2, "standby_in_sync ")),
            ("1".into(), "1".into())
        );

        lab.stop(3);
        assert_eq!(lab.metric(2, "standby_in_sync "), "0");
        assert_eq!(lab[2].stats()["problems"][0], "no standby");
        assert!(lab.run(2, "cluster status").ok().contains("NO STANDBY"));
        lab.run(2, "cluster switchover").fails(4, "no standby in sync");
        lab.run(2, "cluster recover --yes").fails(4, "nothing to recover");
    });
}

pub fn a_healthy_pair_serves_on_without_its_coordinator_and_mends_its_record() {
    in_lab(Kind::Etcd, async |lab| {
        lab.start_all(2).await;
        let callers = Callers::start(0).await;
        lab.coordinator.kill_member(0);
        for node in [1, 2] {
            lab[node].logged("the coordinator does not answer");
        }
        callers.until_written().await;
        lab.run(1, "cluster switchover").fails(4, "the coordinator does not answer");
        assert_eq!(lab.metric(1, "coordinator_failing "), "1");
        lab.coordinator.restart_member(0, &lab.network);
        lab[1].logged("the coordinator answers again");

        let record =
            |lab: &Lab| lab.coordinator.etcdctl("get /warmcache/warmcache --print-value-only").ok();
        let early = record(lab);
        lab.coordinator.etcdctl("del /warmcache/warmcache").ok();
        lab[1].logged("record is gone");
        lab[1].logged("in order again");
        lab.run(1, "cluster switchover").ok();
        assert_eq!(lab.settle().await, (2, 1));
        lab.coordinator.etcdctl(&format!("put /warmcache/warmcache {early}")).ok();
        lab[2].logged("an earlier record");
        eventually("the record is mended", async || record(lab) != early).await;
        assert_eq!(lab.settle().await, (2, 1));
        assert!(callers.finish().await.0.is_empty());

        // With neither a standby that confirms nor a way to drop it, nothing may be acknowledged.
        lab.coordinator.kill_member(0);
        lab[1].suspend();
        lab[2].logged("no call can be answered");
        let refused =
            client(&address(2)).with_timeout(Duration::from_millis(300)).put("late", "1").await;
        assert!(matches!(refused, Err(Error::Unavailable(_))), "{refused:?}");
        assert_refused(
            lab[2].cache().get(get("late")).await,
            Code::Unavailable,
            &["does not confirm"],
        );
        lab.run(2, "health").fails(3, "not serving");
        lab[1].signal("CONT");
        assert_eq!(lab.client().get("late").await.unwrap(), None);
    });
}

pub fn a_slow_standby_is_dropped_and_costs_a_primary_no_more_than_its_memory_limit() {
    in_lab(Kind::Etcd, async |lab| {
        lab.flags = "--memory-limit 100MiB --max-capacity 10_000_000".into();
        lab.start_all(2).await;
        let writer = Writer::new(&lab[1], 4);
        writer.write(10_000, 120 * MIB).await;
        lab.settle().await;
        lab[2].suspend();
        writer.write(10_000, 120 * MIB).await;
        lab[1].logged("dropping the standby, which is too slow");
        lab[2].signal("CONT");
        // It takes a new copy beside these.
        writer.write(10_000, 60 * MIB).await;
        lab.settle().await;
        writer.write(10_000, 60 * MIB).await;
        lab.settle().await;
        for node in [1, 2] {
            assert_peak_under(&lab[node], 100 * MIB);
        }
        lab.lose(1);
        assert!(lab.client().contains(writer.last_key()).await.unwrap());
        assert!(lab[2].stats()["used_bytes"].as_u64().unwrap() > 20 * MIB);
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
