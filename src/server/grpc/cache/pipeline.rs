//! Pipeline: whatever requests have arrived run as one group, and their replies leave together.
//!
//! No more run while replies are unread. So a client that does not read stops being served, and
//! then flow control stops it from sending.

use std::collections::VecDeque;
use std::time::Instant;

use bytes::Buf;
use http::request::Parts;
use http::{HeaderMap, HeaderValue};
use tokio::task::yield_now;
use tonic::Status;

use super::batch::{PipelineBatch, has_pipeline_batch};
use super::pipeline_requests::{self, PendingReply, check, check_batched};
use super::run::{Values, run_some};
use super::spread::Spread;
use crate::rpc::BATCH_HEADER;
use crate::rpc::features::{CLUSTER_FEATURES, FEATURES, FEATURES_HEADER};
use crate::rpc::proto::pipeline_response::Result as Reply;
use crate::server::grpc::replies::{self, ENTRY_FRAMING};
use crate::server::grpc::requests::Validator;
use crate::server::grpc::wire::{Call, GetReply, Message, PipelineFramer, Received, Replies};
use crate::server::net::{Kind, SMALL_MESSAGE_LEN, Share};
use crate::server::role::{Interruption, Node, is_unapplied};
use crate::store::{Op, Outcome, Outcomes};

/// The most operations in one group. After a group, the thread's other streams get a turn.
const GROUP_OPS: usize = 512;
/// Caps a group's requests, and also each step's replies, since a few keys can stand for gigabytes.
const GROUP_BYTES: usize = 1 << 20;
/// Replies from other shards are sent on once there are this many bytes of them.
const SPREAD_BYTES: usize = 64 << 10;
/// For reserving capacity up front. The length is that of a get with a short key.
const USUAL_GROUP_OPS: usize = 64;
const USUAL_REQUEST_LEN: usize = 24;
/// Enough for the replies to small values.
const USUAL_REPLY_LEN: usize = 128;

/// How a request came, and so how its reply leaves.
#[derive(Clone, Copy, PartialEq)]
enum Packing {
    Alone,
    InBatch,
    LastInBatch,
}

/// The requests of a batch that no group has taken yet.
struct Backlog {
    requests: PipelineBatch,
    share: Option<Share>,
    /// What it takes beyond its share.
    unshared: usize,
}

#[derive(Default)]
struct Group {
    /// One for each pending reply that is not a refusal.
    ops: Vec<Op>,
    pending: VecDeque<(PendingReply, Packing)>,
    bytes: usize,
    shares: Vec<Share>,
    /// The part of `bytes` that those are for.
    shared: usize,
}

/// For a node that may not be the primary of any key. A cache that no shard has is refused at once, as
/// on one server.
pub(super) async fn begin_in_cluster(
    node: &Node,
    call: &mut Call<'_>,
    head: &Parts,
) -> Result<(), Status> {
    call.route = node.route_if_here(call.cache);
    let has_cache =
        call.cache.is_none_or(|name| node.catalog().is_ok_and(|it| it.find(name).is_ok()));
    if has_cache || call.sender.is_some() {
        return Ok(());
    }
    let look = (Op::Peek { key: "-".into() }, PendingReply::Contains);
    Spread::new(node, head, [look].into_iter())
        .next(call, &mut Replies::default(), 0)
        .await
        .map(drop)
}

