//! Pipeline: whatever requests have arrived run as one batch, and their replies leave together.
//!
//! No more run while replies are unread. So a client that does not read stops being served, and
//! then flow control stops it from sending.

use std::collections::VecDeque;
use std::time::Instant;

use http::HeaderMap;
use tokio::task::yield_now;
use tonic::Status;

use crate::rpc::proto::pipeline_request::Operation;
use crate::rpc::proto::pipeline_response::Result as Reply;
use crate::rpc::proto::{self, PipelineResponse};
use crate::server::grpc::call::{Call, Message, Received, Replies};
use crate::server::grpc::encode::{self, GetReply};
use crate::server::grpc::replies::ReplyFormat;
use crate::server::grpc::requests::Validator;
use crate::server::net::Share;
use crate::server::node::{Interruption, Node};
use crate::store::{Op, Outcome, Record};

/// One batch, after which the thread's other streams get a turn.
const BATCH_OPS: usize = 512;
/// Of requests; and of the replies to one step of a batch, since a few keys can stand for gigabytes.
const BATCH_BYTES: usize = 1 << 20;
/// Enough for the replies to small values.
const USUAL_REPLY_LEN: usize = 128;

/// What is needed to answer a request once it has run.
enum PendingReply {
    Get { as_text: bool },
    Put(ReplyFormat),
    Remove(ReplyFormat),
    Contains,
    Refusal(Status),
}

impl PendingReply {
    fn shows_value(&self) -> bool {
        match self {
            Self::Get { .. } => true,
            Self::Put(format) | Self::Remove(format) => format.with_entry,
            Self::Contains | Self::Refusal(_) => false,
        }
    }
}

struct Batch {
    /// One for each pending reply that is not a refusal.
    ops: Vec<Op>,
    pending: VecDeque<PendingReply>,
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
    call.begin_response(HeaderMap::new());
    loop {
        let (ops, pending, share) = (Vec::new(), VecDeque::new(), call.stream.account().count(0));
        let mut batch = Batch { ops, pending, bytes: 0, share };
        // It is sent once all before it is answered.
        let end = tokio::select! {
            biased;
            status = &mut interruption => return Err(status),
            end = batch.gather(call, validator) => end,
        };
        let was_full = batch.is_full();
        while !batch.pending.is_empty() {
            batch.run_step(node, call).await?;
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

impl Batch {
    fn is_full(&self) -> bool {
        self.pending.len() >= BATCH_OPS || self.bytes >= BATCH_BYTES
    }

    /// Waits for a request, and takes those that have arrived with it.
    async fn gather(
        &mut self,
        call: &mut Call<'_>,
        validator: Validator,
    ) -> Option<Result<(), Status>> {
        let mut end = None;
        while end.is_none() && !self.is_full() {
            match call.receive(self.pending.is_empty()).await {
                Ok(Received::Message(message)) => self.add(validator, message),
                Ok(Received::Refused(status)) => {
                    self.pending.push_back(PendingReply::Refusal(status))
                }
                Ok(Received::Nothing) => break,
                Ok(Received::End) => end = Some(Ok(())),
                Err(status) => end = Some(Err(status)),
            }
        }
        self.share.resize(self.bytes + self.ops.capacity() * size_of::<Op>());
        end
    }

    #[inline]
    fn add(&mut self, validator: Validator, mut message: Message) {
        self.bytes += message.bytes.len() + message.record.as_ref().map_or(0, Record::data_len);
        match message.decode().and_then(|request| check(validator, request, message.record)) {
            Ok((op, pending)) => {
                self.ops.push(op);
                self.pending.push_back(pending);
            }
            Err(status) => self.pending.push_back(PendingReply::Refusal(status)),
        }
        if let Some(share) = message.share {
            self.share.merge(share);
        }
    }

    /// Runs the first operations, and answers them.
    async fn run_step(&mut self, node: &Node, call: &mut Call<'_>) -> Result<(), Status> {
        call.stream.check_wanted()?;
        let (started, waiting) =
            (node.rpc_metrics.is_some().then(Instant::now), self.pending.len());
        if self.ops.iter().any(Op::is_write) {
            call.stream.note_write();
        }
        let found_bytes = self.pending.iter().any(PendingReply::shows_value).then_some(BATCH_BYTES);
        let outcomes = call.stream.finish(node.execute_some(&mut self.ops, found_bytes)).await?;
        let took = started.map(|started| started.elapsed());
        if self.ops.is_empty() {
            self.ops = Vec::new();
            self.share.resize(0);
        }
        let mut replies = Replies::default();
        replies.output.bytes.reserve(outcomes.len() * USUAL_REPLY_LEN);
        let mut outcomes = outcomes.into_iter();
        while let Some(pending) = self
            .pending
            .pop_front_if(|next| outcomes.len() > 0 || matches!(next, PendingReply::Refusal(_)))
        {
            let mut outcome = || -> Result<Outcome, Status> {
                Ok(outcomes.next().ok_or_else(|| Status::internal("no outcome"))??)
            };
            let answered = async {
                let (reply, changed) = match pending {
                    PendingReply::Get { as_text } => {
                        let reply = GetReply::new(outcome()?.found, as_text, &node.clock);
                        call.admit_reply(&mut replies, reply.nested_len()).await?;
                        encode::begin_message(&mut replies.output, reply.nested_len());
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
                    PendingReply::Refusal(status) => return Err(status),
                };
                call.add_reply(&mut replies, &PipelineResponse { result: Some(reply) }, changed)
                    .await
            };
            if let Err(status) = answered.await {
                add_error(node, &mut replies, &status);
            }
        }
        call.send(replies);
        if let Some((metrics, took)) = node.rpc_metrics.as_ref().zip(took) {
            metrics.record_pipeline_batch(waiting - self.pending.len(), took);
        }
        Ok(())
    }
}

fn add_error(node: &Node, replies: &mut Replies, status: &Status) {
    if let Some(metrics) = &node.rpc_metrics {
        metrics.record_pipeline_error(status.code());
    }
    let error =
        proto::PipelineError { code: status.code().into(), message: status.message().into() };
    encode::message(&mut replies.output, &PipelineResponse { result: Some(Reply::Error(error)) });
}

#[inline]
fn check(
    validator: Validator,
    request: proto::PipelineRequest,
    record: Option<Record>,
) -> Result<(Op, PendingReply), Status> {
    Ok(match request.operation {
        Some(Operation::Get(get)) => {
            (validator.read(get.key, get.peek)?, PendingReply::Get { as_text: get.as_text })
        }
        Some(Operation::Contains(contains)) => {
            (validator.read(contains.key, true)?, PendingReply::Contains)
        }
        Some(Operation::Put(put)) => {
            let pending = PendingReply::Put(ReplyFormat::of_put(&put));
            (validator.put(put, record)?, pending)
        }
        Some(Operation::Remove(remove)) => {
            let pending = PendingReply::Remove(ReplyFormat::of_remove(&remove));
            (validator.remove(remove.key, remove.condition)?, pending)
        }
        None => {
            return Err(Status::invalid_argument("operation: set get, put, remove or contains"));
        }
    })
}
