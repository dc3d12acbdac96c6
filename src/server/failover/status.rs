//! How the cluster stands, as far as this node can tell.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::peers::{Peer, Stage};
use super::record::{can_answer_now, explain};
use super::shared::Failover;
use crate::cluster::Rules;
use crate::rpc::duration_to_proto;
use crate::rpc::proto::{ClusterNode, GetClusterStatusResponse, Shard, ShardInfo};
use crate::server::metrics::ClusterFigures;
use crate::server::process::VERSION;
use crate::server::role::Standing;

/// Why a call would have to wait here, if it does.
pub(super) fn problem(this: &Failover) -> String {
    let Some(rules) = this.membership.view(Rules::clone) else { return "it is starting".into() };
    let (coordinator, link) =
        (this.coordinator_error.lock().clone(), this.link_error.lock().clone());
    let link = link.map(|cause| format!(" ({cause})")).unwrap_or_default();
    let of_nodes = match (rules.record(), rules.follower()) {
        (_, Some(follower)) => format!(
            "the standby, {}, does not confirm, and is still in the record",
            follower.member.address
        ),
        _ if rules.is_primary() => "the primary is changing".into(),
        _ if let Some(fault) = rules.fault() => {
            format!("{}, and no primary has written it again", explain(fault))
        }
        (None, _) => "this node has not joined yet".into(),
        _ if let Some(standby) = rules.standby_to_ask() => format!(
            "this node was the primary and has restarted, and its standby, {}, may have later \
             writes but has not taken over{link}",
            standby.address
        ),
        (Some(record), _) if record.primary.address == rules.me().address => {
            "the primary was at this address, but this node does not have its files, or another \
             machine gives the same address"
                .into()
        }
        (Some(record), _) if rules.is_standby() => {
            format!(
                "the primary, {}, is lost{link}, and this node is to take over",
                record.primary.address
            )
        }
        (Some(record), _) => {
            format!("the primary, {}, cannot be reached{link}", record.primary.address)
        }
    };
    coordinator.map_or(of_nodes.clone(), |cause| format!("{of_nodes}; {cause}"))
}

fn own_role(this: &Failover) -> &'static str {
    match **this.membership.standing() {
        _ if !can_answer_now(this) => "waiting",
        Standing::Primary(_) => "primary",
        _ if this.rules_say(Rules::is_standby) => "standby",
        _ if this.is_fed.load(Relaxed) => "catching-up",
        _ if this.copy_turn.try_lock().is_err() => "copying",
        _ => "spare",
    }
}

/// For the peer that is sent the log.
fn lag_of(this: &Failover, peer: &Peer) -> Option<(Duration, u64)> {
    let (Stage::Fed(last), log) = (peer.stage, &this.membership.log) else { return None };
    Some((last.unwrap_or_default().max(log.lag()), log.unconfirmed_bytes()))
}

fn coordinator_error(this: &Failover) -> Option<String> {
    let fault = this.membership.view(Rules::fault).flatten();
    this.coordinator_error.lock().clone().or(fault.map(|fault| explain(fault).into()))
}

pub(crate) fn status(this: &Failover) -> GetClusterStatusResponse {
    let (rules, peers) = (this.membership.view(Rules::clone), this.peers.all());
    let (record, is_serving) = (rules.as_ref().and_then(Rules::record), can_answer_now(this));
    let listed = record.and_then(|record| record.standby.as_ref());
    let answered_by = rules.as_ref().map(|rules| rules.me().address.clone()).unwrap_or_default();
    let describe = |peer: &Peer| {
        let role = match peer.stage {
            _ if peer.is_leaving => "leaving",
            Stage::Fed(_) if listed == Some(&peer.member) => "standby",
            Stage::Fed(_) => "catching-up",
            Stage::Copying => "copying",
            Stage::Spare => "spare",
        };
        let (lag, lag_bytes) = lag_of(this, peer).unzip();
        let (address, version) = (peer.member.address.clone(), peer.release.clone());
        ClusterNode {
            address,
            role: role.into(),
            version,
            lag: lag.map(duration_to_proto),
            lag_bytes,
        }
    };
    let me = ClusterNode {
        address: answered_by.clone(),
        role: own_role(this).into(),
        version: VERSION.into(),
        ..ClusterNode::default()
    };
    let nodes: Vec<_> = [me].into_iter().chain(peers.iter().map(describe)).collect();
    let has = |role| nodes.iter().any(|node| node.role == role);
    // Just after a failover the other nodes have not found the new primary yet.
    let has_met_all =
        this.membership.term().is_some_and(|term| term.age() > this.longest_silence());
    let is_alone = listed.is_none() && has_met_all && peers.iter().all(|peer| peer.is_leaving);
    GetClusterStatusResponse {
        name: this.url.name.clone(),
        shards: vec![Shard {
            primary: record.map(|record| record.primary.address.clone()).unwrap_or_default(),
            standby: listed.map(|standby| standby.address.clone()).unwrap_or_default(),
            serving: Some(is_serving),
            problem: if is_serving { String::new() } else { problem(this) },
        }],
        settled: Some(has("primary") && (has("standby") || is_alone)),
        nodes,
        answered_by,
        coordinator_error: coordinator_error(this).unwrap_or_default(),
        failover_timeout: Some(duration_to_proto(this.timeout)),
    }
}

/// For the primary.
pub(crate) fn shard_info(this: &Failover) -> ShardInfo {
    let status = status(this);
    let Shard { primary, standby, .. } = status.shards.into_iter().next().unwrap_or_default();
    let lag = status.nodes.iter().find(|node| node.address == standby).and_then(|node| node.lag);
    let coordinator_failing = Some(!status.coordinator_error.is_empty());
    ShardInfo { primary, standby, lag, coordinator_failing }
}

pub(crate) fn figures(this: &Failover) -> ClusterFigures {
    let has_standby = |rules: &Rules| {
        rules.is_primary().then(|| rules.follower().is_some_and(|follower| follower.is_listed()))
    };
    ClusterFigures {
        name: this.url.name.clone(),
        role: own_role(this),
        has_standby: this.membership.view(has_standby).flatten(),
        lag: this.peers.all().iter().find_map(|peer| lag_of(this, peer)),
        is_coordinator_failing: coordinator_error(this).is_some(),
        failovers: this.failovers.load(Relaxed),
        dropped_standbys: this.dropped_standbys.load(Relaxed),
        dropped_reads: this.membership.log.dropped_reads.load(Relaxed),
    }
}
