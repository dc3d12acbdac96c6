//! Changing the number of shards, and removing nodes.

use std::collections::BTreeMap;

use serde_json::Value;
use warmcache::client::PutOptions;

use super::stubs::{Counting, assert_same, entries, shard_finder};
use crate::cluster::callers::Callers;
use crate::cluster::contents::churn;
use crate::cluster::coordinators::Kind;
use crate::cluster::lab::{Lab, address, all_addresses, in_lab, in_lab_of};
use crate::filling::{MIB, Writer, stat};
use crate::harness::{client_of, eventually};
use crate::proto::Entry;

fn column<'a>(status: &'a Value, list: &str, field: &str) -> Vec<&'a Value> {
    status[list].as_array().unwrap().iter().map(|it| &it[field]).collect()
}

fn numbers(status: &Value, field: &str) -> Vec<u64> {
    column(status, "shards", field).into_iter().map(|it| it.as_u64().unwrap()).collect()
}

async fn fill(lab: &Lab, count: usize) {
    let entries = (0..count).map(|index| (format!("{index:05}"), "v".repeat(100)));
    lab.client().put_many(entries, PutOptions::default()).await.unwrap();
}

pub fn one_three_five_and_two_shards_fail_no_call_and_keep_every_entry() {
    in_lab_of(10, Kind::Etcd, async |lab| {
        lab.flags = "--failover-timeout 3s".into();
        lab.start_shards(10, 1).await;
        lab.run(1, "cache create still").ok();
        lab.run(1, "cache create frequent --policy tinylfu --default-ttl 5h").ok();
        let mut before = Vec::new();
        for cache in ["still", "frequent"] {
            churn(cache, 1).await;
            client_of(&all_addresses(), cache).put("large", vec![7; 3 << 20]).await.unwrap();
            before.push((cache, entries(lab, 1, cache).await));
        }
        let (callers, counting) =
            (Callers::on_keys(10, 0).await, [1, 2, 9].map(|it| Counting::start(lab, it)));
        for (shards, moved_slots) in [(3, 2730), (5, 1638), (2, 2457)] {
            let was_in = shard_finder(lab, 1).await;
            let done = lab.run(7, &format!("cluster scale {shards} --json")).json();
            assert_eq!(done["moved_slots"], moved_slots);
            let slots = numbers(&done["status"], "slots");
            assert!(
                slots.len() == shards
                    && slots.iter().all(|it| it.abs_diff(4096 / shards as u64) <= 1)
            );
            assert!(lab.settle_shards().iter().all(|(_, standby)| standby.is_some()));
            callers.until_written().await;

            let is_in = shard_finder(lab, 1).await;
            let by_way = |all: &[Entry]| {
                let mut ways = BTreeMap::<_, Vec<_>>::new();
                all.iter().for_each(|it| {
                    ways.entry((was_in(&it.key), is_in(&it.key))).or_default().push(it.key.clone())
                });
                ways
            };
            for (cache, before) in &mut before {
                let after = entries(lab, 5, cache).await;
                assert_same(before, &after);
                assert_eq!(by_way(before), by_way(&after), "{cache} has lost its order");
                // No shard has kept an entry that it gave away.
                assert_eq!(
                    lab.run(3, &format!("stats --json --cache {cache}")).json()["size"],
                    after.len()
                );
                *before = after;
            }
        }
        let (failures, _) = callers.finish().await;
        assert!(failures.is_empty(), "{failures:?}");
        for counting in counting {
            counting.finish().await;
        }
        // The standbys have what their primaries took, and the other nodes nothing.
        let shards = lab.settle_shards();
        let is_spare = |node: &usize| shards.iter().all(|it| it.0 != *node && it.1 != Some(*node));
        for node in (1..=10).filter(is_spare) {
            eventually("an empty spare", async || lab.metric(node, "entries ") == "0").await;
        }
        shards.iter().for_each(|&(primary, _)| lab.lose(primary));
        for (cache, before) in &before {
            assert_same(before, &entries(lab, shards[0].1.unwrap(), cache).await);
        }
    });
}

pub fn a_shrink_that_would_evict_says_how_much_and_keeps_the_most_recent() {
    in_lab(Kind::Etcd, async |lab| {
        lab.start_shards(2, 2).await;
        lab.run(1, "resize --max-capacity 4000").ok();
        fill(lab, 3000).await;
        let asked = lab.run(2, "cluster scale 1");
        assert!(String::from_utf8_lossy(&asked.stdout).contains("About 1,000 entries"));
        asked.fails(1, "nothing was changed");
        assert_eq!(lab.settle_shards().len(), 2);

        lab.run(2, "cluster scale 1 --yes").ok();
        let keys = lab.client().keys("").await.unwrap();
        // Each shard has lost its own oldest third, and not one shard all of them.
        assert_eq!(keys.len(), 2000);
        assert!(keys.iter().all(|key| key.as_str() > "00900"), "{:?}", keys.iter().min());
        assert_eq!(lab.settle_shards().iter().map(|it| it.1.is_some()).collect::<Vec<_>>(), [true]);
    });
}

