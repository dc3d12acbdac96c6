//! A Pipeline stream that many callers share. This file has their side; `driver` opens the stream,
//! and `state` is the queue between them.

mod driver;
mod state;

use std::sync::Arc;
use std::time::Duration;

use tokio::runtime::Handle;
use tokio::sync::oneshot;
use tokio::time::{Instant, timeout};

use super::error::{Error, Failure, NO_REPLY, WENT_SILENT};
use super::mutex::Mutex;
use super::routing::{Finder, Patience, Route};
use crate::rpc::features::Features;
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
    pub route: Arc<Route>,
    shared: Arc<Mutex<State>>,
    /// What every call needs of the server.
    needs: Features,
    /// For a shard. Calls can outlast that, and must still get away from a node that is lost.
    _finder: Option<Arc<Finder>>,
}

struct Ticket {
    number: u64,
    /// [`State::progress`] when the operation was queued.
    progress: u64,
}

/// An operation that has no answer yet. Dropping it gives it up.
struct Awaited<'a> {
    pipeline: &'a Arc<Pipeline>,
    operation: Option<&'a Operation>,
    started: Instant,
    ticket: Ticket,
    answer: Option<oneshot::Receiver<Answer>>,
}

impl Pipeline {
    pub fn new(route: Route, finder: Option<Arc<Finder>>) -> Self {
        let needs = route.link().needs;
        Self { needs, route: route.into(), shared: Arc::default(), _finder: finder }
    }

    pub async fn call(
        self: &Arc<Self>,
        operation: Operation,
        timeout: Duration,
    ) -> Result<Reply, Error> {
        let (route, started) = (&self.route, Instant::now());
        let mut patience = Patience::new(route, started, timeout, started);
        patience.check().await?;
        let is_write = matches!(
            operation,
            Operation::Put(_)
                | Operation::Remove(_)
                | Operation::Increment(_)
                | Operation::InvalidateTags(_)
        );
        // Opening a stream shows just as well that the connection is alive.
        if is_write && !route.link().was_alive_near(started) && self.shared.lock().is_open {
            patience.confirm(started).await?;
        }
        let needs = self.needs | Features::for_operation(&operation);
        self.run(Some(&operation), needs, is_write, &mut patience, started).await
    }

    /// Those of the server, while the stream is open.
    pub fn features(&self) -> Option<Features> {
        let state = self.shared.lock();
        state.is_open.then_some(state.features)
    }

    /// For a call that goes by another method: fails unless the server knows all that it needs. The
    /// stream stays open and ends with its server, so another one is asked anew.
    pub async fn require(
        self: &Arc<Self>,
        needs: Features,
        patience: &mut Patience<'_>,
    ) -> Result<(), Error> {
        let needs = self.needs | needs;
        if self.features().unwrap_or_default().check(needs).is_ok() {
            return Ok(());
        }
        self.run(None, needs, false, patience, Instant::now()).await.map(drop)
    }

    async fn run(
        self: &Arc<Self>,
        operation: Option<&Operation>,
        needs: Features,
        is_write: bool,
        patience: &mut Patience<'_>,
        started: Instant,
    ) -> Result<Reply, Error> {
        loop {
            let (ticket, answer) = self.enqueue(operation.cloned(), needs);
            let mut awaited =
                Awaited { pipeline: self, operation, started, ticket, answer: Some(answer) };
            let failure = match awaited.reply(patience, is_write).await {
                Ok(reply) => {
                    self.route.link().note_alive(started);
                    let Reply::Error(error) = reply else { return Ok(reply) };
                    return Err(Error::of_operation(error.code, error.message));
                }
                Err(failure) => failure,
            };
            let reason = failure.into_retry(is_write)?;
            if patience.is_over() {
                return Err(Error::Unavailable(reason));
            }
        }
    }

    fn enqueue(
        &self,
        operation: Option<Operation>,
        needs: Features,
    ) -> (Ticket, oneshot::Receiver<Answer>) {
        let (answer, answered) = oneshot::channel();
        let mut state = self.shared.lock();
        state.forget_abandoned();
        state.queued.push_back(Queued { operation, needs, answer });
        let ticket = Ticket { number: state.next_ticket, progress: state.progress };
        state.next_ticket += 1;
        let (outbound, had_driver) =
            (state.outbound.take(), std::mem::replace(&mut state.has_driver, true));
        drop(state);
        if !had_driver {
            Driver::spawn(self.route.clone(), self.shared.clone());
        }
        if let Some(outbound) = outbound {
            outbound.wake();
        }
        (ticket, answered)
    }
}

impl Awaited<'_> {
    async fn reply(
        &mut self,
        patience: &mut Patience<'_>,
        is_write: bool,
    ) -> Result<Reply, Failure> {
        while let Some(answer) = &mut self.answer {
            let Some(answer) = patience.wait(answer).await else { return Err(self.give_up()) };
            self.answer = None;
            match answer {
                Ok(Answer::Replied(reply)) => return Ok(reply),
                Ok(Answer::Failed(failure)) => return Err(failure),
                Ok(Answer::Stranded(late)) => self.answer = Some(late),
                Err(_) => return Err(Failure::Lost(ABANDONED.into())),
            }
            // A read is sent again on the new connection. A write can only hope for its reply.
            if !is_write {
                self.release_late_lease();
            }
        }
        Err(Failure::Lost(WENT_SILENT.into()))
    }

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
            drop(state);
            return Failure::Unapplied(self.pipeline.route.cause());
        }
        drop(state);
        self.release_late_lease();
        Failure::Lost(NO_REPLY.into())
    }

    /// Releases any lease granted to an abandoned get, or others would wait for it to expire.
    fn release_late_lease(&mut self) {
        let (Some(answer), Some(Operation::Get(get))) = (self.answer.take(), self.operation) else {
            return;
        };
        let Some(runtime) = get.lease.and_then(|_| Handle::try_current().ok()) else { return };
        let (pipeline, key) = (self.pipeline.clone(), get.key.clone());
        runtime.spawn(async move {
            if let Ok(Some(Reply::Get(late))) = timeout(LATE_LEASE_WAIT, late_reply(answer)).await
                && late.lease_token != 0
            {
                let release = ReleaseLeaseRequest { key, lease_token: late.lease_token };
                let _ = pipeline.call(Operation::ReleaseLease(release), LATE_LEASE_WAIT).await;
            }
        });
    }
}

async fn late_reply(mut answer: oneshot::Receiver<Answer>) -> Option<Reply> {
    loop {
        match answer.await.ok()? {
            Answer::Replied(reply) => return Some(reply),
            Answer::Failed(_) => return None,
            Answer::Stranded(late) => answer = late,
        }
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
