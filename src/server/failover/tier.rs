//! A node of a static tier that joins a cluster: asking the proxy which slots are its own.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};

use anyhow::{Context, Result, anyhow, ensure};
use futures_util::StreamExt;
use tokio::time::timeout;

use super::greet::target;
use crate::cluster::SLOTS;
use crate::input::values::Address;
use crate::rpc::connect::{Connection, Credentials, Target, describe};
use crate::rpc::primary::{Rank, watch_rank};
use crate::rpc::proto::ContainsRequest;
use crate::rpc::{NODE_HEADER, number_in};
use crate::server::role::{Membership, Node};
use crate::slot::{SlotSet, key_in_each_slot};

/// For a process that is about to take the node over. It finds none if the running server is in a
/// cluster already, or if none runs, so a service can keep the flag.
pub(super) async fn find_slots(node: &Node, membership: &Membership) -> Result<()> {
    let (config, tier_slots) = (&node.config, node.config.tier.slots);
    let Some(proxy) = &config.failover.tier_proxy else { return Ok(()) };
    let token = node.access.admin_tokens().into_iter().next();
    let connect = async |target: Target| {
        let connection = target.connect().await.map_err(anyhow::Error::msg)?;
        connection.with_token(token.as_deref()).map_err(anyhow::Error::msg)
    };
    let Ok(running) = connect(target(&own_address(node), config)?).await else { return Ok(()) };
    let ask = async {
        if watch_rank(&running).await?.1.next().await.transpose()? != Some(Rank::NotInCluster) {
            return Ok(());
        }
        // Each of the tier's slots is a whole number of the cluster's.
        let count = tier_slots.saturating_mul(SLOTS.div_ceil(tier_slots));
        ensure!(
            count.get() <= SlotSet::MAX_COUNT,
            "a cluster has at most {} slots",
            SlotSet::MAX_COUNT
        );
        let proxy = match proxy.starts_with("http://") {
            true => Target::new(proxy, Credentials::default()).map_err(anyhow::Error::msg)?,
            false => target(proxy, config)?,
        };
        let (proxy, keys) = (connect(proxy).await?, key_in_each_slot(tier_slots));
        let (own, mut is_own) = (who_answers(&running, 0, &keys[0]).await?, Vec::new());
        for (slot, key) in (0..).zip(&keys) {
            is_own
                .push(who_answers(&proxy, slot, key).await.context(format!("slot {slot}"))? == own);
        }
        let slots =
            SlotSet::new(count, (0..count.get()).filter(|&it| is_own[(it % tier_slots) as usize]));
        ensure!(!slots.is_empty(), "it sends this node no slot");
        ensure!(
            !slots.is_all(),
            "it sends this node every slot, so it is no tier's proxy; leave the flag out"
        );
        Ok(_ = membership.tier_slots.set(slots))
    };
    let asked = timeout(config.load.stall_timeout, ask).await;
    asked
        .unwrap_or_else(|_| Err(anyhow!("it does not answer")))
        .context(format!("--tier-proxy {proxy}"))
}

fn own_address(node: &Node) -> String {
    node.config.tier.advertise.clone().unwrap_or_else(|| match node.config.listen.clone() {
        Address::Tcp(SocketAddr::V4(it)) if it.ip().is_unspecified() => {
            format!("{}:{}", Ipv4Addr::LOCALHOST, it.port())
        }
        Address::Tcp(SocketAddr::V6(it)) if it.ip().is_unspecified() => {
            format!("[{}]:{}", Ipv6Addr::LOCALHOST, it.port())
        }
        address => address.to_string(),
    })
}

/// The id of the node that has this slot's keys.
async fn who_answers(connection: &Connection, slot: u32, key: &str) -> Result<u64> {
    let request = connection.request(ContainsRequest { key: key.into() }, Some(slot));
    let reply = connection.cache().contains(request).await.map_err(|it| anyhow!(describe(&it)))?;
    number_in(reply.metadata(), NODE_HEADER).context("the reply does not say which node gave it")
}