pub fn a_full_node_that_grows_and_shrinks_back_loses_about_what_it_was_told() {
    in_lab(Kind::Etcd, async |lab| {
        lab.flags = "--memory-limit 128MiB --max-capacity 10_000_000 --snapshot-interval 1s".into();
        lab.start_all(2).await;
        Writer::new(&lab[1], 1).write(400, 80 * MIB).await;
        lab.settle().await;
        lab.run(1, "cluster scale 2 --yes --timeout 60s").ok();
        lab.settle_shards();
        let before = stat(&lab[1], "used_bytes");
        let told = lab.run(1, "cluster scale 1 --yes --json --timeout 60s").json();
        let (told, lost) =
            (told["evicted_bytes"].as_u64().unwrap(), before - stat(&lab[1], "used_bytes"));
        assert!(lost <= told + 4 * MIB && lost < before / 5, "{lost} of {before}, told {told}");
    });
}

pub fn a_node_that_has_been_emptied_keeps_its_limits() {
    in_lab(Kind::Etcd, async |lab| {
        lab.start_shards(2, 2).await;
        lab.run(1, "resize --max-capacity 4000").ok();
        lab.run(1, &format!("cluster remove {}", address(2))).ok();
        lab[2].logged("entries=0");
        assert_eq!(lab.metric(2, "max_entries "), "2000");
    });
}

pub fn a_scale_with_too_few_spares_says_so_or_takes_standbys() {
    in_lab(Kind::Etcd, async |lab| {
        lab.start_all(3).await;
        fill(lab, 300).await;
        lab.run(1, "cluster scale 0").fails(4, "from 1 to 256");
        lab.run(1, "cluster scale 5").fails(4, "5 shards need 2 more nodes");
        let asked = lab.run(1, "cluster scale 3");
        assert!(
            String::from_utf8_lossy(&asked.stdout).contains("1 shard will give up the standby")
        );
        asked.fails(1, "nothing was changed");
        let done = lab.run(2, "cluster scale 3 --yes --json").json();
        assert_eq!(numbers(&done["status"], "entries").iter().sum::<u64>(), 300);
        assert_eq!(column(&done["status"], "nodes", "role"), ["primary"; 3]);
        // To ask for what there is changes nothing.
        assert_eq!(lab.run(3, "cluster scale 3 --json").json()["moved_slots"], 0);
    });
}

pub fn a_removed_node_has_no_role_and_no_entries() {
    in_lab_of(5, Kind::Etcd, async |lab| {
        lab.flags = "--journal write".into();
        let shards = lab.start_shards(5, 2).await;
        fill(lab, 500).await;
        let (callers, counting) = (Callers::on_keys(8, 0).await, Counting::start(lab, shards[0].0));
        let remove = |node: usize| lab.run(1, &format!("cluster remove {} --json", address(node)));
        lab.run(1, "cluster remove nowhere:1").fails(4, "no node at nowhere:1");
        // A standby that a spare replaces, two primaries that switch over, and a whole shard.
        let mut removed = Vec::new();
        for (step, shards_left) in [2, 2, 2, 1].into_iter().enumerate() {
            let now = lab.settle_shards();
            let node = [now[0].1.unwrap_or(0), now[0].0, now[1].0, now[0].0][step];
            let status = remove(node).json()["status"].clone();
            assert_eq!(numbers(&status, "slots").len(), shards_left);
            removed.push(node);
            let roles = column(&status, "nodes", "role");
            assert_eq!(roles.iter().filter(|role| **role == "removed").count(), removed.len());
            eventually("an empty node", async || lab.metric(node, "entries ") == "0").await;
            assert_eq!(lab.run(node, "keys --prefix 00").ok().lines().count(), 500);
        }
        remove(lab.settle_shards()[0].0).fails(4, "the only node with the entries");
        let (failures, _) = callers.finish().await;
        assert!(failures.is_empty(), "{failures:?}");
        counting.finish().await;
        // One that is started again is a spare like any other.
        lab.start(removed[0], "");
        assert_eq!(lab.settle_shards()[0].1, Some(removed[0]));
    });
}

pub fn each_standby_comes_to_be_in_another_zone_than_its_primary() {
    in_lab_of(4, Kind::Etcd, async |lab| {
        let shared = |lab: &Lab| {
            column(&lab.status(1), "shards", "shared_place")
                .into_iter()
                .cloned()
                .collect::<Vec<_>>()
        };
        let mut start = |node, flags: &str| {
            lab.start(node, flags);
            (lab.settle_shards(), shared(lab))
        };
        start(1, "--zone a --host x");
        assert_eq!(start(2, "--zone a --host x"), (vec![(1, Some(2))], vec!["host".into()]));
        assert_eq!(start(3, "--zone a --host y"), (vec![(1, Some(3))], vec!["zone".into()]));

        // Each shard comes to have a standby in its own zone, and there is no spare.
        lab.run(1, "cluster scale 2").ok();
        assert_eq!(lab.settle_shards().iter().map(|it| it.0).collect::<Vec<_>>(), [1, 2]);
        lab.kill(3);
        lab.start(2, "--zone b");
        lab.network.part(3, [2]);
        lab.start(3, "--zone a");
        let has_pair = async || lab.status(1)["shards"][0]["standby"] == address(3);
        eventually("the spare finds only the close primary", has_pair).await;
        lab.network.part(4, [1]);
        lab.start(4, "--zone b");
        let has_pairs = async || shared(lab) == ["zone", "zone"];
        eventually("two close pairs", has_pairs).await;
        lab.network.heal();
        assert_eq!(lab.settle_shards(), [(1, Some(4)), (2, Some(3))]);
    });
}
