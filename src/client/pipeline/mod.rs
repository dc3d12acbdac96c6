//! A Pipeline stream that many callers share. This file has their side; `driver` opens the stream,
//! and `state` is the queue between them.

mod driver;
mod state;

use std::sync::Arc;
use std::time::Duration;

use tokio::runtime::Handle;
use tokio::sync::oneshot;
use tokio::time::{Instant, timeout, timeout_at};

use super::error::{Error, Failure, NO_REPLY, NOT_CONNECTED};
use super::mutex::Mutex;
use super::outage::Outage;
use crate::rpc::connect::Connection;
use crate::rpc::proto::ReleaseLeaseRequest;
use crate::rpc::proto::pipeline_request::Operation;
use crate::rpc::proto::pipeline_response::Result as Reply;
use driver::Driver;
use state::{ABANDONED, Answer, Queued, State};

/// A stream that gives no reply for this long, while calls time out, is replaced. Behind a proxy,
/// the connection can be healthy while the stream's node is gone.
const LONGEST_SILENCE: Duration = Duration::from_secs(1);

/// How long to wait for the reply to an abandoned get, in order to release any lease in it.
const LATE_LEASE_WAIT: Duration = Duration::from_secs(10);

pub(super) struct Pipeline {
    slot: Option<u32>,
    shared: Arc<Mutex<State>>,
}

struct Ticket {
    number: u64,
    /// [`State::progress`] when the operation was queued.
    progress: u64,
}

/// An operation that has no answer yet. Dropping it gives it up.
struct Awaited<'a> {
    pipeline: &'a Arc<Pipeline>,
    connection: &'a Connection,
    operation: &'a Operation,
    started: Instant,
    ticket: Ticket,
    answer: Option<oneshot::Receiver<Answer>>,
}

impl Pipeline {
    pub fn new(slot: Option<u32>, outage: Arc<Outage>) -> Self {
        let pipeline = Self { slot, shared: Arc::default() };
        pipeline.shared.lock().outage = outage;
        pipeline
    }

    /// The length of the client's outage, unless this stream is open.
    pub fn down_for(&self) -> Duration {
        let state = self.shared.lock();
        if state.is_open { Duration::ZERO } else { state.outage.length() }
    }

    pub async fn call(
        self: &Arc<Self>,
        connection: &Connection,
        operation: Operation,
        timeout: Duration,
    ) -> Result<Reply, Error> {
        let started = Instant::now();
        let deadline = started + timeout;
        let is_write =
            matches!(operation, Operation::Put(_) | Operation::Remove(_) | Operation::Increment(_));
        loop {
            let (ticket, answer) = self.enqueue(connection, operation.clone());
            let operation = &operation;
            let mut awaited =
                Awaited { pipeline: self, connection, operation, started, ticket, answer: None };
            let Ok(answered) = timeout_at(deadline, awaited.answer.insert(answer)).await else {
                return Err(awaited.give_up().into_error(is_write));
            };
            awaited.answer = None;
            let answered = answered.unwrap_or_else(|_| Err(Failure::Lost(ABANDONED.into())));
            match answered {
                Ok(Reply::Error(error)) => {
                    return Err(Error::Rejected { code: error.code, message: error.message });
                }
                Ok(reply) => return Ok(reply),
                Err(failure) => {
                    let reason = failure.into_retry(is_write)?;
                    if Instant::now() >= deadline {
                        return Err(Error::Unavailable(reason));
                    }
                }
            }
        }
    }

    fn enqueue(
        &self,
        connection: &Connection,
        operation: Operation,
    ) -> (Ticket, oneshot::Receiver<Answer>) {
        let (answer, answered) = oneshot::channel();
        let mut state = self.shared.lock();
        state.forget_abandoned();
        state.queued.push_back(Queued { operation, answer });
        let ticket = Ticket { number: state.next_ticket, progress: state.progress };
        state.next_ticket += 1;
        let (outbound, had_driver) =
            (state.outbound.take(), std::mem::replace(&mut state.has_driver, true));
        drop(state);
        if !had_driver {
            Driver::spawn(self.shared.clone(), connection.clone(), self.slot);
        }
        if let Some(outbound) = outbound {
            outbound.wake();
        }
        (ticket, answered)
    }
}

impl Awaited<'_> {
    /// Dropping the receiver under the lock means that an operation still queued is never sent.
    fn give_up(&mut self) -> Failure {
        let mut state = self.pipeline.shared.lock();
        if self.ticket.progress == state.progress
            && state.silent_since.get_or_insert(self.started).elapsed() >= LONGEST_SILENCE
        {
            state.went_silent = true;
            if let Some(driver) = state.driver.take() {
                driver.wake();
            }
        }
        if self.ticket.number >= state.next_ticket - state.queued.len() as u64 {
            self.answer = None;
            let reason = state.last_failure.as_deref().unwrap_or(NOT_CONNECTED);
            return Failure::Unapplied(reason.into());
        }
        drop(state);
        self.release_late_lease();
        Failure::Lost(NO_REPLY.into())
    }

    /// Releases any lease granted to an abandoned get, or others would wait for it to expire.
    fn release_late_lease(&mut self) {
        let (Some(answer), Operation::Get(get)) = (self.answer.take(), self.operation) else {
            return;
        };
        let Some(runtime) = get.lease.and_then(|_| Handle::try_current().ok()) else { return };
        let (pipeline, connection, key) =
            (self.pipeline.clone(), self.connection.clone(), get.key.clone());
        runtime.spawn(async move {
            if let Ok(Ok(Ok(Reply::Get(late)))) = timeout(LATE_LEASE_WAIT, answer).await
                && late.lease_token != 0
            {
                let release = ReleaseLeaseRequest { key, lease_token: late.lease_token };
                let _ = pipeline
                    .call(&connection, Operation::ReleaseLease(release), LATE_LEASE_WAIT)
                    .await;
            }
        });
    }
}

impl Drop for Awaited<'_> {
    fn drop(&mut self) {
        if self.answer.is_some() {
            self.give_up();
        }
    }
}

impl Drop for Pipeline {
    fn drop(&mut self) {
        let mut state = self.shared.lock();
        state.pipeline_dropped = true;
        state.wake_outbound();
    }
}
