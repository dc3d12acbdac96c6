//! How the cluster stands, as far as this node can tell.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::peers::{Peer, Stage};
use super::place::{is_alone, is_removed};
use super::record::{can_answer_now, explain};
use super::shared::Failover;
use crate::cluster::{self, Closeness, Member, Rules};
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
    let of_nodes = match (rules.shard(), rules.follower()) {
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
        (Some(shard), _) if shard.primary.address == rules.me().address => {
            "the primary was at this address, but this node does not have its files, or another \
             machine gives the same address"
                .into()
        }
        (Some(shard), _) if rules.is_standby() => {
            format!(
                "the primary, {}, is lost{link}, and this node is to take over",
                shard.primary.address
            )
        }
        (Some(shard), _) => {
            format!("the primary, {}, cannot be reached{link}", shard.primary.address)
        }
    };
    coordinator.map_or(of_nodes.clone(), |cause| format!("{of_nodes}; {cause}"))
}

fn own_role(this: &Failover) -> &'static str {
    match **this.membership.standing() {
        _ if is_removed(this) => "removed",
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

fn describe(member: &Member, role: &str, version: &str, shard: Option<u32>) -> ClusterNode {
    let Member { address, zone, host, run, .. } = member.clone();
    let (role, version) = (role.into(), version.into());
    ClusterNode { address, role, version, shard, zone, host, run, lag: None, lag_bytes: None }
}

pub(crate) fn describe_self(this: &Failover) -> ClusterNode {
    let own = |rules: &Rules| (rules.me().clone(), rules.shard().map(|shard| shard.id));
    let (me, shard) = this.membership.view(own).unwrap_or_default();
    describe(&me, own_role(this), VERSION, shard)
}

/// What the record says of a shard.
pub(crate) fn shard_row(shard: &cluster::Shard) -> Shard {
    let shared_place = match shard.standby.as_ref().map(|it| it.closeness(&shard.primary)) {
        Some(Closeness::SameHost) => "host",
        Some(Closeness::SameZone) => "zone",
        Some(Closeness::Apart) | None => "",
    };
    Shard {
        id: Some(shard.id),
        primary: shard.primary.address.clone(),
        standby: shard.standby.as_ref().map(|it| it.address.clone()).unwrap_or_default(),
        slots: Some(shard.slots.len()),
        leaving: Some(shard.is_leaving),
        shared_place: shared_place.into(),
        ..Shard::default()
    }
}

/// Of this node's own shard, and what the record says of the whole cluster.
pub(crate) fn status(this: &Failover) -> GetClusterStatusResponse {
    let (rules, peers) = (this.membership.view(Rules::clone), this.peers.all());
    let (record, own) =
        (rules.as_ref().and_then(Rules::record), rules.as_ref().and_then(Rules::shard));
    let (listed, is_serving) = (own.and_then(|shard| shard.standby.as_ref()), can_answer_now(this));
    let describe = |peer: &Peer| {
        let is_listed = listed == Some(&peer.member);
        let role = match peer.stage {
            _ if !is_listed && record.is_some_and(|it| it.removed.contains(&peer.member.run)) => {
                "removed"
            }
            _ if peer.is_leaving => "leaving",
            Stage::Fed(_) if is_listed => "standby",
            Stage::Fed(_) => "catching-up",
            Stage::Copying => "copying",
            Stage::Spare => "spare",
        };
        let (lag, lag_bytes) = lag_of(this, peer).unzip();
        let node = describe(&peer.member, role, &peer.release, own.map(|shard| shard.id));
        ClusterNode { lag: lag.map(duration_to_proto), lag_bytes, ..node }
    };
    let me = describe_self(this);
    let (answered_by, is_primary) = (me.address.clone(), me.role == "primary");
    let nodes: Vec<_> = [me].into_iter().chain(peers.iter().map(describe)).collect();
    let is_paired = nodes.iter().any(|node| node.role == "standby") && !wants_other_standby(this);
    let is_at_rest = !this.membership.log.ownership.has_slot_work.load(Relaxed)
        && rules.as_ref().zip(record).is_some_and(|(rules, record)| {
            !record.is_changing()
                && !record.removed.contains(&rules.me().run)
                && record.standby_exchange().is_none()
        });
    GetClusterStatusResponse {
        name: this.url.name.clone(),
        shards: vec![Shard {
            serving: Some(is_serving),
            problem: if is_serving { String::new() } else { problem(this) },
            entries: this.node.catalog().ok().filter(|_| is_primary).map(|it| it.entries() as u64),
            move_error: this.move_error.lock().clone().unwrap_or_default(),
            ..own.map(shard_row).unwrap_or_default()
        }],
        settled: Some(is_primary && (is_paired || is_alone(this)) && is_at_rest),
        nodes,
        answered_by,
        coordinator_error: coordinator_error(this).unwrap_or_default(),
        failover_timeout: Some(duration_to_proto(this.timeout)),
        slot_count: record.map(|record| record.slot_count().get()),
        missing_shards: record.map(|record| record.missing_shards()),
        slots_to_move: Some(record.map_or(0, |record| record.slots_to_move())),
        unowned_slots: record.map(|record| record.unowned_slots().len()),
    }
}

fn wants_other_standby(this: &Failover) -> bool {
    this.rules_say(|rules| {
        rules.follower().is_some_and(|it| this.peers.has_farther_spare(rules.me(), &it.member))
    })
}

/// For the primary.
pub(crate) fn shard_info(this: &Failover) -> ShardInfo {
    let own = this.membership.view(|rules| rules.shard().map(shard_row)).flatten();
    let Shard { primary, standby, .. } = own.unwrap_or_default();
    let peer = this.peers.all().into_iter().find(|peer| peer.member.address == standby);
    let lag = peer.and_then(|peer| lag_of(this, &peer)).map(|(lag, _)| duration_to_proto(lag));
    let coordinator_failing = Some(coordinator_error(this).is_some());
    ShardInfo { primary, standby, lag, coordinator_failing }
}

pub(crate) fn figures(this: &Failover) -> ClusterFigures {
    let has_standby = |rules: &Rules| {
        rules.is_primary().then(|| rules.follower().is_some_and(|follower| follower.is_listed()))
    };
    let record = this.membership.view(|rules| rules.record().cloned()).flatten();
    let own = |rules: &Rules| {
        rules.shard().filter(|_| rules.is_primary()).map(|it| (it.id, it.slots.len()))
    };
    ClusterFigures {
        shard: this.membership.view(own).flatten(),
        shards: record.as_ref().map_or(0, |record| record.shards.len()),
        slots_to_move: record.map_or(0, |record| record.slots_to_move()),
        slots_taken: this.slots_taken.load(Relaxed),
        failed_moves: this.failed_moves.load(Relaxed),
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
