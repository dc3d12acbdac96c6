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

use super::framing::{Inbox, Message, Outbox, Part, Received, respond};
use crate::rpc::proto::pipeline_request::Operation;
use crate::rpc::proto::pipeline_response::Result as Reply;
use crate::rpc::proto::{self, PipelineResponse};
use crate::server::admission::Permit;
use crate::server::node::{Interruption, Node};
use crate::server::replies::View;
use crate::server::requests::Rules;
use crate::store::{Op, Outcome, StoreError};

/// One turn, after which the thread's other streams get theirs.
const BATCH_OPS: usize = 512;
const BATCH_BYTES: usize = 1 << 20;
const FLUSH_BYTES: usize = 128 << 10;

/// The reply that a request is owed.
enum Owed {
    Get(View),
    Put(View),
    Remove(View),
    Contains,
    Refusal(Status),
}

#[derive(Default)]
struct Batch {
    ops: Vec<Op>,
    owed: Vec<Owed>,
    bytes: usize,
    permits: Vec<Permit>,
}

struct Pipeline {
    node: Arc<Node>,
    rules: Rules,
    inbox: Inbox,
    interruption: Interruption,
    /// From the last batch. There is an outcome for each that is not a refusal.
    owed: std::vec::IntoIter<Owed>,
    outcomes: std::vec::IntoIter<Result<Outcome, StoreError>>,
    /// To be sent once all before it is answered.
    end: Option<Status>,
    had_full_turn: bool,
}

pub(super) fn open(
    node: Arc<Node>,
    rules: Rules,
    inbox: Inbox,
    interruption: Interruption,
) -> Response<Body> {
    let (owed, outcomes) = Default::default();
    let pipeline = Pipeline {
        node,
        rules,
        inbox,
        interruption,
        owed,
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
        while self.owed.len() == 0 {
            if let Some(status) = self.end.take() {
                return Part::End(status);
            }
            let batch = self.gather().await;
            let started = self.node.rpc_metrics.is_some().then(Instant::now);
            match self.node.execute(batch.ops).await {
                Ok(outcomes) => {
                    (self.owed, self.outcomes) = (batch.owed.into_iter(), outcomes.into_iter())
                }
                Err(status) => return Part::End(status),
            }
            if let Some((metrics, started)) = self.node.rpc_metrics.as_ref().zip(started) {
                metrics.record_pipeline_batch(self.owed.len(), started.elapsed());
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
                match self.inbox.poll_next(context, &self.node.admission) {
                    Poll::Pending if batch.owed.is_empty() => return Poll::Pending,
                    Poll::Pending => break,
                    Poll::Ready(Received::Message(message)) => batch.add(self.rules, message),
                    Poll::Ready(Received::Refused(status)) => {
                        batch.owed.push(Owed::Refusal(status))
                    }
                    Poll::Ready(Received::End(status)) => self.end = Some(status),
                }
                self.had_full_turn = batch.owed.len() >= BATCH_OPS || batch.bytes >= BATCH_BYTES;
            }
            Poll::Ready(())
        })
        .await;
        batch
    }

    fn encode_replies(&mut self) -> Outbox {
        let (clock, admission) = (&self.node.clock, &self.node.admission);
        let mut outbox = Outbox::with_capacity(self.owed.len() * 128);
        while outbox.len() < FLUSH_BYTES
            && let Some(owed) = self.owed.next()
        {
            let mut outcome = || -> Result<_, Status> {
                Ok(self.outcomes.next().ok_or_else(|| Status::internal("no outcome"))??)
            };
            let reply = match owed {
                Owed::Get(view) => outcome().map(|it| Reply::Get(view.get(it, clock))),
                Owed::Put(view) => outcome().map(|it| Reply::Put(view.put(it, clock))),
                Owed::Remove(view) => outcome().map(|it| Reply::Remove(view.remove(it, clock))),
                Owed::Contains => outcome().map(|it| {
                    Reply::Contains(proto::ContainsResponse { found: it.held.is_some() })
                }),
                Owed::Refusal(status) => Err(status),
            };
            let sent = reply.and_then(|reply| {
                let changed = matches!(&reply, Reply::Put(put) if put.stored)
                    || matches!(&reply, Reply::Remove(remove) if remove.removed);
                outbox.add(&wrap(reply), changed, admission)
            });
            if let Err(status) = sent {
                if let Some(metrics) = &self.node.rpc_metrics {
                    metrics.record_pipeline_error(status.code());
                }
                let (code, message) = (status.code().into(), status.message().into());
                outbox.push(&wrap(Reply::Error(proto::PipelineError { code, message })), admission);
            }
        }
        self.had_full_turn |= self.owed.len() > 0;
        outbox
    }
}

fn wrap(reply: Reply) -> PipelineResponse {
    PipelineResponse { result: Some(reply) }
}

impl Batch {
    #[inline]
    fn add(&mut self, rules: Rules, mut message: Message) {
        self.bytes += message.bytes.len();
        match message.decode().and_then(|request| check(rules, request)) {
            Ok((op, owed)) => {
                self.ops.push(op);
                self.owed.push(owed);
            }
            Err(status) => self.owed.push(Owed::Refusal(status)),
        }
        self.permits.extend(message.permit);
    }
}

#[inline]
fn check(rules: Rules, request: proto::PipelineRequest) -> Result<(Op, Owed), Status> {
    Ok(match request.operation {
        Some(Operation::Get(get)) => {
            (rules.read(get.key, get.peek)?, Owed::Get(View::of_get(get.as_text)))
        }
        Some(Operation::Contains(contains)) => (rules.read(contains.key, true)?, Owed::Contains),
        Some(Operation::Put(put)) => {
            let owed = Owed::Put(View::of_put(&put));
            (rules.put(put)?, owed)
        }
        Some(Operation::Remove(remove)) => {
            let owed = Owed::Remove(View::of_remove(&remove));
            (rules.remove(remove.key, remove.condition)?, owed)
        }
        None => {
            return Err(Status::invalid_argument("operation: set get, put, remove or contains"));
        }
    })
}
