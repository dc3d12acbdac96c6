//! Each kind of fault in turn, under load, with every key's history checked.
//!
//! `WARMCACHE_FAILOVERS=200` goes on until the primary has been lost that many times.

use std::time::Duration;

use tokio::time::sleep;
use warmcache::client::Error;

use super::callers::Callers;
use super::coordinators::Kind;
use super::history::Operation;
use super::lab::{Lab, NODES, in_lab};
use super::network::CALLER;
use crate::harness::eventually;

const TIMEOUT: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, Debug, PartialEq)]
enum Fault {
    KillPrimary,
    LosePrimarysMachine,
    RestartPrimaryAtOnce,
    FreezePrimary,
    CutPrimaryFromAllButCallers,
    PrimaryHearsNoNodeOrCoordinator,
    NoNodeOrCoordinatorHearsPrimary,
    PartPrimaryAndStandby,
    StandbyHearsNoPrimary,
    PrimaryHearsNoStandby,
    KillStandby,
    FreezeStandby,
    LoseCoordinatorsLeader,
    LoseCoordinatorsLeaderAndPrimary,
    Switchover,
    StopPrimary,
    StopStandby,
    ReplacePrimaryInPlace,
    ReplaceStandbyInPlace,
}

use Fault::*;

const UNSEEN: [Fault; 8] = [
    Switchover,
    StopPrimary,
    StopStandby,
    ReplacePrimaryInPlace,
    ReplaceStandbyInPlace,
    KillStandby,
    FreezeStandby,
    LoseCoordinatorsLeader,
];
const FAILOVERS: [Fault; 8] = [
    KillPrimary,
    LosePrimarysMachine,
    RestartPrimaryAtOnce,
    FreezePrimary,
    CutPrimaryFromAllButCallers,
    PrimaryHearsNoNodeOrCoordinator,
    NoNodeOrCoordinatorHearsPrimary,
    LoseCoordinatorsLeaderAndPrimary,
];
/// Either node may win.
const RACES: [Fault; 3] = [PartPrimaryAndStandby, StandbyHearsNoPrimary, PrimaryHearsNoStandby];

pub fn each_key_stays_linearizable_on_etcd() {
    in_lab(Kind::EtcdOfThree, async |lab| run(lab, true).await);
}

pub fn each_key_stays_linearizable_on_kubernetes() {
    in_lab(Kind::Kubernetes, async |lab| {
        run(lab, false).await;
        // The account may touch no other ConfigMap.
        lab.kill(1);
        let log = lab.launch(1, "--cluster kubernetes://default/other", true).failure();
        assert!(log.contains("403") && log.contains("cannot get resource"), "{log}");
    });
}

async fn run(lab: &mut Lab, has_leader: bool) {
    let wanted = std::env::var("WARMCACHE_FAILOVERS").map_or(0, |it| it.parse().unwrap());
    lab.flags = format!("--failover-timeout {TIMEOUT:?}");
    lab.start_all(3).await;
    let needs_leader =
        |it: &Fault| matches!(it, LoseCoordinatorsLeader | LoseCoordinatorsLeaderAndPrimary);
    let mut faults = [&FAILOVERS[..], &RACES, &UNSEEN].concat();
    faults.retain(|fault| has_leader || !needs_leader(fault));
    let (mut failovers, mut calls, mut in_doubt, mut round) = (0, 0, 0, 0);
    while round < faults.len() || failovers < wanted {
        let (fault, roles) = (faults[round % faults.len()], lab.settle().await);
        eprintln!("round {round}: {fault:?}, with {roles:?}");
        // Nodes come back with another journal mode now and then.
        let flags = ["", "--journal write", "--journal fsync"][round % 4 % 3];
        let callers = Callers::start(round as u64).await;
        lab.client().put(format!("round:{round}"), "kept").await.unwrap();
        inflict(lab, fault, roles, flags, &callers).await;
        let (primary, _) = lab.settle().await;
        let (failures, count) = callers.finish().await;
        for (operation, error) in &failures {
            let is_in_flight =
                matches!(error, Error::OutcomeUnknown(_)) && !UNSEEN.contains(&fault);
            assert!(
                is_in_flight && !matches!(operation, Operation::Read(_)),
                "{operation:?}: {error}"
            );
        }
        round += 1;
        assert_eq!(lab.client().keys("round:").await.unwrap().len(), round);
        failovers += usize::from(primary != roles.0 && !UNSEEN.contains(&fault));
        (calls, in_doubt) = (calls + count, in_doubt + failures.len());
    }
    eprintln!("{round} faults, {failovers} failovers, {calls} calls, {in_doubt} writes in doubt");
}

