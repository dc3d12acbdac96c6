//! The address by which the other nodes know this one. A node without files is known by nothing
//! else, so two that gave the same one would each take the other for its own earlier process.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Result, ensure};
use tokio::time::timeout;
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_client::HealthClient;

use super::greet::target;
use super::shared::Failover;
use crate::input::values::Address;
use crate::rpc::{NODE_HEADER, number_in};
use crate::server::role::{own_address, own_ip_towards};

const CHECK_TIMEOUT: Duration = Duration::from_secs(1);

/// It blocks.
pub(super) fn reachable_address(
    this: &Failover,
    listen: &Address,
    coordinator: &str,
) -> Result<String> {
    let (node, config) = (&this.node, &this.node.config);
    let address = own_address(node, listen, coordinator)?;
    if config.tier.advertise.is_none() {
        let is_local = address.parse().ok().is_none_or(|it: SocketAddr| it.ip().is_loopback());
        let is_wildcard = matches!(listen, Address::Tcp(it) if it.ip().is_unspecified());
        let has_remote_coordinator =
            || own_ip_towards(coordinator).is_ok_and(|ip| !ip.is_loopback());
        ensure!(
            !(is_local && (is_wildcard || has_remote_coordinator())),
            "the cluster would know this node as {address}, which no other machine can reach; give \
             its address with --listen or --advertise"
        );
    } else if !config.take_over {
        // No answer proves nothing: a name may not resolve yet, or not from here.
        let found = this
            .main_runtime
            .block_on(async { timeout(CHECK_TIMEOUT, who_is_at(this, &address)).await });
        ensure!(
            found.ok().flatten().is_none_or(|id| id == node.id),
            "another server answers at {address}; each node needs an --advertise of its own"
        );
    }
    Ok(address)
}

async fn who_is_at(this: &Failover, address: &str) -> Option<u64> {
    let channel = target(address, &this.node.config).ok()?.connect().await.ok()?.channel;
    let reply = HealthClient::new(channel).check(HealthCheckRequest::default()).await.ok()?;
    number_in(reply.metadata(), NODE_HEADER)
}
