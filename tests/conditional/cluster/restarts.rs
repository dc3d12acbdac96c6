//! Coming back after all the nodes have stopped or crashed, and joining with data.

use super::coordinators::Kind;
use super::lab::{Lab, in_lab};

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

pub fn a_node_with_data_of_its_own_may_found_a_cluster_but_is_not_emptied_by_joining() {
    in_lab(Kind::Etcd, async |lab| {
        let [mut first, mut second] = [1, 2].map(|node| lab.launch(node, "", false));
        for (server, key) in [(&first, "first"), (&second, "second")] {
            server.logged("serving");
            server.fill(key);
        }
        lab.start(1, "--take-over");
        assert!(first.wait().success());
        assert_eq!(lab[1].keys(), "first");

        let log = lab.launch(2, "--take-over", true).failure();
        assert!(log.contains("would cost the running server its entries"), "{log}");
        second.stop();
        let log = lab.launch(2, "", true).failure();
        assert!(log.contains("entries of its own"), "{log}");
        let second = lab.launch(2, "", false);
        second.logged("serving");
        assert_eq!(second.keys(), "second");

        // Nor does a node leave its cluster by a take-over, or by a move.
        let log = lab.launch(1, "--take-over", false).failure();
        assert!(log.contains("needs --cluster"), "{log}");
        let log =
            lab.launch(3, &format!("--take-over --warm-from {}", first.address), false).failure();
        assert!(log.contains("it is in a cluster"), "{log}");
        assert_eq!(lab[1].keys(), "first");
    });
}
