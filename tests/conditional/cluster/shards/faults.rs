//! Losing nodes, also at each step of a move.

use std::time::Duration;

use tonic::Code;
use warmcache::client::{Error, PutOptions};

use super::stubs::{alone, assert_same, entries, shard_finder};
use crate::cluster::callers::Callers;
use crate::cluster::contents::churn;
use crate::cluster::coordinators::Kind;
use crate::cluster::history::Operation;
use crate::cluster::lab::{Lab, address, in_lab, in_lab_of};
use crate::harness::{assert_refused, client, eventually, get, put};
use crate::proto::pipeline_request::Operation::{Get, InvalidateTags};
use crate::proto::pipeline_response::Result as Reply;
use crate::proto::{self, Entry};

const FLAGS: &str = "--failover-timeout 500ms --cache still";

/// Four nodes in one shard, with entries that no caller uses.
async fn start(lab: &mut Lab, flags: &str) -> Vec<Entry> {
    lab.flags = format!("{FLAGS} {flags}");
    lab.start_shards(4, 1).await;
    churn("still", 1).await;
    entries(lab, 1, "still").await
}

/// Begins to go from one shard to two or back, and gives the node that has stopped at `step`.
async fn scale_until(lab: &Lab, step: &str) -> (usize, usize) {
    let shards = 3 - lab.settle_shards().len();
    lab.sites[0].write(step, "");
    lab.run(1, &format!("cluster scale {shards} --no-wait")).ok();
    let suspended = || lab.running().into_iter().find(|&node| lab[node].is_suspended());
    eventually(step, async || suspended().is_some()).await;
    (suspended().unwrap(), shards)
}

/// Each step is met in a growth and in a shrink. The node is killed in one and frozen in the other.
/// `WARMCACHE_FAILOVERS` goes on until that many primaries have been lost.
async fn lose_at_each(lab: &mut Lab, steps: &[&str]) {
    let mut before = start(lab, "").await;
    let wanted = std::env::var("WARMCACHE_FAILOVERS").map_or(0, |it| it.parse().unwrap());
    for round in 0..(2 * steps.len()).max(wanted) {
        // In a long run, their TTLs would run out.
        if round % 40 == 39 {
            lab.run(1, "clear --cache still").ok();
            churn("still", round as u64).await;
            before = entries(lab, 1, "still").await;
        }
        let (step, callers) =
            (steps[round / 2 % steps.len()], Callers::on_keys(8, round as u64).await);
        let (node, shards) = scale_until(lab, step).await;
        let is_killed = (round + round / 2 + round / (2 * steps.len())).is_multiple_of(2);
        eprintln!("round {round}: to {shards} shards; node {node} at {step}, killed: {is_killed}");
        if is_killed {
            lab.lose(node);
        }
        let other = lab.running().into_iter().find(|&it| it != node).unwrap();
        let is_replaced =
            async || !lab.status(other)["shards"].to_string().contains(&address(node));
        eventually("a failover", is_replaced).await;
        callers.until_written().await;
        match is_killed {
            true => _ = lab.start(node, ["", "--journal write", "--journal fsync"][round % 3]),
            false => lab[node].signal("CONT"),
        }
        assert_eq!(lab.settle_shards().len(), shards);
        for (operation, error) in callers.finish().await.0 {
            let is_in_flight = matches!(error, Error::OutcomeUnknown(_));
            assert!(
                is_in_flight && !matches!(operation, Operation::Read(_)),
                "{operation:?}: {error}"
            );
        }
        assert_same(&before, &entries(lab, other, "still").await);
        assert_eq!(lab.run(1, "stats --json --cache still").json()["size"], before.len());
    }
}

pub fn a_giver_that_is_lost_at_any_step_leaves_one_owner() {
    let steps =
        ["giver-has-offered", "giver-has-stopped", "giver-has-promise", "giver-has-swapped"];
    in_lab_of(4, Kind::Etcd, async move |lab| lose_at_each(lab, &steps).await);
}

pub fn a_taker_that_is_lost_at_any_step_leaves_one_owner() {
    let steps = ["taker-is-storing", "taker-has-all", "taker-has-promised"];
    in_lab_of(4, Kind::Etcd, async move |lab| lose_at_each(lab, &steps).await);
}

