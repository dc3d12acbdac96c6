//! A start that cannot act on `--warm-from`. A service keeps its flags after a move, and must still
//! restart. Any other such start must fail, or its operator would think that the cache had come.

use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use tokio::runtime::Handle;
use tokio::time::timeout;
use tracing::{info, warn};

use super::link::proto::GetOutcomeRequest;
use super::link::proto::hand_over_service_client::HandOverServiceClient;
use crate::persist::disk::{Move, MoveFile};
use crate::rpc::connect::describe;
use crate::rpc::proto::{GetStatsRequest, ListCachesRequest};
use crate::server::role::node::Node;
use crate::server::role::warm;
use crate::units::entries;

/// Short, since the old machine is usually gone, and then every start waits this long.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
const ANSWER_TIMEOUT: Duration = Duration::from_secs(5);

/// For a directory whose cache has gone where `moved_to` says.
pub(crate) async fn check_moved_out(
    node: &Node,
    moved_in: Option<Move>,
    moved_to: &Move,
) -> Result<()> {
    let Some(source) = &node.config.tier.warm_from else { return Ok(()) };
    let refusal = || {
        format!(
            "cannot get the cache from {source}: this directory's cache has moved to {}, and its \
             files are out of date. To bring the cache here, stop any server on this directory, \
             empty it, and start again. To forward calls instead, leave --warm-from out",
            moved_to.address
        )
    };
    // If the cache went back to where it came from, the same flags ask for it again.
    match moved_in.filter(|it| it.address == *source && moved_to.address != *source) {
        Some(moved_in) => check_moved_in(node, &moved_in).await.with_context(refusal),
        None => bail!(refusal()),
    }
}

/// For a directory that a running server holds, which is the one to be taken over. It blocks.
pub(crate) fn check_held(node: &Node) -> Result<()> {
    let Some(source) = &node.config.tier.warm_from else { return Ok(()) };
    let read = |file: MoveFile| {
        Move::read_in(&node.config.durability.snapshot_dir, file)
            .with_context(|| format!("cannot read {}", file.name()))
    };
    let is_from_source = |record: &Move| record.address == *source;
    // Its holder is still moving it. This is read first, since it may become moved-in meanwhile.
    if read(MoveFile::MovingIn)?.is_some_and(|it| is_from_source(&it)) {
        return Ok(());
    }
    let (moved_in, runtime) = (read(MoveFile::MovedIn)?, Handle::current());
    if let Some(moved_to) = read(MoveFile::MovedTo)? {
        return runtime.block_on(check_moved_out(node, moved_in, &moved_to));
    }
    let moved_in = moved_in.filter(is_from_source).with_context(|| {
        format!(
            "a running server holds this directory, and its cache did not move here from {source}. \
             To take over from that server, leave --warm-from out. To move the cache from {source}, \
             stop that server, empty the directory, and start again"
        )
    })?;
    runtime.block_on(check_moved_in(node, &moved_in))
}

/// For a directory whose cache came from the address in `--warm-from`. Fails if another cache is
/// there now.
pub(crate) async fn check_moved_in(node: &Node, moved_in: &Move) -> Result<()> {
    const IGNORED: &str = "--warm-from is ignored: the cache has moved here from there already";
    let source = &moved_in.address;
    match other_entries(node, moved_in).await {
        Ok(0) => info!(source, "{IGNORED}"),
        Ok(found) => bail!(
            "the cache moved here from {source} before, but that address has another cache now, of \
             {}. To move that one here, empty this directory. To do without it, leave --warm-from out",
            entries(found)
        ),
        Err(error) => warn!(source, %error, "{IGNORED}, and nothing more can be had from there"),
    }
    Ok(())
}

/// How many entries the address has that are not the ones which moved here.
async fn other_entries(node: &Node, moved_in: &Move) -> Result<u64> {
    let target = warm::target(&moved_in.address, &node.config)?;
    let connection = timeout(CONNECT_TIMEOUT, target.connect());
    let connection = connection.await.context("it does not answer")?.map_err(anyhow::Error::msg)?;
    let ask = async {
        let asked = GetOutcomeRequest { node: moved_in.id, origin: moved_in.origin };
        let mut client = HandOverServiceClient::new(connection.channel.clone());
        // The first release has no such call, but may have entries.
        let outcome = client.get_outcome(connection.request(asked, None)).await;
        if outcome.is_ok_and(|it| it.into_inner().committed == Some(true)) {
            return Ok(0);
        }
        let listed =
            connection.admin().list_caches(connection.request(ListCachesRequest {}, None)).await;
        if let Ok(listed) = listed {
            return Ok(listed.into_inner().caches.iter().map(|cache| cache.size()).sum());
        }
        let stats =
            connection.admin().get_stats(connection.request(GetStatsRequest {}, None)).await;
        Ok(stats.map_err(|status| anyhow!(describe(&status)))?.into_inner().size())
    };
    timeout(ANSWER_TIMEOUT, ask).await.context("it does not answer")?
}
