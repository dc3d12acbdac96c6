//! The old machine's part in a move.

use std::sync::Arc;

use anyhow::{Context, Result};
use futures_util::Stream;
use http::HeaderMap;
use tokio::runtime::Handle;
use tokio::sync::mpsc;
use tonic::{Request, Streaming};
use tracing::{error, info, warn};

use super::destination::check_forwarding;
use super::grpc_link::GrpcLink;
use super::link::proto::{Destination, GetOutcomeRequest, HandOverRequest, HandOverResponse};
use super::link::{FromNew, FromOld, ToNew, out_of_step};
use super::old_side::OldSide;
use super::tokens::{Doubt, Evidence};
use crate::persist::disk::Move;
use crate::persist::disk::MoveFile::{MovedIn, MovedTo, MovingOut};
use crate::server::process::reached;
use crate::server::role::node::Node;
use crate::server::role::state::Role;
use crate::server::role::successor::Successor;
use crate::store::Standstill;

/// Answers one HandOver call, on a thread of its own.
pub(crate) fn move_out(
    node: Arc<Node>,
    request: Request<Streaming<HandOverRequest>>,
) -> impl Stream<Item = HandOverResponse> {
    let (metadata, _, receiver) = request.into_parts();
    let (sender, mut responses) = mpsc::channel(2);
    let link =
        GrpcLink { sender, receiver, runtime: Handle::current(), shutdown: node.shutdown.clone() };
    tokio::task::spawn_blocking(move || {
        let mut side = OldSide::new(&node, link);
        let _ =
            give(&node, &mut side, metadata.into_headers()).inspect_err(|error| side.refuse(error));
    });
    futures_util::stream::poll_fn(move |context| responses.poll_recv(context))
}

/// Whether the cache has moved to the server that asks. `None` while that may yet happen, or if it
/// was not this directory's.
pub(crate) async fn outcome(node: &Node, asked: GetOutcomeRequest) -> Option<bool> {
    let role = node.role.get().clone();
    let is_open = matches!(&*role, Role::Serving(catalog) if !catalog.default.is_closed());
    if let Some(successor) = role.successor() {
        let moved = successor.moved.as_ref().filter(|moved| moved.origin == asked.origin)?;
        return Some(moved.id == asked.node);
    }
    let read = async |file| {
        let read = node.on_catalog(move |it| Ok(it.default.files.directory.read_move(file)));
        read.await.ok()?.ok()?
    };
    // The old server's name may have been given to the new one, which is then asked in its place.
    if read(MovedIn).await.is_some_and(|it| (it.id, it.origin) == (asked.node, asked.origin)) {
        return Some(true);
    }
    let begun = read(MovingOut).await?;
    (is_open && begun.origin == asked.origin).then_some(false)
}

/// An error means that the cache has not moved.
fn give(node: &Node, side: &mut OldSide<'_, impl ToNew>, headers: HeaderMap) -> Result<()> {
    let (hello, catalog) = side.greet()?;
    let (_held, mut stores) = catalog.hold();
    side.check_release(&stores)?;
    let destination = hello.destination.ok_or_else(out_of_step)?;
    // Before this server connects to an address that the caller has chosen.
    let evidence = Evidence::gather(side, &node.access, &destination, headers)?;
    let doubt = evidence.check(&node.access)?;
    let Destination { node: id, address, ca, server_name, .. } = destination;
    let directory = &catalog.default.files.directory;
    let origin =
        directory.read_move(MovingOut).ok().flatten().map_or(node.id, |earlier| earlier.origin);
    let moved = Move { id, origin, address: address.clone(), ca, server_name };
    let successor = Successor::on_another_machine(moved.clone(), &node.config)?;
    let checked = check_forwarding(&successor, id, doubt == Doubt::MustBeOpen);
    let checked = node.shutdown.run_until_cancelled(checked);
    let checked = Handle::current().block_on(checked).context("it is shutting down")?;
    checked.with_context(|| format!("it cannot forward calls to {address} (see --advertise)"))?;
    directory.write_move(MovingOut, &moved).context("it cannot record the move")?;
    info!(to = address, "moving the cache to another server");
    if doubt == Doubt::CannotTell {
        warn!("the new server's release cannot say whether it accepts this server's token");
    }

    let standstills = side.send_caches(&mut stores, origin)?;
    let close = |all: Vec<_>| all.into_iter().map(Standstill::close).collect::<Vec<_>>();
    side.expect(FromNew::Ready(Default::default()))?;
    reached("heard-ready");
    evidence.check(&node.access).context("its tokens were reloaded during the move")?;
    // The commitment.
    if let Err(error) = directory.rename_move(MovingOut, MovedTo) {
        if let Err(undoing) = directory.rename_move(MovedTo, MovingOut) {
            error!(
                %error, %undoing,
                "cannot tell whether the move is on record, so all calls are refused. Mend the disk \
                 and start this server again: it goes by whether moved-to is there"
            );
            close(standstills);
            node.shutdown.cancel();
            return Ok(());
        }
        return Err(error).context("it cannot record the move");
    }
    reached("committed");
    // Callers wait a little longer, since the new server would refuse them until it has heard.
    side.wait_anew();
    let heard = side.send(FromOld::Committed(Default::default()));
    if let Err(error) = heard.and_then(|()| side.expect(FromNew::Serving(Default::default()))) {
        warn!(%error, "the new server has not confirmed the move; it serves once it can ask this one");
    }
    node.role.forward_to(successor);
    let _savings = close(standstills);
    let calls_waited_seconds = side.held_for().as_secs_f64();
    info!(to = address, calls_waited_seconds, "the cache has moved; forwarding all calls");
    // The files are out of date, but `moved-to` keeps any start from looking at them.
    catalog.stores().iter().for_each(|store| _ = store.files.directory.mark_stopped());
    Ok(())
}
