//! Coming back after all the nodes have stopped or crashed.

use tonic::Code;

use super::coordinators::Kind;
use super::lab::{Lab, in_lab};
use crate::harness::assert_refused;
use crate::proto::RecoverRequest;
use crate::proto::cluster_service_client::ClusterServiceClient;

async fn fill_pair(lab: &mut Lab, flags: &str) {
    lab.flags = format!("--failover-timeout 500ms {flags}");
    lab.start_all(2).await;
    lab[1].fill("saved");
    lab.run(1, "save").ok();
    lab[1].fill("late");
}

/// As by a power cut: neither sees the other go.
fn kill_both(lab: &mut Lab) {
    [1, 2].into_iter().for_each(|node| lab[node].suspend());
    [1, 2].into_iter().for_each(|node| lab.kill(node));
}

pub fn after_a_stop_of_all_they_come_back_in_any_order() {
    in_lab(Kind::Etcd, async |lab| {
        fill_pair(lab, "").await;
        for (stops, starts) in [([1, 2], [1, 2]), ([2, 1], [1, 2]), ([1, 2], [2, 1])] {
            stops.into_iter().for_each(|node| lab.stop(node));
            starts.into_iter().for_each(|node| _ = lab.start(node, ""));
            lab.settle().await;
            assert_eq!(lab[1].keys(), "late saved");
        }
        [1, 2].into_iter().for_each(|node| lab[node].signal("TERM"));
        [1, 2].into_iter().for_each(|node| assert!(lab[node].wait().success()));
        [1, 2].into_iter().for_each(|node| _ = lab.start(node, ""));
        lab.settle().await;
        assert_eq!(lab[1].keys(), "late saved");
    });
}

pub fn after_a_crash_of_all_either_journal_is_enough() {
    in_lab(Kind::Etcd, async |lab| {
        fill_pair(lab, "--journal write").await;
        for survivor in [1, 2, 2] {
            kill_both(lab);
            lab.start(survivor, "");
            lab[survivor].logged("serving");
            assert!(lab[survivor].keys().ends_with("late saved"));
            lab.start(3 - survivor, "");
            lab.settle().await;
            // The mark of whole files follows a copy within a second.
            crate::harness::eventually("a mark", async || {
                lab.sites[3 - survivor].files().contains(&"whole".into())
            })
            .await;
        }
    });
}

pub fn after_a_crash_of_all_without_journals_the_primary_waits_for_its_standby() {
    in_lab(Kind::Etcd, async |lab| {
        fill_pair(lab, "").await;
        kill_both(lab);
        lab.start(1, "");
        lab[1].logged("no call can be answered");
        lab.run(1, "get saved").fails(3, "may have later writes");
        lab.run(1, "health").fails(3, "not serving");
        lab.start(2, "");
        assert_eq!(lab.settle().await, (1, 2));
        assert_eq!(lab[1].keys(), "saved");
    });
}

pub fn where_that_is_unsafe_an_operator_is_told_the_loss_and_decides() {
    in_lab(Kind::Etcd, async |lab| {
        fill_pair(lab, "").await;
        lab.stop(2);
        lab[1].fill("later");
        lab.lose(1);
        [1, 2].into_iter().for_each(|node| _ = lab.start(node, ""));
        [1, 2].into_iter().for_each(|node| _ = lab[node].logged("no call can be answered"));
        assert!(lab.run(1, "cluster status").ok().contains("does not have its files"));
        lab.run(2, "cluster wait --timeout 100ms").fails(3, "cannot be reached");

        let refused = lab.run(2, "cluster recover");
        let told = String::from_utf8(refused.stdout.clone()).unwrap();
        assert!(told.contains("has 2 entries") && told.contains("not kept in sync"), "{told}");
        refused.fails(1, "--yes");
        lab.run(2, "get saved").fails(3, "cannot answer");
        lab.run(2, "cluster recover --yes").ok();
        assert_eq!(lab.settle().await, (2, 1));
        assert_eq!(lab[1].keys(), "late saved");

        // With its record gone too, no node can know that it is the latest.
        [1, 2].into_iter().for_each(|node| lab.stop(node));
        lab.coordinator.etcdctl("del /warmcache/warmcache").ok();
        [1, 2].into_iter().for_each(|node| _ = lab.start(node, ""));
        lab[2].logged("no call can be answered");
        lab.run(2, "get saved").fails(3, "record is gone");
        lab.run(2, "cluster recover --yes").ok();
        assert_eq!(lab.settle().await, (2, 1));
        assert_eq!(lab[1].keys(), "late saved");
    });
}

pub fn files_that_have_lost_writes_do_not_replace_those_of_the_standby() {
    in_lab(Kind::Etcd, async |lab| {
        fill_pair(lab, "--journal fsync").await;
        let files = |lab: &Lab, node: usize, start| {
            let names = lab.sites[node].files().into_iter().filter(|it| it.starts_with(start));
            names.map(|name| format!("snapshots/{name}")).collect::<Vec<_>>()
        };
        kill_both(lab);
        for name in [files(lab, 1, "journal-"), files(lab, 1, "snapshot-")].concat() {
            std::fs::remove_file(lab.sites[1].path(name)).unwrap();
        }
        lab.flags = "--failover-timeout 500ms".into();
        [1, 2].into_iter().for_each(|node| _ = lab.start(node, ""));
        assert_eq!(lab.settle().await, (2, 1));
        assert_eq!(lab[2].keys(), "late saved");

        // With no coordinator, the record goes on listing both.
        lab.run(2, "save").ok();
        lab[2].fill("last");
        lab.coordinator.kill_member(0);
        [1, 2].into_iter().for_each(|node| lab[node].signal("TERM"));
        [1, 2].into_iter().for_each(|node| assert!(lab[node].wait().success()));
        lab.sites[2].edit(&files(lab, 2, "snapshot-").pop().unwrap(), |file| file.truncate(30));
        lab.coordinator.restart_member(0, &lab.network);
        [1, 2].into_iter().for_each(|node| _ = lab.start(node, ""));
        assert_eq!(lab.settle().await, (1, 2));
        assert_eq!(lab[1].keys(), "last late saved");
    });
}

pub fn the_loss_of_a_recovery_is_told_by_the_present_record() {
    in_lab(Kind::Etcd, async |lab| {
        fill_pair(lab, "").await;
        // The standby does not learn that it has been dropped.
        lab.network.part(2, 1..lab.network.all().end);
        lab[1].fill("later");
        lab.kill(1);
        lab[2].logged("no call can be answered");
        lab.run(2, "cluster recover").fails(4, "the coordinator does not answer");
        lab.network.heal();
        lab[2].logged("the coordinator answers again");
        let told = String::from_utf8(lab.run(2, "cluster recover").stdout).unwrap();
        assert!(told.contains("not kept in sync"), "{told}");
        let early = RecoverRequest { confirm: true, serial: Some(2), shard: None };
        let refused = ClusterServiceClient::new(lab[2].channel()).recover(early).await;
        assert_refused(refused, Code::Aborted, &["has changed"]);
    });
}
