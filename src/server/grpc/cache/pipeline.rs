//! Pipeline: whatever requests have arrived run as one group, and their replies leave together.
//!
//! No more run while replies are unread. So a client that does not read stops being served, and
//! then flow control stops it from sending.

use std::collections::VecDeque;
use std::time::Instant;

use bytes::Bytes;
use http::{HeaderMap, HeaderValue};
use tokio::task::yield_now;
use tonic::Status;

use super::batch::{has_pipeline_batch, split_pipeline_batch};
use super::pipeline_requests::{PendingReply, check, check_batched};
use crate::rpc::proto::pipeline_response::Result as Reply;
use crate::rpc::{BATCH_HEADER, proto};
use crate::server::grpc::replies;
use crate::server::grpc::requests::Validator;
use crate::server::grpc::wire::{Call, GetReply, Message, PipelineFramer, Received, Replies};
use crate::server::net::Share;
use crate::server::role::{Interruption, Node};
use crate::store::{Op, Outcome, Record};

/// The most operations in one group. After a group, the thread's other streams get a turn.
const GROUP_OPS: usize = 512;
/// Caps a group's requests, and also each step's replies, since a few keys can stand for gigabytes.
const GROUP_BYTES: usize = 1 << 20;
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
    requests: std::vec::IntoIter<Bytes>,
    _share: Share,
}

struct Group {
    /// One for each pending reply that is not a refusal.
    ops: Vec<Op>,
    pending: VecDeque<(PendingReply, Packing)>,
    bytes: usize,
    share: Share,
}

