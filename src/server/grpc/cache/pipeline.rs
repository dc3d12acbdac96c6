//! Pipeline: whatever requests have arrived run as one batch, and their replies leave together.
//!
//! The work is done as HTTP/2 asks for the next piece of the response. So a client that does not
//! read stops being served, and then flow control stops it from sending.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::Poll;
use std::time::Instant;

use futures_util::stream;
use http::Response;
use tonic::Status;
use tonic::body::Body;

use super::framing::{Message, MessageReader, Part, Received, ReplyBuffer, respond};
use crate::rpc::proto::pipeline_request::Operation;
use crate::rpc::proto::pipeline_response::Result as Reply;
use crate::rpc::proto::{self, PipelineResponse};
use crate::server::grpc::replies::ReplyFormat;
use crate::server::grpc::requests::Validator;
use crate::server::net::Permit;
use crate::server::node::{Interruption, Node};
use crate::store::{Op, Outcome, StoreError};

/// One turn, after which the thread's other streams get theirs.
const BATCH_OPS: usize = 512;
const BATCH_BYTES: usize = 1 << 20;
const FLUSH_BYTES: usize = 128 << 10;

/// What is needed to answer a request once it has run.
enum PendingReply {
    Get(ReplyFormat),
    Put(ReplyFormat),
    Remove(ReplyFormat),
    Contains,
    Refusal(Status),
}

#[derive(Default)]
struct Batch {
    ops: Vec<Op>,
    pending: Vec<PendingReply>,
    bytes: usize,
    permits: Vec<Permit>,
}

struct Pipeline {
    node: Arc<Node>,
    validator: Validator,
    requests: MessageReader,
    interruption: Interruption,
    /// From the last batch. There is an outcome for each that is not a refusal.
    pending: std::vec::IntoIter<PendingReply>,
    outcomes: std::vec::IntoIter<Result<Outcome, StoreError>>,
    /// To be sent once all before it is answered.
    end: Option<Status>,
    had_full_turn: bool,
}

pub(super) fn open(
    node: Arc<Node>,
    validator: Validator,
    requests: MessageReader,
    interruption: Interruption,
) -> Response<Body> {
    let (pending, outcomes) = Default::default();
    let pipeline = Pipeline {
        node,
        validator,
        requests,
        interruption,
        pending,
        outcomes,
        end: None,
        had_full_turn: false,
    };
    respond(stream::unfold(Box::new(pipeline), |mut pipeline| async move {
        Some((pipeline.next_part().await, pipeline))
    }))
}

impl Pipeline {
    async fn next_part(&mut self) -> Part {
        if std::mem::take(&mut self.had_full_turn) {
            tokio::task::yield_now().await;
        }
        while self.pending.len() == 0 {
            if let Some(status) = self.end.take() {
                return Part::End(status);
            }
            let batch = self.gather().await;
            let started = self.node.rpc_metrics.is_some().then(Instant::now);
            match self.node.execute(batch.ops).await {
                Ok(outcomes) => {
                    (self.pending, self.outcomes) =
                        (batch.pending.into_iter(), outcomes.into_iter())
                }
                Err(status) => return Part::End(status),
            }
            if let Some((metrics, started)) = self.node.rpc_metrics.as_ref().zip(started) {
                metrics.record_pipeline_batch(self.pending.len(), started.elapsed());
            }
        }
        Part::Replies(self.encode_replies())
    }

    /// Waits for a request, and takes those that have arrived with it.
    async fn gather(&mut self) -> Batch {
        let mut batch = Batch::default();
        poll_fn(|context| {
            if let Poll::Ready(status) = self.interruption.as_mut().poll(context) {
                self.end = Some(status);
            }
            while self.end.is_none() && !self.had_full_turn {
                match self.requests.poll_next(context, &self.node.admission) {
                    Poll::Pending if batch.pending.is_empty() => return Poll::Pending,
                    Poll::Pending => break,
                    Poll::Ready(Received::Message(message)) => batch.add(self.validator, message),
                    Poll::Ready(Received::Refused(status)) => {
                        batch.pending.push(PendingReply::Refusal(status))
                    }
                    Poll::Ready(Received::End(status)) => self.end = Some(status),
                }
                self.had_full_turn = batch.pending.len() >= BATCH_OPS || batch.bytes >= BATCH_BYTES;
            }
            Poll::Ready(())
        })
        .await;
        batch
    }

    fn encode_replies(&mut self) -> ReplyBuffer {
        let (clock, admission) = (&self.node.clock, &self.node.admission);
        let mut buffer = ReplyBuffer::with_capacity(self.pending.len() * 128);
        while buffer.len() < FLUSH_BYTES
            && let Some(pending) = self.pending.next()
        {
            let mut outcome = || -> Result<_, Status> {
                Ok(self.outcomes.next().ok_or_else(|| Status::internal("no outcome"))??)
            };
            let reply = match pending {
                PendingReply::Get(format) => outcome().map(|it| Reply::Get(format.get(it, clock))),
                PendingReply::Put(format) => outcome().map(|it| Reply::Put(format.put(it, clock))),
                PendingReply::Remove(format) => {
                    outcome().map(|it| Reply::Remove(format.remove(it, clock)))
                }
                PendingReply::Contains => outcome().map(|it| {
                    Reply::Contains(proto::ContainsResponse { found: it.found.is_some() })
                }),
                PendingReply::Refusal(status) => Err(status),
            };
            let sent = reply.and_then(|reply| {
                let changed = matches!(&reply, Reply::Put(put) if put.stored)
                    || matches!(&reply, Reply::Remove(remove) if remove.removed);
                buffer.add(&wrap(reply), changed, admission)
            });
            if let Err(status) = sent {
                if let Some(metrics) = &self.node.rpc_metrics {
                    metrics.record_pipeline_error(status.code());
                }
                let (code, message) = (status.code().into(), status.message().into());
                buffer.push(&wrap(Reply::Error(proto::PipelineError { code, message })), admission);
            }
        }
        self.had_full_turn |= self.pending.len() > 0;
        buffer
    }
}

fn wrap(reply: Reply) -> PipelineResponse {
    PipelineResponse { result: Some(reply) }
}

impl Batch {
    #[inline]
    fn add(&mut self, validator: Validator, mut message: Message) {
        self.bytes += message.bytes.len();
        match message.decode().and_then(|request| check(validator, request)) {
            Ok((op, pending)) => {
                self.ops.push(op);
                self.pending.push(pending);
            }
            Err(status) => self.pending.push(PendingReply::Refusal(status)),
        }
        self.permits.extend(message.permit);
    }
}

#[inline]
fn check(
    validator: Validator,
    request: proto::PipelineRequest,
) -> Result<(Op, PendingReply), Status> {
    Ok(match request.operation {
        Some(Operation::Get(get)) => (
            validator.read(get.key, get.peek)?,
            PendingReply::Get(ReplyFormat::of_get(get.as_text)),
        ),
        Some(Operation::Contains(contains)) => {
            (validator.read(contains.key, true)?, PendingReply::Contains)
        }
        Some(Operation::Put(put)) => {
            let pending = PendingReply::Put(ReplyFormat::of_put(&put));
            (validator.put(put)?, pending)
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