pub(super) async fn serve(
    node: &Node,
    (call, head): (&mut Call<'_>, &Parts),
    validator: Validator,
    mut interruption: Interruption,
) -> Result<(), Status> {
    call.may_idle = true;
    let mut headers = HeaderMap::new();
    headers.insert(BATCH_HEADER, HeaderValue::from_static("1"));
    let features = if node.membership.is_some() { CLUSTER_FEATURES } else { FEATURES };
    headers.insert(FEATURES_HEADER, HeaderValue::from_static(features));
    call.begin_response(headers);
    let mut backlog = None;
    loop {
        let mut group = Group::default();
        // `end` is the stream's final status, sent once all earlier requests are answered.
        let end = tokio::select! {
            biased;
            status = &mut interruption => return Err(status),
            end = group.gather(call, validator, &mut backlog) => end,
        };
        let was_full = group.is_full();
        let in_backlog = backlog.as_ref().map_or(0, |it: &Backlog| it.unshared);
        let mut kept = call.keep(group.unshared() + in_backlog);
        while !group.pending.is_empty() {
            let count = group.ops.len();
            match group.run_step(node, call).await {
                Err(status)
                    if node.membership.is_some()
                        && is_unapplied(&status)
                        && group.ops.len() == count =>
                {
                    call.stream.check_wanted()?;
                    Box::pin(group.spread(node, call, head)).await?;
                }
                ran => ran?,
            }
            if group.pending.is_empty() {
                (group, call.stream.also_kept) = (Group::default(), in_backlog);
                drop(kept.take());
            }
            call.wait_for_reader().await?;
        }
        if let Some(end) = end {
            return end;
        }
        if was_full {
            call.stream.wait(yield_now()).await?;
        }
    }
}

impl Backlog {
    fn new(message: Message) -> Result<Self, Status> {
        let (bytes, share) = (message.bytes_to_keep(), message.share);
        let unshared = if share.is_some() { 0 } else { bytes.len() };
        Ok(Self { requests: PipelineBatch::new(bytes)?, share, unshared })
    }
}

impl Group {
    fn is_full(&self) -> bool {
        self.pending.len() >= GROUP_OPS || self.bytes >= GROUP_BYTES
    }

    fn unshared(&self) -> usize {
        self.bytes - self.shared + self.ops.capacity() * size_of::<Op>()
    }

    /// Waits for a request, and takes those that have arrived with it.
    async fn gather(
        &mut self,
        call: &mut Call<'_>,
        validator: Validator,
        backlog: &mut Option<Backlog>,
    ) -> Option<Result<(), Status>> {
        let mut end = None;
        while end.is_none() && !self.is_full() {
            if let Some(Backlog { requests, .. }) = backlog
                && let Some((request, is_last)) = requests.next()
            {
                let packing = if is_last { Packing::LastInBatch } else { Packing::InBatch };
                self.bytes += request.len();
                self.push(check_batched(validator, request), packing);
                continue;
            }
            // Its last requests must run before its share is given back.
            self.shares.extend(
                backlog.take().and_then(|it| it.share).filter(|_| !self.pending.is_empty()),
            );
            match call.receive(self.pending.is_empty()).await {
                Ok(Received::Message(message)) => {
                    *backlog = self.add(validator, message);
                    if backlog.is_none() {
                        self.add_ready(call, validator);
                    }
                }
                Ok(Received::Refused(status)) => self.push(Err(status), Packing::Alone),
                Ok(Received::Nothing) => break,
                Ok(Received::End) => end = Some(Ok(())),
                Err(status) => end = Some(Err(status)),
            }
        }
        end
    }

    /// Adds one request. A batch is returned instead, to be taken a request at a time.
    #[inline]
    fn add(&mut self, validator: Validator, message: Message) -> Option<Backlog> {
        if has_pipeline_batch(&message.bytes) {
            let backlog = Backlog::new(message);
            return backlog.map_err(|status| self.push(Err(status), Packing::Alone)).ok();
        }
        let len = message.len();
        self.bytes += len;
        self.push(check(validator, message.bytes, message.record), Packing::Alone);
        if let Some(share) = message.share {
            self.shared += len;
            self.shares.push(share);
        }
        None
    }

    /// Adds the small requests that have already arrived, up to the first batch.
    fn add_ready(&mut self, call: &mut Call<'_>, validator: Validator) {
        let likely = (call.stream.input.len() / USUAL_REQUEST_LEN).min(USUAL_GROUP_OPS);
        self.ops.reserve(likely);
        self.pending.reserve(likely);
        call.take_ready(|input, range| {
            let is_taken = !self.is_full() && !has_pipeline_batch(&input[range.clone()]);
            if is_taken {
                self.bytes += range.len();
                self.push(check(validator, input.slice(range), None), Packing::Alone);
            }
            is_taken
        });
    }

    #[inline(always)]
    fn push(&mut self, checked: Result<(Op, PendingReply), Status>, packing: Packing) {
        let pending = checked.map_or_else(PendingReply::Refusal, |(op, pending)| {
            self.ops.push(op);
            pending
        });
        self.pending.push_back((pending, packing));
    }

    /// About how long the replies that show values will be.
    fn values_len(&self, outcomes: &Outcomes) -> usize {
        let run = self.pending.iter().filter(|(it, _)| !matches!(it, PendingReply::Refusal(_)));
        let shown = run.zip(outcomes).filter(|((pending, _), _)| pending.shows_value());
        shown.filter_map(|(_, it)| it.as_ref().ok()).map(|it| it.found_len() + ENTRY_FRAMING).sum()
    }

    /// Runs the first operations, and answers them.
    async fn run_step(&mut self, node: &Node, call: &mut Call<'_>) -> Result<(), Status> {
        call.stream.check_wanted()?;
        let (started, waiting) = (self.begin_timing(node), self.pending.len());
        if self.ops.iter().any(Op::is_write) {
            call.stream.note_write();
        }
        // A TTL change copies its value too, into the journal.
        let copies_values = self.pending.iter().any(|(it, _)| it.shows_value())
            || self.ops.iter().any(|op| matches!(op, Op::SetTtl { .. }));
        let values = if copies_values { Values::SentUpTo(GROUP_BYTES) } else { Values::Unused };
        let (mut replies, mut framer) = (Replies::default(), PipelineFramer::default());
        let outcomes = run_some(node, call, &mut replies, &mut self.ops, values).await?;
        let took = started.map(|(started, has_write)| (started.elapsed(), has_write));
        let (longest, len) = (call.stream.account().most(), self.values_len(&outcomes));
        let refusal = call.admit_reply(&mut replies, len.min(longest)).await.err();
        // Only a reply that tells of no change can be refused.
        let account = call.stream.account();
        let admit = |len| match &refusal {
            _ if len <= SMALL_MESSAGE_LEN => Ok(()),
            _ if len > longest => Err(account.refusal(Kind::Reply, len)),
            refusal => refusal.clone().map_or(Ok(()), Err),
        };
        replies.output.bytes.reserve(outcomes.len() * USUAL_REPLY_LEN);
        let mut outcomes = outcomes.into_iter();
        while let Some((pending, packing)) = self.pending.pop_front_if(|(next, _)| {
            outcomes.len() > 0 || matches!(next, PendingReply::Refusal(_))
        }) {
            let is_batched = packing != Packing::Alone;
            let mut outcome = || -> Result<Outcome, Status> {
                Ok(outcomes.next().ok_or_else(|| Status::internal("no outcome"))??)
            };
            let answer = || {
                let (reply, changed) = match pending {
                    PendingReply::Get { as_text } => {
                        let reply = GetReply::new(outcome()?, as_text, &node.clock);
                        admit(reply.nested_len())?;
                        framer.begin(&mut replies.output, reply.nested_len(), is_batched);
                        reply.write_nested(&mut replies.output);
                        return Ok(());
                    }
                    PendingReply::Increment => {
                        let reply = replies::increment(outcome()?, &node.clock)?;
                        framer.write_increment(&mut replies.output, &reply, is_batched);
                        return Ok(());
                    }
                    PendingReply::Refusal(status) => return Err(status),
                    pending => {
                        let outcome = outcome()?;
                        let changed = outcome.applied || matches!(pending, PendingReply::Done(_));
                        (pending.answer(outcome, &node.clock)?, changed)
                    }
                };
                if !changed {
                    admit(reply.encoded_len())?;
                }
                write(reply, &mut framer, &mut replies, is_batched);
                Ok(())
            };
            if let Err(status) = answer() {
                write(
                    pipeline_requests::refusal(node, &status),
                    &mut framer,
                    &mut replies,
                    is_batched,
                );
            }
            if packing == Packing::LastInBatch {
                framer.end(&mut replies.output);
            }
        }
        framer.end(&mut replies.output);
        call.send(replies);
        if let Some((metrics, (took, has_write))) = node.rpc_metrics.as_ref().zip(took) {
            metrics.record_pipeline_batch(waiting - self.pending.len(), took, has_write);
        }
        Ok(())
    }

    /// With whether any operation is a write.
    fn begin_timing(&self, node: &Node) -> Option<(Instant, bool)> {
        node.rpc_metrics.is_some().then(|| (Instant::now(), self.ops.iter().any(Op::is_write)))
    }

    /// Runs and answers them all, when some are for other shards.
    async fn spread(
        &mut self,
        node: &Node,
        call: &mut Call<'_>,
        head: &Parts,
    ) -> Result<(), Status> {
        let (started, count) = (self.begin_timing(node), self.pending.len());
        let run = self
            .pending
            .iter()
            .map(|(it, _)| it.clone())
            .filter(|it| !matches!(it, PendingReply::Refusal(_)));
        let mut spread = Spread::new(node, head, self.ops.drain(..).zip(run));
        let (mut replies, mut framer, mut outcome) =
            (Replies::default(), PipelineFramer::default(), Ok(()));
        while let Some((pending, packing)) = self.pending.pop_front() {
            let (is_batched, kept) = (packing != Packing::Alone, replies.output.remaining());
            match pending {
                PendingReply::Refusal(status) => write(
                    pipeline_requests::refusal(node, &status),
                    &mut framer,
                    &mut replies,
                    is_batched,
                ),
                _ => match spread.next(call, &mut replies, kept).await {
                    Ok(reply) => framer.pass_on(&mut replies.output, reply, is_batched),
                    Err(status) => {
                        outcome = Err(status);
                        break;
                    }
                },
            }
            if packing == Packing::LastInBatch {
                framer.end(&mut replies.output);
            }
            if replies.output.remaining() >= SPREAD_BYTES {
                framer.end(&mut replies.output);
                call.send(std::mem::take(&mut replies));
                spread.wait_for_reader(call).await?;
            }
        }
        framer.end(&mut replies.output);
        call.send(replies);
        if let Some((metrics, (started, has_write))) = node.rpc_metrics.as_ref().zip(started) {
            metrics.record_pipeline_batch(count, started.elapsed(), has_write);
        }
        outcome
    }
}

#[inline]
fn write(reply: Reply, framer: &mut PipelineFramer, replies: &mut Replies, is_batched: bool) {
    framer.begin(&mut replies.output, reply.encoded_len(), is_batched);
    reply.encode(&mut replies.output.bytes);
}
