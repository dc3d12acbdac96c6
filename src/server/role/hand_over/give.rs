//! The old process's part in a take-over on one machine.

use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use tokio::runtime::Handle;
use tokio::task::JoinSet;
use tokio::time::sleep;
use tracing::{info, warn};

use super::cluster;
use super::control::ControlSocket;
use super::link::proto::{self, HandOverRequest, HandOverResponse};
use super::link::{FromNew, FromOld, Link};
use super::old_side::OldSide;
use super::unix_link::UnixLink;
use crate::server::net::Listeners;
use crate::server::process::reached;
use crate::server::process::systemd;
use crate::server::role::node::Node;
use crate::server::role::successor::Successor;
use crate::store::FilesState;

const MEND_INTERVAL: Duration = Duration::from_secs(1);

/// Answers whoever asks to take over. Returns true once one has, or false at shutdown.
pub(crate) async fn await_successor(
    node: &Arc<Node>,
    mut control: ControlSocket,
    listeners: &Listeners,
) -> bool {
    let (mut attempts, mut successor) = (JoinSet::new(), None);
    while successor.is_none() && !(node.shutdown.is_cancelled() && attempts.is_empty()) {
        tokio::select! {
            biased;
            Some(attempt) = attempts.join_next() => successor = attempt.ok().flatten(),
            () = node.shutdown.cancelled(), if attempts.is_empty() => {}
            accepted = control.accept() => match accepted {
                Ok((socket, peer)) if !control.admits(&peer) => turn_away(node, socket),
                Ok((socket, peer)) => {
                    let sockets = control.share().and_then(|it| Ok((it, listeners.share()?)));
                    let node = node.clone();
                    attempts.spawn_blocking(move || answer(&node, socket, sockets).then_some(peer));
                }
                // Out of descriptors, most likely, and trying again at once would spin.
                Err(_) => sleep(MEND_INTERVAL / 20).await,
            },
            () = sleep(MEND_INTERVAL), if attempts.is_empty() && node.config.directory().is_some() => {
                if node.catalog().is_ok_and(|it| it.default.files.directory.holds_path()) {
                    let _ = control.mend();
                }
            }
        }
    }
    let Some(successor) = successor else { return false };
    listeners.leave_files();
    // A process in another namespace has no number in this one.
    if let Some(pid @ 1..) = successor.pid() {
        systemd::main_process_is(pid);
    }
    true
}

/// It takes no thread and writes no log, since any user can connect. A new socket never blocks.
fn turn_away(node: &Node, socket: UnixStream) {
    let refusal = FromOld::Refusal("only the directory's owner can take over".into());
    if let Ok(mut link) = UnixLink::new(socket, node.shutdown.clone()) {
        let _ = Link::<HandOverResponse, HandOverRequest>::send(
            &mut link,
            refusal.into(),
            MEND_INTERVAL,
        );
    }
}

/// The control socket, and the listeners.
type Shared = io::Result<(OwnedFd, Vec<OwnedFd>)>;

/// Blocks. Returns whether the caller has taken over.
fn answer(node: &Node, socket: UnixStream, sockets: Shared) -> bool {
    let link = UnixLink::new(socket, node.shutdown.clone());
    let Ok(link) = link.inspect_err(|error| warn!(%error, "cannot answer a take-over")) else {
        return false;
    };
    let mut side = OldSide::new(node, link);
    give(node, &mut side, sockets).inspect_err(|error| side.refuse(error)).is_ok()
}

fn give(node: &Node, side: &mut OldSide<'_, UnixLink>, sockets: Shared) -> Result<()> {
    let (_, catalog) = side.greet()?;
    let (_held, mut stores) = catalog.hold();
    side.check_release(&stores)?;
    if side.is_to_earlier_release() {
        // It inherits the files, and could not read tags in them if it had to start again.
        stores[0].save()?;
    }
    info!("a new process is taking over");
    let (control, listeners) = sockets?;
    let (ours, theirs) = UnixStream::pair()?;
    let successor = Handle::current().block_on(Successor::on_this_machine(ours, &node.config))?;
    side.link.to_send = [theirs.into(), control].into_iter().chain(listeners).collect();

    let mut standstills = side.send_caches(&mut stores, 0)?;
    for standstill in &mut standstills {
        let (files, locks) = standstill.files()?;
        side.link.to_send = locks;
        side.wait_anew();
        side.send(FromOld::Files(encode(files)))?;
    }
    let (suspension, bequest) =
        node.membership.as_ref().map(|it| it.suspend()).transpose()?.unzip();
    if let Some(bequest) = bequest {
        side.wait_anew();
        side.send(FromOld::Bequest(cluster::encode(bequest)?))?;
    }
    reached("sent-lock");
    let ready = FromNew::Ready(Default::default());
    if let Err(error) = side.expect(ready.clone()) {
        // `Ready` may have been sent just now. Make later sends fail, and look once more.
        side.link.refuse_more();
        side.expect(ready).map_err(|_| error)?;
    }
    reached("committed");
    node.role.forward_to(successor);
    suspension.into_iter().for_each(|it| it.commit());
    catalog.stores().iter().rev().for_each(|store| store.files.directory.release());
    standstills.into_iter().for_each(|standstill| _ = standstill.close());
    info!(calls_waited_seconds = side.held_for().as_secs_f64(), "handed over to the new process");
    Ok(())
}

fn encode(files: FilesState) -> proto::Files {
    proto::Files {
        snapshot: files.snapshot,
        end_sequence: files.end.map(|end| end.sequence),
        end_length: files.end.map_or(0, |end| end.len),
        journal_bytes: files.journal_bytes,
        journalled: files.is_journalled,
        damaged_segments: files.damaged_segments,
    }
}