pub fn a_move_outlasts_take_overs_switchovers_and_its_coordinator() {
    in_lab_of(4, Kind::Etcd, async |lab| {
        let before = start(lab, "--journal write").await;
        lab.flags = lab.flags.replace("500ms", "5s");
        for node in 1..=4 {
            assert!(lab.start(node, "--take-over").unwrap().wait().success());
        }
        let callers = Callers::on_keys(8, 0).await;

        // The giver is replaced in place while the taker stands still.
        let giver = lab.settle_shards()[0].0;
        let (taker, _) = scale_until(lab, "taker-is-storing").await;
        let mut old = lab.start(giver, "--take-over").unwrap();
        lab[giver].logged("took over");
        lab[taker].signal("CONT");
        assert!(old.wait().success());

        // The taker switches over, and a cache is made, while the giver stands still.
        let (giver, _) = scale_until(lab, "giver-has-offered").await;
        let taker = lab
            .running()
            .into_iter()
            .find(|&it| it != giver && lab.metric(it, "cluster_role{").contains("primary"))
            .unwrap();
        lab.run(taker, "cluster switchover --shard 0").ok();
        lab[giver].signal("CONT");
        lab.run(taker, "cache create late").ok();

        // The giver switches over while the taker stands still.
        let shards = lab.settle_shards();
        let (taker, _) = scale_until(lab, "taker-is-storing").await;
        let giver = shards.iter().map(|it| it.0).find(|&it| it != taker).unwrap();
        let status = lab.metric(giver, "shard_slots{");
        let id = status.split('"').nth(1).unwrap();
        lab.run(giver, &format!("cluster switchover --shard {id}")).ok();
        lab[taker].signal("CONT");

        // The swap is sent to a coordinator that is gone.
        let (giver, _) = scale_until(lab, "giver-has-promise").await;
        lab.coordinator.kill_member(0);
        lab[giver].signal("CONT");
        lab[giver].logged("the coordinator");
        lab.coordinator.restart_member(0, &lab.network);

        let shards = lab.settle_shards().len();
        let (failures, _) = callers.finish().await;
        assert!(failures.is_empty(), "{failures:?}");
        assert_same(&before, &entries(lab, 2, "still").await);
        assert_eq!(lab.run(1, "stats --json --cache late").json()["size"], 0);
        assert_eq!(shards, 1);
    });
}

pub fn a_new_shard_that_is_lost_before_it_has_slots_is_replaced() {
    in_lab(Kind::Etcd, async |lab| {
        lab.flags = FLAGS.into();
        lab.start_all(3).await;
        churn("still", 1).await;
        let before = entries(lab, 1, "still").await;
        assert_eq!(scale_until(lab, "taker-has-all").await.0, 3);
        lab.lose(3);
        lab[1].logged("dropping a shard that has no slots");
        assert_same(&before, &entries(lab, 2, "still").await);
        assert!(
            lab.run(2, "cluster status").ok().contains("waiting for spares to become 1 more shard")
        );
        lab.start(3, "");
        assert_eq!(lab.settle_shards(), [(1, Some(2)), (3, None)]);
        assert_same(&before, &entries(lab, 2, "still").await);
    });
}

