//! The nodes of a cluster all answer for the whole of it, so a command must be sent to only one of them.

use std::time::Duration;

use futures_util::StreamExt;
use futures_util::future::join_all;
use tokio::time::timeout;

use crate::rpc::connect::{Credentials, Target};
use crate::rpc::primary::{Rank, watch_rank};

/// How long a node has to say where it belongs.
const RANK_WAIT: Duration = Duration::from_secs(1);

pub(super) struct Grouped {
    /// One for each cluster, with its best node first, and one for each other address.
    pub groups: Vec<Vec<String>>,
    /// They have not answered, and are taken for nodes of the only cluster.
    pub silent: Vec<String>,
}

pub(super) async fn group(addresses: &[String], credentials: &Credentials) -> Grouped {
    let ask = async |address: &String| {
        let node = Target::new(address, credentials.clone()).ok()?.connect().await.ok()?;
        let (cluster, mut ranks) = watch_rank(&node).await.ok()?;
        Some((cluster, ranks.next().await?.ok()?))
    };
    let ask = async |address| timeout(RANK_WAIT, ask(address)).await.ok().flatten();
    let answers = join_all(addresses.iter().map(ask)).await;
    let known = answers.iter().flatten().find_map(|&(cluster, _)| cluster);
    let fits = |&(cluster, rank): &(Option<u64>, Rank)| {
        rank != Rank::NotInCluster && (cluster.is_none() || cluster == known)
    };
    let is_one = answers.iter().any(Option::is_some) && answers.iter().flatten().all(fits);

    let mut groups = Vec::<(Option<u64>, Vec<_>)>::new();
    for (address, answer) in addresses.iter().zip(&answers) {
        let cluster = answer.and_then(|(cluster, _)| cluster);
        let is_primary = answer.is_some_and(|(_, rank)| rank == Rank::Primary);
        let node = ((!is_primary, cluster.is_none(), answer.is_none()), address.clone());
        match groups.iter_mut().find(|group| is_one || cluster.is_some() && group.0 == cluster) {
            Some((_, nodes)) => nodes.push(node),
            None => groups.push((cluster, vec![node])),
        }
    }
    let best_first = |(_, mut nodes): (_, Vec<_>)| {
        nodes.sort();
        nodes.into_iter().map(|(_, address)| address).collect()
    };
    let silent = addresses.iter().zip(&answers).filter(|(_, answer)| is_one && answer.is_none());
    Grouped {
        groups: groups.into_iter().map(best_first).collect(),
        silent: silent.map(|(address, _)| address.clone()).collect(),
    }
}
