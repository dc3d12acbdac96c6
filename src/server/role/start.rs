//! Getting hold of the directory and the sockets: free ones, or a running server's.

use std::io;
use std::os::unix::net::UnixStream;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow};
use tokio::task::spawn_blocking;
use tracing::warn;

use super::hand_over::{self, ControlSocket, Taken};
use super::node::Node;
use crate::persist::disk::{Directory, LockedDirectory, NoDisk};
use crate::server::net::Listeners;

/// Where the cache comes from.
pub(crate) enum Origin {
    /// It is still to be restored.
    Directory(Box<Directory>),
    /// The node serves already. The old process forwards calls on this connection while it drains.
    Predecessor(UnixStream),
}

pub(crate) struct Acquired {
    pub origin: Origin,
    pub listeners: Listeners,
    pub control: ControlSocket,
}

pub(crate) async fn acquire(node: &Arc<Node>) -> Result<Acquired> {
    let Some(path) = node.config.directory() else {
        let origin = Origin::Directory(Directory::inherit(Arc::new(NoDisk)).into());
        let listeners = Listeners::bind(&node.config)?;
        return Ok(Acquired { origin, listeners, control: ControlSocket::none() });
    };
    let disk = match LockedDirectory::open(path) {
        Err(error) if error.kind() == io::ErrorKind::ResourceBusy && node.config.take_over => {
            // Not cut short by a signal: once committed, the cache must be served and saved.
            let node = node.clone();
            return spawn_blocking(move || take_over(&node).context("cannot take over")).await?;
        }
        disk => disk.map_err(with_advice)?,
    };
    bind(node, disk)
}

fn bind(node: &Node, disk: LockedDirectory) -> Result<Acquired> {
    let (origin, listeners) = (open(disk)?, Listeners::bind(&node.config)?);
    let control = ControlSocket::bind(&node.config.durability.snapshot_dir);
    Ok(Acquired { origin, listeners, control })
}

fn open(disk: LockedDirectory) -> Result<Origin> {
    Ok(Origin::Directory(Directory::open(Arc::new(disk)).map_err(with_advice)?.into()))
}

fn with_advice(error: io::Error) -> anyhow::Error {
    match error.kind() {
        io::ErrorKind::ReadOnlyFilesystem | io::ErrorKind::PermissionDenied => {
            anyhow!("{error}; give a --snapshot-dir that can be written, or --no-persistence")
        }
        io::ErrorKind::Unsupported => {
            anyhow!("{error}; give another --snapshot-dir, or --no-persistence")
        }
        _ => error.into(),
    }
}

fn take_over(node: &Node) -> Result<Acquired> {
    hand_over::check_held(node)?;
    let (origin, listeners, control) = match hand_over::take_over(node)? {
        Taken::Over(catalog, forwarded, (listeners, control)) => {
            node.start_serving(*catalog)?;
            (Origin::Predecessor(forwarded), listeners, control)
        }
        Taken::Ended(disk, Some((listeners, control))) => {
            (open(disk)?, listeners.rebind_lost(&node.config)?, control)
        }
        Taken::Ended(disk, None) => return bind(node, disk),
    };
    if let Err(error) = listeners.claim_files(node.config.access.socket_mode) {
        warn!(%error, "cannot give the socket its --socket-mode");
    }
    Ok(Acquired { origin, listeners, control })
}
