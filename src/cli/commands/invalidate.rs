//! `warmcache invalidate`.

use futures_util::{StreamExt, stream};
use tonic::{Code, Status};

use super::prelude::*;
use crate::persist::tags::{MAX_TAGS, TagList};
use crate::rpc::SLOT_HEADER;
use crate::rpc::connect::Connection;
use crate::units::plural;

/// Well within what a proxy takes on one connection.
const SLOTS_AT_ONCE: usize = 64;

#[derive(Args)]
pub(crate) struct Invalidate {
    /// As given to `put --tag`
    #[arg(required = true, value_name = "TAG")]
    tags: Vec<String>,
}

impl Invalidate {
    pub async fn run(self, remote: Remote, output: &mut Output) -> Result<()> {
        self.tags
            .chunks(MAX_TAGS)
            .try_for_each(|it| TagList::new(it).map(drop))
            .map_err(Failure::Usage)?;
        let call = remote.each(DefaultTimeout::OneKey, async |node| {
            match self.send(&node, None).await {
                Err(status) if wants_a_slot(&status) => {
                    self.send_to_each_slot(&node, &remote).await
                }
                sent => sent,
            }
            .map(tonic::Response::new)
        });
        let text = format!(
            "invalidated {} in the cache {}",
            plural(self.tags.len() as u64, "tag", "tags"),
            remote.cache.clone().unwrap_or_default()
        );
        call.await
            .print(output, |()| (json!({ "invalidated_tags": self.tags.len() }), text.clone()))
    }

    async fn send(&self, node: &Connection, slot: Option<u32>) -> Result<(), Status> {
        for tags in self.tags.chunks(MAX_TAGS) {
            let request =
                proto::InvalidateTagsRequest { tags: tags.into(), to_every_slot: slot.is_some() };
            node.cache().invalidate_tags(node.request(request, slot)).await?;
        }
        Ok(())
    }

    /// A node that is down does not keep it from the others.
    async fn send_to_each_slot(&self, proxy: &Connection, remote: &Remote) -> Result<(), Status> {
        let sent = stream::iter(0..remote.slots.get()).map(|slot| self.send(proxy, Some(slot)));
        let failed = sent.buffer_unordered(SLOTS_AT_ONCE).filter_map(async |sent| sent.err());
        let failures: Vec<_> = failed.collect().await;
        let Some(first) = failures.first() else { return Ok(()) };
        let (count, all, cause) =
            (failures.len(), remote.slots, crate::rpc::connect::describe(first));
        Err(Status::new(
            first.code(),
            format!("{count} of {all} slots may still have such entries: {cause}"),
        ))
    }
}

/// As a tier's proxy or one of its nodes says.
fn wants_a_slot(status: &Status) -> bool {
    matches!(status.code(), Code::Internal | Code::FailedPrecondition)
        && status.message().contains(SLOT_HEADER)
}