pub fn the_slots_outlast_a_wiped_record_and_a_crash_of_all() {
    in_lab_of(4, Kind::Etcd, async |lab| {
        let before = start(lab, "--journal write").await;
        let record =
            |lab: &Lab| lab.coordinator.etcdctl("get --print-value-only /warmcache/warmcache").ok();
        let early = record(lab);
        lab.run(1, "cluster scale 2").ok();
        let shards = lab.settle_shards();
        for damage in
            ["del /warmcache/warmcache".into(), format!("put /warmcache/warmcache {early}")]
        {
            lab.coordinator.etcdctl(&damage).ok();
            eventually("the record is mended", async || record(lab).contains(r#""id":1"#)).await;
            assert_eq!(lab.settle_shards(), shards);
        }
        (1..=4).for_each(|node| lab.kill(node));
        (1..=4).for_each(|node| drop(lab.start(node, "")));
        assert_eq!(lab.settle_shards().len(), 2);
        assert_same(&before, &entries(lab, 2, "still").await);
    });
}

pub fn a_shard_that_is_down_costs_only_its_own_keys() {
    in_lab_of(4, Kind::Etcd, async |lab| {
        lab.flags = FLAGS.into();
        let shards = lab.start_shards(3, 3).await;
        let keys: Vec<_> = (0..60).map(|index| format!("k{index}")).collect();
        let (up, lost, shard_of) = (shards[0].0, shards[2].0, shard_finder(lab, 1).await);
        let ours = client(&address(up));
        ours.put_many(keys.iter().map(|key| (key, "1")), PutOptions::default().tags(["t"]))
            .await
            .unwrap();
        lab.network.part(lost, lab.network.all());
        lab.lose(lost);

        let expected: Vec<_> = keys.iter().map(|key| shard_of(key) != 2).collect();
        let found =
            ours.with_timeout(Duration::from_secs(2)).get_many_partial(&keys).await.unwrap();
        assert_eq!(Vec::from_iter(found.iter().map(|it| matches!(it, Ok(Some(_))))), expected);
        let gets: Vec<_> = keys.iter().map(|key| alone(Get(get(key)))).collect();
        let mut replies =
            lab[up].cache().pipeline(futures_util::stream::iter(gets)).await.unwrap().into_inner();
        for is_up in &expected {
            match replies.message().await.unwrap().unwrap().result.unwrap() {
                Reply::Get(reply) => assert!(reply.found && *is_up),
                reply => assert!(
                    !is_up && matches!(&reply, Reply::Error(it) if it.code == 14),
                    "{reply:?}"
                ),
            }
        }
        let lost_key = keys.iter().find(|key| shard_of(key) == 2).unwrap();
        assert_refused(
            lab[up].cache().put(put(lost_key, "2")).await,
            Code::Unavailable,
            &["shard 2"],
        );
        let whereabouts = format!("shard 2 ({})", address(lost));
        let tags = proto::InvalidateTagsRequest { tags: vec!["t".into()], to_every_slot: false };
        let mentions = ["it was done on the other shards", &whereabouts];
        assert_refused(lab[up].cache().invalidate_tags(tags).await, Code::Unavailable, &mentions);
        let tags = proto::InvalidateTagsRequest { tags: vec!["t".into()], to_every_slot: false };
        let up_key = keys.iter().find(|key| shard_of(key) == 0).unwrap();
        let both = futures_util::stream::iter([InvalidateTags(tags), Get(get(up_key))].map(alone));
        let mut replies = lab[up].cache().pipeline(both).await.unwrap().into_inner();
        let mut next = async || replies.message().await.unwrap().unwrap().result.unwrap();
        assert!(matches!(next().await, Reply::Error(it) if it.message.contains(&whereabouts)));
        assert!(matches!(next().await, Reply::Get(it) if !it.found));
        lab.run(up, "keys").fails(3, &whereabouts);
        lab.run(up, "cache create partly").fails(3, &whereabouts);
        assert!(lab.run(up, "stats").ok().contains("a shard is down"));
        assert!(lab.run(up, "cluster status").ok().contains("2 of 3 shards are serving"));

        // A new node takes its place, although it has become another shard's standby.
        lab.run(up, "cluster recover --shard 2 --yes").fails(4, "recover on a spare");
        lab.start(4, "");
        lab[4].logged("this node is the standby");
        lab.run(4, "cluster recover").fails(1, "--yes");
        assert_eq!(lab.run(4, "cluster recover --yes --json").json()["entries"], 0);
        lab.settle_shards();
        ours.put(lost_key, "3").await.unwrap();
        lab.run(up, &format!("put --cache partly {lost_key} 3")).ok();
    });
}

pub fn a_recovered_shard_gets_the_caches_of_the_others() {
    in_lab_of(4, Kind::Etcd, async |lab| {
        lab.flags = FLAGS.into();
        let shards = lab.start_shards(3, 2).await;
        lab.run(1, "cache create team --max-capacity 30").ok();
        let (alone, _) = *shards.iter().find(|(_, standby)| standby.is_none()).unwrap();
        lab.lose(alone);
        lab.start(4, "");
        lab[4].logged("the record has changed");
        lab.run(4, "cluster recover --yes").ok();
        lab.settle_shards();
        assert_eq!(lab.run(4, "stats --json --cache team").json()["max_capacity"], 30);
    });
}

pub fn a_shard_that_is_there_but_stuck_holds_no_call() {
    in_lab_of(3, Kind::Etcd, async |lab| {
        // Calls are held for 7 s, unless that is known to be no use.
        lab.flags = "--failover-timeout 3s".into();
        let mut shards = lab.start_shards(3, 2).await;
        shards.sort_by_key(|(_, standby)| standby.is_some());
        let [(well, None), (stuck, Some(standby))] = shards[..] else { panic!("{shards:?}") };
        lab.coordinator.kill_member(0);
        lab.kill(standby);
        lab[stuck].logged("no call can be answered");
        let gets: Vec<_> = (0..20).map(|it| alone(Get(get(&format!("k{it}"))))).collect();
        let mut request = tonic::Request::new(futures_util::stream::iter(gets));
        request.set_timeout(Duration::from_secs(6));
        let mut replies = lab[well].cache().pipeline(request).await.unwrap().into_inner();
        let mut refused = 0;
        while let Some(reply) = replies.message().await.unwrap() {
            refused += usize::from(matches!(reply.result, Some(Reply::Error(_))));
        }
        assert!((1..20).contains(&refused), "{refused}");
    });
}
