//! The new process's part in a take-over on one machine.

use std::io::{self, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use tracing::{info, warn};

use super::cluster;
use super::control::{self, ControlSocket};
use super::link::{FromNew, FromOld, out_of_step, proto};
use super::new_side::NewSide;
use super::offer::Offered;
use super::second_copy::make_sure_of_room;
use super::unix_link::UnixLink;
use crate::cache::ClockReading;
use crate::persist::disk::{CacheFolders, Directory, LockedDirectory, is_out_of_space};
use crate::persist::journal::Position;
use crate::server::net::Listeners;
use crate::server::process::reached;
use crate::server::role::member::Bequest;
use crate::server::role::node::Node;
use crate::store::{Catalog, FilesState, Store, follow, inherit};

/// A killed process closes its sockets before its directory, and frees its memory before both.
const DEATH_WAIT: Duration = Duration::from_secs(1);

type Sockets = (Listeners, ControlSocket);

pub(crate) enum Taken {
    /// With the connection on which the old process forwards the calls that it has accepted.
    Over(Box<Catalog>, UnixStream, Sockets),
    /// The old process ended first. It left its files, and its sockets if it had sent those.
    Ended(LockedDirectory, Option<Sockets>),
}

/// From the server that holds the directory. It blocks. After an error, that one still has the cache.
pub(crate) fn take_over(node: &Node) -> Result<Taken> {
    let path = &node.config.durability.snapshot_dir;
    let ended = |cause, sockets| lock_if_ended(path, cause).map(|disk| Taken::Ended(disk, sockets));
    let link = match control::connect(path) {
        Ok(socket) => UnixLink::new(socket, node.shutdown.clone())?,
        Err(error) => return ended(explain_no_answer(error), None),
    };
    let mut side = NewSide::new(link, node.config.load.stall_timeout);
    let (offer, now) = match side.greet(None, node) {
        Ok(greeted) => greeted,
        Err(error) if side.was_refused => return Err(error.into()),
        Err(error) => return ended(error.into(), None),
    };
    let mut descriptors = std::mem::take(&mut side.link.received).into_iter();
    let forwarded = descriptors.next().ok_or_else(out_of_step)?.into();
    let control = ControlSocket::inherit(path, descriptors.next().ok_or_else(out_of_step)?)?;
    let sockets = (Listeners::inherit(&node.config, descriptors)?, control);

    cluster::check_may_take(node, &offer)?;
    let opener = node.opener();
    let offered = Offered::read(&offer, &opener)?;
    let _expendable = make_sure_of_room(&offer, offered.weight(), node)?;
    check_writable(path)?;
    info!(entries = offer.entries, "taking over from the running server");
    match copy_and_commit(path, (offered, offer.cluster.is_some()), &mut side, now) {
        Ok((stores, bequest)) => {
            if let Some((membership, bequest)) = node.membership.as_ref().zip(bequest) {
                membership.inherit(bequest, node.config.failover.failover_timeout);
            }
            Ok(Taken::Over(Catalog::new(opener, stores).into(), forwarded, sockets))
        }
        Err(error) if side.was_refused || node.shutdown.is_cancelled() => Err(error),
        Err(error) => {
            // An old process that is still running sees this, and serves on.
            drop((side, forwarded));
            ended(error, Some(sockets))
        }
    }
}

fn copy_and_commit(
    path: &Path,
    (Offered { factories, claims }, is_member): (Offered, bool),
    side: &mut NewSide<UnixLink>,
    now: ClockReading,
) -> Result<(Vec<Store>, Option<Bequest>)> {
    side.send(FromNew::Begin(Default::default()))?;
    let copies = follow(&factories.iter().collect::<Vec<_>>(), &claims, side, now)?;
    reached("took-last-round");
    let mut taken = Vec::new();
    for (factory, copy) in factories.into_iter().zip(copies) {
        let FromOld::Files(files) = side.receive()? else { return Err(out_of_step().into()) };
        let lock = side.link.received.pop().ok_or_else(out_of_step)?;
        let (name, folders) = (&factory.options.name, CacheFolders::of(path));
        let path = if name.is_default() { path.into() } else { folders.path(name.as_str()) };
        // An earlier release sends no lock file.
        let disk = LockedDirectory::inherit(&path, lock, side.link.received.pop())?;
        taken.push((factory, copy.dataset, Directory::inherit(Arc::new(disk)), decode(files)));
    }
    // The default cache is first, since the others' folders are in its directory.
    taken.sort_by_key(|(factory, ..)| !factory.options.name.is_default());
    let mut stores = Vec::<Store>::new();
    for (factory, dataset, directory, files) in taken {
        let directory = match stores.first().zip(factory.options.made_with) {
            Some((default, settings)) => {
                directory.within(default.files.directory.clone(), settings)
            }
            None => directory,
        };
        stores.push(Store::new(inherit(factory, dataset, directory.into(), files)?));
    }
    let bequest = is_member.then(|| cluster::decode(side.receive()?)).transpose()?;
    reached("took-lock");
    // The commitment: if this is sent, the old process is sure to read it.
    side.send(FromNew::Ready(Default::default()))?;
    reached("ready");
    Ok((stores, bequest))
}

/// With a file that has no name, as the directory is not ours yet. A full disk is no reason to
/// refuse, since the old process has the same one.
fn check_writable(path: &Path) -> Result<()> {
    match tempfile::tempfile_in(path).and_then(|mut file| file.write_all(b"probe")) {
        Err(error) if is_out_of_space(&error) => Ok(()),
        written => written.with_context(|| format!("cannot write in {}", path.display())),
    }
}

/// Only the lock can tell an old process that has ended from one that has given up and serves on.
fn lock_if_ended(path: &Path, cause: anyhow::Error) -> Result<LockedDirectory> {
    let deadline = Instant::now() + DEATH_WAIT;
    loop {
        match LockedDirectory::open(path) {
            Err(error) if error.kind() == io::ErrorKind::ResourceBusy => {}
            locked => {
                warn!("the old server has ended; starting from its files instead");
                return locked.with_context(|| format!("{cause:#}"));
            }
        }
        if Instant::now() >= deadline {
            return Err(cause);
        }
        std::thread::sleep(DEATH_WAIT / 100);
    }
}

fn explain_no_answer(error: io::Error) -> anyhow::Error {
    match error.kind() {
        io::ErrorKind::Unsupported => error.into(),
        _ => anyhow!(
            "the process that holds the directory does not answer ({error}). It may be shutting \
             down, be on another machine or in another network namespace, or be of the first \
             release, which cannot hand over: stop it, and then start this one"
        ),
    }
}

fn decode(files: proto::Files) -> FilesState {
    FilesState {
        snapshot: files.snapshot,
        end: files.end_sequence.map(|sequence| Position { sequence, len: files.end_length }),
        journal_bytes: files.journal_bytes,
        is_journalled: files.journalled,
        damaged_segments: files.damaged_segments,
    }
}
