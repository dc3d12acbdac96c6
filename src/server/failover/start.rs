//! Joining a cluster.

use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use tracing::info;

use super::address::reachable_address;
use super::shared::Failover;
use super::{follow, greet, leads, place, record, slots, tier, upkeep};
use crate::cluster::{Coordinator, CoordinatorError, Member, Restart, Rules, Seen, grant_wait};
use crate::input::values::Address;
use crate::server::process::{Config, new_runtime};
use crate::server::role::{Node, Saved, keep_member_files, new_id};

fn coordinator(config: &Config) -> Option<Result<Coordinator>> {
    Some(Coordinator::new(config.failover.cluster.as_ref()?, &config.failover.coordinator))
}

/// It connects to nothing.
pub(crate) fn check_flags(config: &Config) -> Result<()> {
    let Some(_) = coordinator(config).transpose()? else { return Ok(()) };
    ensure!(
        config.access.admin_token_file.is_some() || !config.access.has_tokens(),
        "--cluster with tokens needs --admin-token-file, by which the nodes know each other"
    );
    let advertised = config.tier.advertise.as_deref().unwrap_or("localhost:1");
    greet::target(advertised, config).map(drop).context("--advertise or --peer-ca")
}

/// A process that has taken over cannot give the cache back, so it first makes sure that it is let in.
pub(crate) async fn look_before_take_over(node: &Node) -> Result<()> {
    let coordinator = coordinator(&node.config).filter(|_| node.config.take_over).transpose()?;
    let Some((mut coordinator, membership)) = coordinator.zip(node.membership.as_ref()) else {
        return Ok(());
    };
    tier::find_slots(node, membership).await.context("cannot take over")?;
    for _ in 0..2 {
        match coordinator.read().await {
            Ok(record) => return Ok(_ = membership.first_sight.set(record)),
            Err(error @ CoordinatorError::Refused(_)) => bail!("cannot take over: {error}"),
            Err(CoordinatorError::Unreachable(_)) => {}
        }
    }
    Ok(())
}

/// For a node that has its caches. It blocks for a moment.
pub(crate) fn start(this: &Arc<Failover>, saved: Saved, listen: &Address) -> Result<()> {
    let (node, membership) = (&this.node, &this.membership);
    let coordinator = coordinator(&node.config).context("there is no --cluster")??;
    // After a take-over in place it has the rules of the process before.
    if membership.view(|_| ()).is_none() {
        let (address, run) = (reachable_address(this, listen, &coordinator.address)?, new_id());
        let copy = saved.member.map_or_else(new_id, |member| member.copy);
        let (flags, keeps_files) = (&node.config.failover, node.config.directory().is_some());
        let [zone, host] = [&flags.zone, &flags.host].map(|it| it.clone().unwrap_or_default());
        let me = Member { copy, run, address, keeps_files, zone, host };
        let timeout = grant_wait(this.timeout);
        let (seen, earlier_timeout) = match saved.member {
            Some(it) => (Seen { cluster: it.cluster, serial: it.serial }, it.longest_timeout),
            None => (Seen { cluster: copy, serial: 0 }, timeout),
        };
        let has_entries = node.catalog()?.has_own_data();
        let lacks_slots = flags.tier_proxy.is_some() && membership.tier_slots.get().is_none();
        ensure!(
            !(lacks_slots && has_entries && seen.serial == 0),
            "--tier-proxy: this node has not joined yet, and can learn its slots only while it \
             serves; start it without --cluster, and then take it over"
        );
        let restart = Restart::new(saved.is_whole, has_entries, membership.now());
        info!(cluster = %this.url, address = me.address, "joining the cluster");
        let rules = Rules::new(me, seen, restart, (timeout, earlier_timeout));
        membership.join(rules.bringing(membership.tier_slots.get().cloned()));
        // The record must not come to name a copy that a restart would not know as its own.
        let written = keep_member_files(membership).context("cannot write the file `member`");
        written.or_else(|error| saved.member.map(drop).ok_or(error))?;
    }
    let runtime = new_runtime()?;
    node.workers.add_guest(runtime.handle().clone());
    let this = this.clone();
    let run = move || {
        let work = async {
            tokio::join!(
                record::keep_record(&this, coordinator),
                follow::follow_the_primary(this.clone()),
                upkeep::watch_follower(&this),
                upkeep::watch_health(&this),
                upkeep::keep_in_step(&this),
                place::keep_place(&this),
                slots::keep_slots(&this),
            );
        };
        let has_been_replaced = this.node.role.wait_for(|role| role.successor().is_some());
        let until_replaced = async {
            tokio::select! {
                biased;
                () = has_been_replaced => {}
                () = work => {}
            }
        };
        // A call for all shards that is under way at a take-over still needs its ways to them.
        runtime.block_on(async { tokio::join!(until_replaced, leads::watch_leads(&this)) });
    };
    std::thread::Builder::new().name("warmcache-cluster".into()).spawn(run)?;
    Ok(())
}
