//! Founding a cluster and joining it, also where that must be refused.

use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::health_client::HealthClient;

use super::coordinators::Kind;
use super::lab::{Lab, address, in_lab};
use crate::harness::{eventually, get};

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

pub fn a_new_node_does_not_found_a_cluster_over_a_pair_whose_record_was_wiped() {
    in_lab(Kind::Etcd, async |lab| {
        lab.start_all(2).await;
        lab[1].fill("a");
        // The new node is the first to find that the record is gone.
        lab.network.part(lab.coordinator.hosts[0], [1, 2]);
        lab.coordinator.etcdctl("del /warmcache/warmcache").ok();
        lab.start(3, "");
        lab[3].logged("there is no such cluster yet");
        lab[3].suspend();
        lab.network.heal();
        lab[1].logged("in order again");
        lab[3].signal("CONT");
        assert_eq!(lab.settle().await, (1, 2));
        assert_eq!(lab[3].keys(), "a");
    });
}

pub fn a_node_is_refused_an_address_at_which_the_others_would_not_reach_it() {
    in_lab(Kind::Etcd, async |lab| {
        lab.flags = "--no-persistence".into();
        lab.start_all(1).await;
        lab[1].fill("a");
        let log = lab.launch(2, &format!("--advertise {}", address(1)), true).failure();
        assert!(log.contains("another server answers"), "{log}");
        let log = lab.launch(2, "--listen 127.0.0.1:50051", true).failure();
        assert!(log.contains("no other machine can reach"), "{log}");
        assert_eq!(lab[1].keys(), "a");
    });
}

pub fn a_primary_at_its_connection_limit_gets_a_standby() {
    in_lab(Kind::Etcd, async |lab| {
        lab.flags = "--max-connections 1".into();
        lab.start_all(1).await;
        let mut only_caller = lab[1].cache();
        only_caller.get(get("a")).await.unwrap();
        lab.start(2, "");
        eventually("a standby", async || lab.status(1)["shards"][0]["standby"] == address(2)).await;
        // This one is past the limit too, and was accepted later.
        let _spare = std::net::TcpStream::connect(address(1))
            .map(|mut socket| std::io::copy(&mut socket, &mut std::io::sink()));
        assert!(!lab[2].log().contains("no link to the primary"));
        lab.run(1, "get a").fails(4, "--max-connections");
    });
}

async fn is_ready(lab: &Lab, node: usize) -> bool {
    let request = HealthCheckRequest { service: "warmcache.ready".into() };
    let reply = HealthClient::new(lab[node].channel()).check(request).await.unwrap();
    reply.into_inner().status() == ServingStatus::Serving
}

pub fn a_node_is_ready_only_once_the_primary_could_be_stopped() {
    in_lab(Kind::Etcd, async |lab| {
        lab.start_all(1).await;
        eventually("the primary is ready", async || is_ready(lab, 1).await).await;
        // It cannot list a standby now.
        lab.network.part(1, lab.coordinator.hosts.clone());
        lab.start(2, "");
        lab[1].logged("the new standby has caught up");
        lab[2].logged("serving");
        assert!(!is_ready(lab, 2).await);
        lab.network.heal();
        eventually("the standby is ready", async || is_ready(lab, 2).await).await;
        assert_eq!(lab.status(1)["shards"][0]["standby"], address(2));
    });
}
