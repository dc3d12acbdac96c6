//! Getting a cache to serve from the directory, or from another machine.

use anyhow::{Context, Result, bail};
use tokio::runtime::Handle;
use tracing::{info, warn};

use super::node::Node;
use super::{hand_over, warm};
use crate::input::values::Address;
use crate::persist::disk::{Directory, MoveFile};
use crate::store::{Store, settle_in};

/// Blocks, and returns once the node serves.
pub(crate) fn restore(node: &Node, directory: Directory, listen: &Address) -> Result<()> {
    let failed = || format!("cannot start from {}", node.config.durability.snapshot_dir.display());
    hand_over::finish_interrupted_move(node, &directory).with_context(failed)?;
    let moved_in = directory.read_move(MoveFile::MovedIn).ok().flatten();
    let store = Store::recover(directory, node.store_factory()).with_context(failed)?;
    match (&node.config.tier.warm_from, node.config.take_over) {
        // A service keeps its flags after the move, and a later start must not move again.
        (Some(source), true)
            if let Some(moved_in) = moved_in.as_ref().filter(|it| it.address == *source) =>
        {
            let checked = Handle::current().block_on(hand_over::check_moved_in(node, moved_in));
            checked.context(format!("cannot take over from {source}"))?;
        }
        (Some(source), true) if !store.is_new => bail!(
            "cannot take over from {source}: this node has data of its own; empty its directory, \
             or leave --warm-from out to serve that data"
        ),
        (Some(source), true) => {
            let moved = hand_over::move_in(node, store, source, listen);
            settle_in(&moved.context(format!("cannot take over from {source}"))?.files);
            return Ok(());
        }
        (Some(_), false) if !store.is_new => warn!(
            "--warm-from is ignored: this node has data of its own; empty its directory to warm it"
        ),
        (Some(source), false) => warm::fill(&store, source, &node.config)
            .context(format!("cannot warm from {source}"))?,
        (None, true) => info!("--take-over is ignored: no server holds this directory"),
        (None, false) => {}
    }
    store.files.mark_running();
    node.start_serving(store)?;
    Ok(())
}
