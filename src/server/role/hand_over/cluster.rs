//! Keeping a node's place in its cluster through a take-over on one machine.

use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};

use super::link::proto::{self, Hello, Offer};
use super::link::{FromOld, out_of_step};
use crate::cluster::Record;
use crate::server::role::member::{Bequest, keep_member_files};
use crate::server::role::node::Node;

/// For the old process, once no other hand-over can begin.
pub(super) fn prepare_to_give(node: &Node, hello: &Hello) -> Result<()> {
    let Some((membership, url)) =
        node.membership.as_ref().zip(node.config.failover.cluster.as_ref())
    else {
        return Ok(());
    };
    ensure!(
        hello.destination.is_none(),
        "it is in a cluster; start the new node with --cluster {url}, and then stop the old one"
    );
    ensure!(
        hello.cluster == url.name,
        "it is in a cluster, so the new process needs --cluster {url}"
    );
    ensure!(offered(node).is_some(), "it is still starting");
    keep_member_files(membership).context("it cannot write in its directory")
}

/// The number of the node's cluster, and its address there.
pub(super) fn offered(node: &Node) -> Option<(u64, String)> {
    node.membership.as_ref()?.view(|rules| (rules.seen().cluster, rules.me().address.clone()))
}

/// Fails if the new process could not go on to serve what it is offered.
pub(super) fn check_may_take(node: &Node, offer: &Offer) -> Result<()> {
    let Some(membership) = &node.membership else { return Ok(()) };
    let found = membership.first_sight.get().map(|record| record.as_ref().map(|it| it.cluster));
    if offer.cluster.is_none() && node.config.failover.tier_proxy.is_some() {
        let slots = membership.tier_slots.get().context(
            "the running server does not answer at its own address, so its slots are not known",
        )?;
        let record = membership.first_sight.get().context("the coordinator does not answer")?;
        let is_free = |record: &Arc<Record>| {
            record.slot_count() == slots.count() && record.unowned_slots().covers(slots)
        };
        ensure!(
            record.as_ref().is_none_or(is_free),
            "a shard of the cluster has some of its slots already; the cluster must be founded by a node of \
             this tier, with --tier-proxy and the same --slots"
        );
        return Ok(());
    }
    match (offer.cluster, found) {
        (Some(own), Some(Some(found))) if own != found => {
            bail!("--cluster leads to another cluster than the running server's")
        }
        (None, None) => bail!("the coordinator does not answer, so the cluster cannot be founded"),
        (None, Some(Some(_))) if offer.entries > 0 || offer.caches.len() > 1 => bail!(
            "the cluster exists already, and joining it would cost the running server its entries"
        ),
        _ => {}
    }
    let advertised = node.config.tier.advertise.as_ref().filter(|_| offer.cluster.is_some());
    ensure!(
        advertised.is_none_or(|it| *it == offer.advertised),
        "the cluster knows the running server as {}; give that as --advertise",
        offer.advertised
    );
    Ok(())
}

pub(super) fn encode(bequest: Bequest) -> Result<proto::Bequest> {
    let (confirmed, next_batch) = bequest.batches;
    Ok(proto::Bequest { rules: serde_json::to_string(&bequest.rules)?, confirmed, next_batch })
}

pub(super) fn decode(step: FromOld) -> Result<Bequest> {
    let FromOld::Bequest(bequest) = step else { return Err(out_of_step().into()) };
    let rules = serde_json::from_str(&bequest.rules).context("its place cannot be read")?;
    Ok(Bequest { rules, batches: (bequest.confirmed, bequest.next_batch) })
}