pub(super) async fn serve(
    node: &Node,
    call: &mut Call<'_>,
    validator: Validator,
    mut interruption: Interruption,
) -> Result<(), Status> {
    call.may_idle = true;
    let mut headers = HeaderMap::new();
    headers.insert(BATCH_HEADER, HeaderValue::from_static("1"));
    call.begin_response(headers);
    let mut backlog = None;
    loop {
        let (ops, pending, share) = (Vec::new(), VecDeque::new(), call.stream.account().count(0));
        let mut group = Group { ops, pending, bytes: 0, share };
        // `end` is the stream's final status, sent once all earlier requests are answered.
        let end = tokio::select! {
            biased;
            status = &mut interruption => return Err(status),
            end = group.gather(call, validator, &mut backlog) => end,
        };
        let was_full = group.is_full();
        while !group.pending.is_empty() {
            group.run_step(node, call).await?;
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
    fn new(call: &Call<'_>, message: Message) -> Result<Self, Status> {
        // `spare` copies a small message, so that it does not keep the connection's buffer alive.
        let (bytes, share) = (message.spare().bytes, message.share);
        let requests = split_pipeline_batch(&bytes)?;
        let mut share = share.unwrap_or_else(|| call.stream.account().count(0));
        share.resize(bytes.len() + size_of_val(&requests[..]));
        Ok(Self { requests: requests.into_iter(), _share: share })
    }
}

impl Group {
    fn is_full(&self) -> bool {
        self.pending.len() >= GROUP_OPS || self.bytes >= GROUP_BYTES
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
                && let Some(request) = requests.next()
            {
                let packing =
                    if requests.len() > 0 { Packing::InBatch } else { Packing::LastInBatch };
                self.bytes += request.len();
                self.push(check_batched(validator, request), packing);
                continue;
            }
            *backlog = None;
            match call.receive(self.pending.is_empty()).await {
                Ok(Received::Message(message)) => {
                    *backlog = self.add(call, validator, message);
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
        self.share.resize(self.bytes + self.ops.capacity() * size_of::<Op>());
        end
    }

    /// Adds one request. A batch is returned instead, to be taken a request at a time.
    #[inline]
    fn add(&mut self, call: &Call<'_>, validator: Validator, message: Message) -> Option<Backlog> {
        if has_pipeline_batch(&message.bytes) {
            let backlog = Backlog::new(call, message);
            return backlog.map_err(|status| self.push(Err(status), Packing::Alone)).ok();
        }
        self.bytes += message.bytes.len() + message.record.as_ref().map_or(0, Record::data_len);
        self.push(check(validator, message.bytes, message.record), Packing::Alone);
        if let Some(share) = message.share {
            self.share.merge(share);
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

    /// Runs the first operations, and answers them.
    async fn run_step(&mut self, node: &Node, call: &mut Call<'_>) -> Result<(), Status> {
        call.stream.check_wanted()?;
        let (started, waiting) =
            (node.rpc_metrics.is_some().then(Instant::now), self.pending.len());
        if self.ops.iter().any(Op::is_write) {
            call.stream.note_write();
        }
        // A TTL change copies its value too, into the journal.
        let copies_values = self.pending.iter().any(|(it, _)| it.shows_value())
            || self.ops.iter().any(|op| matches!(op, Op::SetTtl { .. }));
        let found_bytes = copies_values.then_some(GROUP_BYTES);
        let outcomes = call.stream.finish(node.execute(&mut self.ops, found_bytes)).await?;
        let took = started.map(|started| started.elapsed());
        if self.ops.is_empty() {
            self.ops = Vec::new();
            self.share.resize(0);
        }
        let (mut replies, mut framer) = (Replies::default(), PipelineFramer::default());
        replies.output.bytes.reserve(outcomes.len() * USUAL_REPLY_LEN);
        let mut outcomes = outcomes.into_iter();
        while let Some((pending, packing)) = self.pending.pop_front_if(|(next, _)| {
            outcomes.len() > 0 || matches!(next, PendingReply::Refusal(_))
        }) {
            let is_batched = packing != Packing::Alone;
            let mut outcome = || -> Result<Outcome, Status> {
                Ok(outcomes.next().ok_or_else(|| Status::internal("no outcome"))??)
            };
            let answered = async {
                let (reply, changed) = match pending {
                    PendingReply::Get { as_text } => {
                        let reply = GetReply::new(outcome()?, as_text, &node.clock);
                        call.admit_reply(&mut replies, reply.nested_len()).await?;
                        framer.begin(&mut replies.output, reply.nested_len(), is_batched);
                        reply.write_nested(&mut replies.output);
                        return Ok(());
                    }
                    PendingReply::Put(format) => {
                        let reply = format.put(outcome()?, &node.clock);
                        let changed = reply.stored;
                        (Reply::Put(reply), changed)
                    }
                    PendingReply::Remove(format) => {
                        let reply = format.remove(outcome()?, &node.clock);
                        let changed = reply.removed;
                        (Reply::Remove(reply), changed)
                    }
                    PendingReply::Contains => {
                        let found = outcome()?.found.is_some();
                        (Reply::Contains(proto::ContainsResponse { found }), false)
                    }
                    PendingReply::Increment => {
                        let reply = replies::increment(outcome()?, &node.clock)?;
                        framer.write_increment(&mut replies.output, &reply, is_batched);
                        return Ok(());
                    }
                    PendingReply::Done(reply) => (reply(outcome()?.applied), true),
                    PendingReply::Refusal(status) => return Err(status),
                };
                if !changed {
                    call.admit_reply(&mut replies, reply.encoded_len()).await?;
                }
                write(reply, &mut framer, &mut replies, is_batched);
                Ok(())
            };
            if let Err(status) = answered.await {
                write(error(node, &status), &mut framer, &mut replies, is_batched);
            }
            if packing == Packing::LastInBatch {
                framer.end(&mut replies.output);
            }
        }
        framer.end(&mut replies.output);
        call.send(replies);
        if let Some((metrics, took)) = node.rpc_metrics.as_ref().zip(took) {
            metrics.record_pipeline_batch(waiting - self.pending.len(), took);
        }
        Ok(())
    }
}

#[inline]
fn write(reply: Reply, framer: &mut PipelineFramer, replies: &mut Replies, is_batched: bool) {
    framer.begin(&mut replies.output, reply.encoded_len(), is_batched);
    reply.encode(&mut replies.output.bytes);
}

fn error(node: &Node, status: &Status) -> Reply {
    if let Some(metrics) = &node.rpc_metrics {
        metrics.record_pipeline_error(status.code());
    }
    Reply::Error(proto::PipelineError {
        code: status.code().into(),
        message: status.message().into(),
    })
}
