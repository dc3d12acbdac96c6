//! Reaching another node, and each knowing that the other has an admin token before one is sent.
//!
//! The caller proves itself first, so that a stranger gets nothing to guess a token against.

use std::collections::HashSet;

use anyhow::{Context, Result, anyhow, ensure};
use bytes::Bytes;
use tokio::sync::mpsc::{UnboundedSender, unbounded_channel};
use tokio::time::timeout;
use tonic::{Code, Status, Streaming};

use super::protocol::ToPrimary;
use super::protocol::proto::peer_service_client::PeerServiceClient;
use super::protocol::proto::{FollowRequest, FollowResponse, GreetRequest, GreetResponse};
use super::shared::Failover;
use crate::cluster::Member;
use crate::input::read_pem;
use crate::rpc::MAX_MESSAGE_LEN;
use crate::rpc::connect::{Connection, Credentials, Target, describe};
use crate::server::auth::{Purpose, Right, new_challenge};
use crate::server::process::Config;
use crate::server::role::{Successor, own_identity};

/// Each proof is also a guess at a token, so one call may not make many.
const MAX_PROOFS: usize = 32;
/// The primary keeps less than this in flight.
pub(super) const WINDOW: u32 = 4 << 20;

pub(super) struct Greeted {
    pub connection: Connection,
    /// For the standby that was asked about, if it has restarted.
    pub has_whole_files: Option<bool>,
}

/// The nodes of a cluster all use TLS, or none does. It reads files.
pub(super) fn target(address: &str, config: &Config) -> Result<Target> {
    let (access, flags) = (&config.access, &config.failover);
    let trusted = access.tls_cert.iter().chain(&flags.peer_ca).chain(&access.tls_client_ca);
    let trusted = trusted.map(|file| read_pem(file)).collect::<Result<Vec<_>>>()?;
    let credentials = Credentials {
        token: None,
        ca: (!trusted.is_empty()).then(|| trusted.join(&b'\n')),
        identity: own_identity(access).transpose()?,
        server_name: flags.peer_server_name.clone(),
    };
    Target::new(address, credentials).map_err(anyhow::Error::msg)
}

fn purpose(side: &str, nonce: &[u8], address: &str) -> Purpose {
    Purpose::new(&[b"peer", side.as_bytes(), nonce, address.as_bytes()])
}

/// The connection shows a token that both nodes have.
pub(super) async fn greet(
    this: &Failover,
    address: &str,
    standby: Option<Member>,
) -> Result<Greeted> {
    let (mut tokens, nonce) = (this.node.access.admin_tokens(), new_challenge()?);
    tokens.truncate(MAX_PROOFS);
    let prove = |side, token| purpose(side, &nonce, address).prove(&Right::Admin, token);
    let proofs = tokens.iter().map(|token| prove("caller", token)).collect();
    let request = GreetRequest { nonce: nonce.clone(), proofs, standby: standby.map(Into::into) };
    let exchange = async {
        let target = target(address, &this.node.config)?.with_window(WINDOW);
        let connection = target.connect().await.map_err(anyhow::Error::msg)?;
        let reply = PeerServiceClient::new(connection.channel.clone()).greet(request).await;
        let reply = reply.map_err(|status| match status.code() {
            Code::Unimplemented => anyhow!("the server there is of a release that has no clusters"),
            _ => anyhow!(describe(&status)),
        });
        anyhow::Ok((connection, reply?.into_inner()))
    };
    let exchanged = timeout(this.longest_silence(), exchange).await;
    let (connection, reply) = exchanged.ok().context("it does not answer")??;
    let shared = tokens.iter().find(|token| prove("callee", token) == reply.proof);
    ensure!(shared.is_some() || tokens.is_empty(), "it has none of this node's admin tokens");
    let connection =
        connection.with_token(shared.map(String::as_str)).map_err(anyhow::Error::msg)?;
    Ok(Greeted { connection, has_whole_files: reply.has_whole_files })
}

/// For the calls that this node passes on. They go out from the main thread, so that the cluster's own
/// work does not hold them up.
pub(super) fn connect_for_calls(this: &Failover, address: &str) -> Result<Connection> {
    let (config, _entered) = (&this.node.config, this.main_runtime.enter());
    Ok(Successor::connect(target(address, config)?, config))
}

/// Opens a Follow call to a primary that has been greeted.
pub(super) async fn open_link(
    this: &Failover,
    connection: &Connection,
    first: ToPrimary,
) -> Result<(UnboundedSender<FollowRequest>, Streaming<FollowResponse>)> {
    let (requests, mut queued) = unbounded_channel();
    requests.send(first.into())?;
    let queued = futures_util::stream::poll_fn(move |context| queued.poll_recv(context));
    // A batch can have the largest value, and more before it.
    let mut client = PeerServiceClient::new(connection.channel.clone())
        .max_decoding_message_size(2 * MAX_MESSAGE_LEN);
    let opened = timeout(this.longest_silence(), client.follow(connection.request(queued, None)));
    let opened = opened.await.ok().context("it does not answer")?;
    Ok((requests, opened.map_err(|status| anyhow!(describe(&status)))?.into_inner()))
}

pub(crate) fn answer_greeting(
    this: &Failover,
    request: GreetRequest,
) -> Result<GreetResponse, Status> {
    let me = this.membership.view(|rules| rules.me().clone());
    let me = me.ok_or_else(|| Status::unavailable("it is still restoring its cache"))?;
    let (tokens, purpose) =
        (this.node.access.admin_tokens(), |side| purpose(side, &request.nonce, &me.address));
    let proofs: HashSet<Bytes> = request.proofs.iter().take(MAX_PROOFS).cloned().collect();
    let (of_caller, mut proof) = (purpose("caller"), None);
    // All are tried, or the time would tell which was guessed.
    for token in tokens.iter().filter(|token| of_caller.is_proved(&Right::Admin, token, &proofs)) {
        proof = Some(purpose("callee").prove(&Right::Admin, token));
    }
    if proof.is_none() && !tokens.is_empty() {
        return Err(Status::unauthenticated(
            "the nodes of a cluster must share a token in --admin-token-file, and be called at \
             the address that they advertise",
        ));
    }
    let has_restarted = |standby: Member| this.membership.view(|it| it.has_restarted(&standby))?;
    let has_whole_files = request.standby.map(Member::from).and_then(has_restarted);
    Ok(GreetResponse { proof: proof.unwrap_or_default(), has_whole_files })
}
