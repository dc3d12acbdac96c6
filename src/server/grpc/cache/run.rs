//! Running a call's operations, once there is room for what they will make.

use tonic::Status;

use crate::server::grpc::replies::{ENTRY_FRAMING, ReplyFormat};
use crate::server::grpc::wire::{Call, Replies};
use crate::server::net::SMALL_MESSAGE_LEN;
use crate::server::role::Node;
use crate::store::{JournalMode, Op, Outcome, Outcomes};

/// What becomes of the values that the operations find.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Values {
    Unused,
    Sent,
    /// The operations stop once this many bytes have been found.
    SentUpTo(usize),
}

/// Those that have not run stay in `ops`.
#[inline]
pub(super) async fn run_some(
    node: &Node,
    call: &mut Call<'_>,
    replies: &mut Replies,
    ops: &mut Vec<Op>,
    values: Values,
) -> Result<Outcomes, Status> {
    let found_bytes = if let Values::SentUpTo(bytes) = values { Some(bytes) } else { None };
    // The journal makes a second copy of what is stored.
    let is_copied = node.memory.is_some() && node.config.durability.journal != JournalMode::Off;
    let copied = if is_copied { ops.iter().filter_map(Op::stored_len).sum() } else { 0 };
    // A call that waited with its values in hand would keep them alive after they left the cache.
    if copied > SMALL_MESSAGE_LEN || call.stream.account().are_replies_short_of_room() {
        let found = match values {
            Values::Unused => 0,
            _ => node
                .store(&call.route.target)?
                .dataset()
                .found_len(ops, found_bytes.unwrap_or(usize::MAX)),
        };
        let len = copied.max(found) + ops.len() * ENTRY_FRAMING;
        // With no room even after the wait, they run, and large replies are refused.
        if Box::pin(call.prepay(replies, len)).await.is_err() {
            call.stream.check_wanted()?;
        }
    }
    node.execute(call.stream, &call.route.target, ops, found_bytes).await
}

#[inline]
pub(super) async fn run(
    node: &Node,
    call: &mut Call<'_>,
    replies: &mut Replies,
    op: Op,
    values: Values,
) -> Result<Outcome, Status> {
    let outcome = run_some(node, call, replies, &mut vec![op], values).await?.pop();
    Ok(outcome.ok_or_else(|| Status::internal("no outcome"))??)
}

/// Fails if any of them does.
pub(super) async fn run_all(
    node: &Node,
    call: &mut Call<'_>,
    replies: &mut Replies,
    mut ops: Vec<Op>,
    values: Values,
) -> Result<Vec<Outcome>, Status> {
    let outcomes = run_some(node, call, replies, &mut ops, values).await?;
    let applied = outcomes.iter().flatten().filter(|outcome| outcome.applied).count();
    outcomes
        .into_iter()
        .collect::<Result<_, _>>()
        .map_err(|error| partly_applied(error.into(), applied))
}

/// For a batch in which an item has failed.
pub(super) fn partly_applied(status: Status, applied: usize) -> Status {
    if applied == 0 {
        return status;
    }
    let message = format!("{applied} items were applied; for another, {}", status.message());
    Status::new(status.code(), message)
}

pub(super) fn shown_in(formats: &[ReplyFormat]) -> Values {
    if formats.iter().any(|format| format.with_entry) { Values::Sent } else { Values::Unused }
}
