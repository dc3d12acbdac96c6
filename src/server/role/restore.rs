//! Getting the caches to serve from the directory, or from another machine.

use anyhow::{Context, Result, anyhow, bail};
use tokio::runtime::Handle;
use tracing::{error, info, warn};

use super::member::{Saved, read_member_files};
use super::node::Node;
use super::{hand_over, warm};
use crate::input::values::Address;
use crate::persist::disk::{Directory, MoveFile};
use crate::store::{Catalog, settle_in};

/// Blocks, and returns once the node serves, with what its files say of its place in a cluster.
pub(crate) fn restore(node: &Node, directory: Directory, listen: &Address) -> Result<Saved> {
    let failed = || format!("cannot start from {}", node.config.durability.snapshot_dir.display());
    hand_over::finish_interrupted_move(node, &directory).with_context(failed)?;
    let moved_in = directory.read_move(MoveFile::MovedIn).ok().flatten();
    let mut saved = Saved::default();
    if node.membership.is_some() {
        saved = read_member_files(&directory).with_context(failed)?;
    } else if directory.forget_member().with_context(failed)? {
        warn!("these files were a cluster's; from now on they are this server's own");
    }
    let opener = node.opener();
    let mut stores = opener.recover(directory).with_context(failed)?;
    saved.is_whole &= stores.iter().all(|store| !store.found.has_losses);
    let is_new = matches!(&stores[..], [default] if default.found.is_new);
    match (&node.config.tier.warm_from, node.config.take_over) {
        // A service keeps its flags after the move, and a later start must not move again.
        (Some(source), true)
            if let Some(moved_in) = moved_in.as_ref().filter(|it| it.address == *source) =>
        {
            let checked = Handle::current().block_on(hand_over::check_moved_in(node, moved_in));
            checked.context(format!("cannot take over from {source}"))?;
        }
        (Some(source), true) if !is_new => bail!(
            "cannot take over from {source}: this node has data of its own; empty its directory, \
             or leave --warm-from out to serve that data"
        ),
        (Some(source), true) => {
            let moved = hand_over::move_in(node, stores.remove(0), source, listen);
            let catalog = moved.context(format!("cannot take over from {source}"))?;
            settle_all_in(&catalog);
            create_after_take_over(node, &catalog);
            return Ok(saved);
        }
        (Some(_), false) if !is_new => warn!(
            "--warm-from is ignored: this node has data of its own; empty its directory to warm it"
        ),
        (Some(source), false) => {
            stores = warm::fill(&opener, stores.remove(0), source, &node.config)
                .context(format!("cannot warm from {source}"))?;
        }
        (None, true) => info!("--take-over is ignored: no server holds this directory"),
        (None, false) => {}
    }
    stores.iter().for_each(|store| store.files.mark_running());
    let catalog = Catalog::new(opener, stores);
    create_named_by_flags(&catalog)?;
    node.start_serving(catalog)?;
    Ok(saved)
}

/// The slow part of a start, for a server that has taken over and is serving already. It blocks.
pub(crate) fn settle_all_in(catalog: &Catalog) {
    settle_in(&catalog.stores().iter().map(|store| &*store.files).collect::<Vec<_>>());
}

/// A failure must not end a server that has taken the other caches over. It blocks.
pub(crate) fn create_after_take_over(node: &Node, catalog: &Catalog) {
    if let Err(error) = catalog.set_aside_other_folders() {
        error!("{error}");
    }
    // A standby has only its primary's caches.
    if node.membership.as_ref().is_none_or(|membership| membership.term().is_some())
        && let Err(error) = create_named_by_flags(catalog)
    {
        error!("{error}");
    }
}

pub(crate) fn create_named_by_flags(catalog: &Catalog) -> Result<()> {
    let created = catalog.create_named_by_flags();
    created.map_err(|(name, error)| anyhow!("cannot make the cache of --cache {name}: {error}"))
}
