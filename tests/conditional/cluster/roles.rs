//! How the roles pass from node to node.

use std::time::Duration;

use tonic::Code;
use warmcache::client::PutOptions;

use super::callers::Callers;
use super::coordinators::Kind;
use super::lab::{Lab, address, all_addresses, in_lab};
use crate::filling::{MIB, Writer, assert_peak_under};
use crate::harness::{assert_refused, client, eventually, get, put};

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
        let refused = lab[2].cache().put(put("late", "1")).await.unwrap_err();
        assert_eq!(refused.code(), Code::Unavailable, "{refused}");
        assert!(refused.metadata().contains_key("warmcache-unapplied"), "{refused}");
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

pub fn a_command_runs_once_in_each_cluster_that_it_is_given_a_node_of() {
    in_lab(Kind::Etcd, async |lab| {
        lab.start_all(2).await;
        lab.start(3, &format!("--cluster etcd://{}/other", lab.coordinator.endpoints()[0]));
        lab[3].logged("serving");
        [1, 3].into_iter().for_each(|node| lab[node].fill("a"));
        lab.sites[0].run(&format!("clear --yes --addr {},{}", address(2), address(3))).ok();
        assert_eq!((lab[1].keys(), lab[3].keys()), Default::default());
    });
}

pub fn a_take_over_waits_for_the_standby_to_confirm_a_write_that_changed_nothing() {
    in_lab(Kind::Etcd, async |lab| {
        lab.flags = "--failover-timeout 30s".into();
        lab.start_all(2).await;
        let client = lab.client().with_timeout(Duration::from_secs(60));
        client.put("key", "1").await.unwrap();
        let before = lab.metric(1, "writes_total");
        lab[2].suspend();
        let if_absent = PutOptions::default().if_absent();
        let declined = tokio::spawn(async move { client.put_with("key", "2", if_absent).await });
        eventually("the write", async || lab.metric(1, "writes_total") != before).await;
        let log = lab.launch(1, "--take-over", true).failure();
        assert!(log.contains("its standby is behind"), "{log}");
        lab[2].signal("CONT");
        assert!(!declined.await.unwrap().unwrap().stored);
    });
}

pub fn an_invalidation_that_a_take_over_holds_up_reaches_the_new_process() {
    in_lab(Kind::Etcd, async |lab| {
        lab.flags = "--failover-timeout 30s".into();
        lab.start_all(1).await;
        let client = client(&address(1)).with_timeout(Duration::from_secs(60));
        client.put_with("key", "1", PutOptions::default().tags(["tag"])).await.unwrap();
        lab.sites[0].write("took-lock", "");
        let new = lab.launch(1, "--take-over", true);
        eventually("the last step", async || new.is_suspended()).await;
        let wake = async {
            // Only so that the call most likely arrives while the old process stands still.
            tokio::time::sleep(Duration::from_millis(100)).await;
            new.signal("CONT");
        };
        tokio::join!(client.invalidate_tags(["tag"]), wake).0.unwrap();
        assert!(!client.contains("key").await.unwrap());
    });
}
