//! `warmcache save`.

use super::prelude::*;

pub(super) async fn run(remote: Remote, output: &mut Output) -> Result<()> {
    let call = remote.each(DefaultTimeout::WholeCache, async |node| {
        node.admin().save_snapshot(node.request(proto::SaveSnapshotRequest {}, None)).await
    });
    spinning("saving", call).await.print(output, |reply| done("saved", reply.snapshot))
}
