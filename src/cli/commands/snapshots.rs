//! `warmcache snapshots`.

use super::prelude::*;

pub(super) async fn run(remote: Remote, output: &mut Output) -> Result<()> {
    let call = remote.each(DefaultTimeout::OneKey, async |node| {
        node.admin().list_snapshots(node.request(proto::ListSnapshotsRequest {}, None)).await
    });
    call.await.print(output, |reply| {
        let row = |info: &proto::SnapshotInfo| {
            let entries = info.entries.map_or("unreadable".into(), count);
            let created = created_at(info).unwrap_or_default();
            let shard = info.shard.map(|id| format!(" (shard {id})")).unwrap_or_default();
            vec![
                format!("{}{shard}", escape(&info.name)),
                entries,
                size(info.size_bytes()),
                created,
            ]
        };
        let text = table(
            &["name", "entries", "size", "created"],
            &[1, 2],
            reply.snapshots.iter().map(row),
        );
        (
            json!({ "snapshots": reply.snapshots.iter().map(snapshot_json).collect::<Vec<_>>() }),
            text,
        )
    })
}