/// It mends the fault again before it returns.
async fn inflict(
    lab: &mut Lab,
    fault: Fault,
    (primary, standby): (usize, usize),
    flags: &str,
    callers: &Callers,
) {
    let others: Vec<_> = NODES.into_iter().filter(|&node| node != primary).collect();
    let servers = lab.network.all().filter(|&host| host != CALLER && host != primary);
    let leader = matches!(fault, LoseCoordinatorsLeader | LoseCoordinatorsLeaderAndPrimary)
        .then(|| lab.coordinator.leader());
    if let Some(leader) = leader {
        lab.network.part(lab.coordinator.hosts[leader], lab.network.all());
    }
    match fault {
        KillPrimary | LoseCoordinatorsLeaderAndPrimary => lab.kill(primary),
        LosePrimarysMachine => {
            lab.network.part(primary, lab.network.all());
            lab.lose(primary);
        }
        RestartPrimaryAtOnce => _ = lab.start(primary, flags),
        FreezePrimary => lab[primary].suspend(),
        CutPrimaryFromAllButCallers => lab.network.part(primary, servers),
        PrimaryHearsNoNodeOrCoordinator => lab.network.cut(servers.map(|host| (host, primary))),
        NoNodeOrCoordinatorHearsPrimary => lab.network.cut(servers.map(|host| (primary, host))),
        PartPrimaryAndStandby => lab.network.part(primary, [standby]),
        StandbyHearsNoPrimary => lab.network.cut([(primary, standby)]),
        PrimaryHearsNoStandby => lab.network.cut([(standby, primary)]),
        KillStandby => lab.kill(standby),
        FreezeStandby => lab[standby].suspend(),
        LoseCoordinatorsLeader => sleep(2 * TIMEOUT).await,
        Switchover => {
            lab.run(standby, "cluster switchover").ok();
            assert_eq!(lab.primary_among(&NODES).await, standby);
        }
        StopPrimary => lab.stop(primary),
        StopStandby => lab.stop(standby),
        ReplacePrimaryInPlace | ReplaceStandbyInPlace => {
            let node = if fault == ReplacePrimaryInPlace { primary } else { standby };
            let mut old = lab.start(node, &format!("--take-over {flags}")).unwrap();
            let status = old.wait();
            lab.keep_log(&old);
            assert!(status.success());
            assert_eq!(lab.settle().await, (primary, standby), "a take-over keeps its role");
        }
    }
    if FAILOVERS.contains(&fault) {
        lab.primary_among(&others).await;
    } else if RACES.contains(&fault) || matches!(fault, KillStandby | FreezeStandby) {
        let spare = others.iter().copied().find(|&node| node != standby).unwrap();
        let was_replaced = async || {
            let shard = &lab.status(spare)["shards"][0];
            shard["serving"] == true && shard["standby"] == super::lab::address(spare)
        };
        eventually("the spare becomes the standby", was_replaced).await;
    }
    callers.until_written().await;

    lab.network.heal();
    match fault {
        KillPrimary | LosePrimarysMachine | LoseCoordinatorsLeaderAndPrimary | StopPrimary => {
            lab.start(primary, flags);
        }
        KillStandby | StopStandby => _ = lab.start(standby, flags),
        FreezePrimary => lab[primary].signal("CONT"),
        FreezeStandby => lab[standby].signal("CONT"),
        _ => {}
    }
    if leader.is_some() {
        lab.coordinator.leader();
        let has_coordinator = |node| lab.metric(node, "coordinator_failing ") == "0";
        eventually("the coordinator is back", async || NODES.into_iter().all(has_coordinator))
            .await;
    }
}
