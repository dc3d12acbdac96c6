//! `warmcache prune`: after the ring changes, a node still holds the slots that it lost. Nothing
//! reaches those entries, but they would be served, stale, if a later change gave the slots back.
//!
//! The proxy is asked who owns each slot, so no ring is computed here.

use tonic::{Code, Response};

use super::prelude::*;
use crate::cache_name::CacheName;
use crate::rpc::NODE_HEADER;
use crate::rpc::connect::Connection;
use crate::slot::key_in_each_slot;

#[derive(Args)]
pub(crate) struct Prune {
    /// The proxy, running the tier's present configuration; --addr lists the nodes
    #[arg(long, value_name = "ADDR")]
    proxy: String,
}

fn node_id<T>(response: &Response<T>) -> Result<String> {
    let id = response.metadata().get(NODE_HEADER).and_then(|id| id.to_str().ok());
    Ok(id.ok_or(Failure::Refused(format!("the reply has no {NODE_HEADER} header")))?.to_owned())
}

impl Prune {
    pub async fn run(self, remote: Remote, output: &mut Output) -> Result<()> {
        let progress = spinner("pruning");
        let before = identify(&remote).await?;
        let owners = self.owners(&remote).await?;
        // A node that restarted in between would seem to own nothing.
        if identify(&remote).await? != before {
            bail!(Failure::Refused("a node restarted meanwhile; nothing was pruned".into()));
        }
        if let Some(slot) = owners.iter().position(|owner| !before.contains(owner)) {
            let message =
                format!("slot {slot} is on a node that --addr does not list; nothing was pruned");
            bail!(Failure::Usage(message));
        }

        let (mut objects, mut rows) = (Vec::new(), Vec::new());
        for (address, id) in remote.addresses.iter().zip(&before) {
            let slots: Vec<_> =
                (0..).zip(&owners).filter(|(_, owner)| *owner != id).map(|it| it.0).collect();
            let (owned, mut removed) = (owners.len() - slots.len(), 0);
            if !slots.is_empty() {
                let node = remote.connect(address).await?;
                let pruned = clear_slots(&remote, &node, slots).await;
                removed = pruned.context(address.clone())?;
            }
            objects.push(json!({ "addr": address, "slots": owned, "removed": removed }));
            rows.push(vec![address.clone(), owned.to_string(), count(removed)]);
        }
        drop(progress);
        output.either(&objects, table(&["node", "slots", "removed"], &[1, 2], rows))
    }

    /// By slot, the node that answers for it.
    async fn owners(&self, remote: &Remote) -> Result<Vec<String>> {
        let proxy = remote.connect(&self.proxy).await?;
        // A node answers for every slot, so all the others would be emptied. A proxy has no stats.
        let request = proxy.request(proto::GetStatsRequest {}, None);
        if remote.wait(DefaultTimeout::OneKey, proxy.admin().get_stats(request)).await.is_ok() {
            let message =
                format!("--proxy {} is a node, not a proxy; nothing was pruned", self.proxy);
            bail!(Failure::Usage(message));
        }
        let mut owners = Vec::new();
        for (slot, key) in (0..).zip(key_in_each_slot(remote.slots)) {
            let request = proxy.request(proto::ContainsRequest { key }, Some(slot));
            let reply = remote.wait(DefaultTimeout::OneKey, proxy.cache().contains(request)).await;
            owners.push(node_id(
                &reply.with_context(|| format!("nothing was pruned: slot {slot}"))?,
            )?);
        }
        Ok(owners)
    }
}

/// In every cache, unless `--cache` names one. Returns how many entries were removed.
async fn clear_slots(remote: &Remote, node: &Connection, slots: Vec<u32>) -> Result<u64> {
    let (mut admin, mut removed) = (node.admin(), 0);
    let list = async {
        match node.admin().list_caches(node.request(proto::ListCachesRequest {}, None)).await {
            // An earlier release has only the default cache.
            Err(status) if status.code() == Code::Unimplemented => Ok(vec![CacheName::default()]),
            listed => Ok(listed?
                .into_inner()
                .caches
                .iter()
                .filter_map(|it| it.name.parse().ok())
                .collect()),
        }
    };
    let names = match &remote.cache {
        Some(name) => vec![name.clone()],
        None => remote.wait(DefaultTimeout::OneKey, list).await?,
    };
    let request =
        proto::ClearRequest { prefix: String::new(), slots, slot_count: remote.slots.get() };
    for cache in names.iter().map(|name| node.for_cache(name)) {
        let clear = admin.clear(cache.request(request.clone(), None));
        removed += remote.wait(DefaultTimeout::WholeCache, clear).await?.into_inner().removed();
        // Without a journal, a crash would bring the entries back.
        let save = admin.save_snapshot(cache.request(proto::SaveSnapshotRequest {}, None));
        remote.wait(DefaultTimeout::WholeCache, save).await?;
    }
    Ok(removed)
}

async fn identify(remote: &Remote) -> Result<Vec<String>> {
    remote.stats().await.all()?.iter().map(|(_, reply)| node_id(reply)).collect()
}
