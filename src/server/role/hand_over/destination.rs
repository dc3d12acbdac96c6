//! Where the old machine is to forward calls: working that out, and checking it before the move.

use std::error::Error;
use std::net::{IpAddr, Ipv4Addr, SocketAddr, ToSocketAddrs, UdpSocket};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use base64::prelude::{BASE64_STANDARD, Engine};
use tokio_rustls::rustls::client::verify_server_name;
use tokio_rustls::rustls::server::ParsedCertificate;
use tonic::Code;
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_client::HealthClient;
use tracing::warn;

use super::link::proto::Destination;
use crate::input::read_pem;
use crate::input::values::Address;
use crate::rpc::certificates::{Certificates, parse_certificates};
use crate::rpc::connect::describe;
use crate::rpc::proto::ContainsRequest;
use crate::rpc::proto::cache_service_client::CacheServiceClient;
use crate::rpc::{NODE_HEADER, number_in};
use crate::server::role::node::Node;
use crate::server::role::successor::Successor;

const CHECK_TIMEOUT: Duration = Duration::from_secs(15);

/// How `source` can reach this server, which listens on `listen`. It blocks.
pub(super) fn own_destination(node: &Node, listen: &Address, source: &str) -> Result<Destination> {
    let (access, tier) = (&node.config.access, &node.config.tier);
    let mut address = own_address(node, listen, source)?;
    let (mut ca, mut server_name) = (None, None);
    if let Some(own) = &access.tls_cert {
        let mut trusted = Certificates::new();
        for file in [own].into_iter().chain(&tier.warm_from_ca).chain(&access.tls_client_ca) {
            trusted.extend(parse_certificates(&read_pem(file)?).map_err(anyhow::Error::msg)?);
        }
        // A tier often shares one name, which its certificates have in place of addresses.
        let own = ParsedCertificate::try_from(&trusted[0])?;
        let is_own = |name: &String| {
            name.as_str().try_into().is_ok_and(|name| verify_server_name(&own, &name).is_ok())
        };
        server_name = tier.warm_from_server_name.clone().filter(is_own);
        let trusts_the_system = source.starts_with("https://") && tier.warm_from_ca.is_none();
        // Written anew, since a certificate's file may hold its key too.
        ca = (!trusts_the_system).then(|| trusted.iter().map(|it| pem(it)).collect());
        if !address.contains("://") && !address.starts_with("unix:") {
            address.insert_str(0, "https://");
        }
    }
    Ok(Destination { node: node.id, address, ca, server_name, proves_tokens: true })
}

/// For servers on the same network as `other`. It blocks.
pub(crate) fn own_address(node: &Node, listen: &Address, other: &str) -> Result<String> {
    Ok(match (&node.config.tier.advertise, listen) {
        (Some(advertised), _) => advertised.clone(),
        (None, Address::Unix(path)) => format!("unix:{}", std::path::absolute(path)?.display()),
        (None, Address::Tcp(address)) if address.ip().is_unspecified() => {
            SocketAddr::new(own_ip_towards(other)?, address.port()).to_string()
        }
        (None, Address::Tcp(address)) => address.to_string(),
    })
}

/// Asks the routing table. Connecting a datagram socket sends nothing.
pub(crate) fn own_ip_towards(source: &str) -> Result<IpAddr> {
    let authority = source.split_once("://").map_or(source, |it| it.1).trim_end_matches('/');
    if crate::rpc::unix::unix_path(source).is_ok_and(|path| path.is_some()) {
        return Ok(Ipv4Addr::LOCALHOST.into());
    }
    let routed = authority.to_socket_addrs().ok().into_iter().flatten().find_map(|peer| {
        let socket = UdpSocket::bind(if peer.is_ipv4() { "0.0.0.0:0" } else { "[::]:0" }).ok()?;
        socket.connect(peer).and_then(|()| socket.local_addr()).ok()
    });
    Ok(routed.context("cannot tell this machine's address; give it with --advertise")?.ip())
}

fn pem(certificate: &[u8]) -> String {
    let text = BASE64_STANDARD.encode(certificate);
    format!("-----BEGIN CERTIFICATE-----\n{text}\n-----END CERTIFICATE-----\n")
}

/// Fails unless forwarded calls would reach the server with this `id`. It sends no token.
pub(super) async fn check_forwarding(
    successor: &Successor,
    id: u64,
    must_be_open: bool,
) -> Result<()> {
    let check = async {
        let mut health = HealthClient::new(successor.channel.clone());
        let found = match health.check(HealthCheckRequest::default()).await {
            Ok(reply) => number_in(reply.metadata(), NODE_HEADER),
            Err(status) if status.source().is_some() => bail!(describe(&status)),
            // The caller is not told what a server says that only this one may be able to reach.
            Err(status) => {
                warn!(answer = status.message(), "the address of a move refuses a health check");
                None
            }
        };
        ensure!(found == Some(id), "another server answers there");
        if must_be_open {
            let mut cache = CacheServiceClient::new(successor.channel.clone());
            // It is not serving yet, so it answers UNAVAILABLE to a caller that it lets in.
            let refusal = cache.contains(ContainsRequest::default()).await.err();
            ensure!(
                refusal.is_none_or(|status| status.code() == Code::Unavailable),
                "it must take every token that the old server does, and ask for none if that has none"
            );
        }
        Ok(())
    };
    tokio::time::timeout(CHECK_TIMEOUT, check).await.context("there was no answer")?
}
