//! A Pipeline stream that many callers share, opened on demand and again after it breaks or goes
//! silent.

use std::collections::{HashMap, VecDeque};
use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use futures_util::stream;
use parking_lot::Mutex;
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep, timeout_at};

use super::backoff;
use super::error::{Error, Failure, unexpected_reply};
use crate::rpc::connect::Connection;
use crate::rpc::proto::PipelineRequest;
use crate::rpc::proto::pipeline_request::Operation;
use crate::rpc::proto::pipeline_response::Result as Reply;

type Answer = Result<Reply, Failure>;
/// In the order that the replies will come.
type Sent = VecDeque<oneshot::Sender<Answer>>;

/// A stream that gives no reply for this long, while calls time out, is replaced. Behind a proxy,
/// the connection can be well while the stream leads nowhere.
const LONGEST_SILENCE: Duration = Duration::from_secs(1);

pub(super) struct Pipeline {
    slot: Option<u32>,
    shared: Arc<Mutex<State>>,
}

#[derive(Default)]
struct State {
    /// Not yet given to any stream, so safe to send on the next.
    queued: VecDeque<Queued>,
    /// On the present stream.
    sent: Sent,
    /// By their stream's number: those on a replaced stream, which may yet be answered.
    left_behind: HashMap<u64, Sent>,
    /// Counts the signs of life: replies, and new streams.
    progress: u64,
    /// The start of the first call that timed out since the last progress.
    silent_since: Option<Instant>,
    went_silent: bool,
    driver: Option<Waker>,
    /// Numbers the operations. Those from `next_ticket - queued.len()` on are still queued.
    next_ticket: u64,
    is_open: bool,
    /// Counts the streams. One's outbound half may outlive it, and must then take nothing.
    stream: u64,
    outbound: Option<Waker>,
    has_driver: bool,
    last_failure: Option<String>,
    pipeline_dropped: bool,
}

struct Queued {
    operation: Operation,
    answer: oneshot::Sender<Answer>,
}

struct Ticket {
    number: u64,
    /// As it stood when the operation was queued.
    progress: u64,
}

impl Pipeline {
    pub fn new(slot: Option<u32>) -> Self {
        Self { slot, shared: Arc::default() }
    }

    pub async fn call(
        &self,
        connection: &Connection,
        operation: Operation,
        timeout: Duration,
    ) -> Result<Reply, Error> {
        let started = Instant::now();
        let deadline = started + timeout;
        let is_write = matches!(operation, Operation::Put(_) | Operation::Remove(_));
        loop {
            let (ticket, mut answer) = self.enqueue(connection, operation.clone());
            let answered = match timeout_at(deadline, &mut answer).await {
                Ok(answered) => answered.unwrap_or_else(|_| Err(Failure::Lost(ABANDONED.into()))),
                Err(_) => return Err(self.give_up(ticket, answer, started).into_error(is_write)),
            };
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
            let driver = Driver { shared: self.shared.clone(), retired: false };
            tokio::spawn(driver.run(connection.clone(), self.slot));
        }
        if let Some(outbound) = outbound {
            outbound.wake();
        }
        (ticket, answered)
    }

    /// Dropping the receiver under the lock means that an operation still queued is never sent.
    fn give_up(
        &self,
        ticket: Ticket,
        answer: oneshot::Receiver<Answer>,
        started: Instant,
    ) -> Failure {
        let mut state = self.shared.lock();
        drop(answer);
        if ticket.progress == state.progress
            && state.silent_since.get_or_insert(started).elapsed() >= LONGEST_SILENCE
        {
            state.went_silent = true;
            if let Some(driver) = state.driver.take() {
                driver.wake();
            }
        }
        if ticket.number < state.next_ticket - state.queued.len() as u64 {
            return Failure::Lost("no reply came before the deadline".into());
        }
        let reason = state.last_failure.as_deref().unwrap_or("not connected before the deadline");
        Failure::Unapplied(reason.into())
    }
}

impl Drop for Pipeline {
    fn drop(&mut self) {
        let mut state = self.shared.lock();
        state.pipeline_dropped = true;
        state.wake_outbound();
    }
}

const ABANDONED: &str = "the runtime that drove the connection has stopped";

impl State {
    fn forget_abandoned(&mut self) {
        while self.queued.pop_front_if(|queued| queued.answer.is_closed()).is_some() {}
    }

    fn wake_outbound(&mut self) {
        if let Some(outbound) = self.outbound.take() {
            outbound.wake();
        }
    }

    fn fail_queued(&mut self, failure: &Failure) {
        self.queued.drain(..).for_each(|queued| _ = queued.answer.send(Err(failure.clone())));
    }

    fn note_progress(&mut self) {
        self.progress += 1;
        (self.silent_since, self.went_silent) = (None, false);
    }

    fn sent_on(&mut self, stream: u64) -> Option<&mut Sent> {
        if stream == self.stream { Some(&mut self.sent) } else { self.left_behind.get_mut(&stream) }
    }

    /// Sends no more on the present stream, and returns what it has not answered.
    fn close_stream(&mut self) -> Sent {
        self.is_open = false;
        self.stream += 1;
        self.wake_outbound();
        std::mem::take(&mut self.sent)
    }

    fn poll_went_silent(&mut self, context: &mut Context) -> Poll<()> {
        self.driver = Some(context.waker().clone());
        if self.went_silent { Poll::Ready(()) } else { Poll::Pending }
    }

    /// Ready once no caller waits for a reply on `stream`.
    fn poll_deserted(&mut self, stream: u64, context: &mut Context) -> Poll<()> {
        let mut sent = self.sent_on(stream).into_iter().flatten().rev();
        let is_deserted = sent.all(|answer| answer.poll_closed(context).is_ready());
        if is_deserted { Poll::Ready(()) } else { Poll::Pending }
    }
}

fn fail(sent: Sent, failure: &Failure) {
    sent.into_iter().for_each(|answer| _ = answer.send(Err(failure.clone())));
}

/// The task that keeps a stream open for as long as operations want one.
struct Driver {
    shared: Arc<Mutex<State>>,
    retired: bool,
}

impl Drop for Driver {
    fn drop(&mut self) {
        if !self.retired {
            let mut state = self.shared.lock();
            state.has_driver = false;
            fail(state.close_stream(), &Failure::Lost(ABANDONED.into()));
            state.fail_queued(&Failure::Unapplied(ABANDONED.into()));
        }
    }
}

impl Driver {
    async fn run(mut self, connection: Connection, slot: Option<u32>) {
        let mut failures = 0;
        loop {
            let number = self.begin_stream();
            let mut stream =
                Box::pin(run_stream(self.shared.clone(), number, connection.clone(), slot));
            let (failure, answered_any) = tokio::select! {
                biased;
                ended = &mut stream => ended,
                () = poll_fn(|context| self.shared.lock().poll_went_silent(context)) => {
                    self.leave_behind(number, stream);
                    (Failure::Lost("the stream went silent".into()), false)
                }
            };
            {
                let mut state = self.shared.lock();
                fail(state.close_stream(), &failure);
                match &failure {
                    Failure::Rejected(_) => state.fail_queued(&failure),
                    Failure::Lost(why) | Failure::Unapplied(why) => {
                        state.last_failure = Some(why.clone())
                    }
                }
            }
            failures = if answered_any { 1 } else { failures + 1 };
            // A server that ends a working stream in good order has most likely been replaced.
            if !(answered_any && matches!(failure, Failure::Unapplied(_))) {
                sleep(backoff::pause(failures)).await;
            }
            let mut state = self.shared.lock();
            state.forget_abandoned();
            if state.queued.is_empty() {
                (state.has_driver, self.retired) = (false, true);
                return;
            }
        }
    }

    fn begin_stream(&self) -> u64 {
        let mut state = self.shared.lock();
        state.note_progress();
        state.stream
    }

    /// Callers with later deadlines go on waiting for their replies, on a task of the stream's own.
    fn leave_behind(
        &self,
        number: u64,
        stream: impl Future<Output = (Failure, bool)> + Send + 'static,
    ) {
        let (shared, mut state) = (self.shared.clone(), self.shared.lock());
        let sent = state.close_stream();
        state.left_behind.insert(number, sent);
        drop(state);
        tokio::spawn(async move {
            let failure = tokio::select! {
                (failure, _) = stream => failure,
                () = poll_fn(|context| shared.lock().poll_deserted(number, context)) => {
                    Failure::Lost(ABANDONED.into())
                }
            };
            fail(shared.lock().left_behind.remove(&number).unwrap_or_default(), &failure);
        });
    }
}

/// Returns how it ended, and whether it answered anything.
async fn run_stream(
    shared: Arc<Mutex<State>>,
    number: u64,
    connection: Connection,
    slot: Option<u32>,
) -> (Failure, bool) {
    let for_outbound = shared.clone();
    let outbound = stream::poll_fn(move |context| {
        let mut state = for_outbound.lock();
        if state.pipeline_dropped || state.stream != number {
            return Poll::Ready(None);
        }
        // Nothing is sent until the server has accepted the stream, so a failure to connect
        // leaves no write in doubt.
        state.forget_abandoned();
        if state.is_open
            && let Some(Queued { operation, answer }) = state.queued.pop_front()
        {
            state.sent.push_back(answer);
            return Poll::Ready(Some(PipelineRequest {
                operation: Some(operation),
                batch: Vec::new(),
            }));
        }
        state.outbound = Some(context.waker().clone());
        Poll::Pending
    });
    let mut replies = match connection.cache().pipeline(connection.request(outbound, slot)).await {
        Ok(response) => response.into_inner(),
        Err(status) => return (Failure::of(&status), false),
    };
    {
        let mut state = shared.lock();
        if state.stream == number {
            (state.is_open, state.last_failure) = (true, None);
            state.wake_outbound();
        }
    }
    let mut answered_any = false;
    loop {
        let reply = match replies.message().await {
            Ok(Some(reply)) => reply.result.ok_or_else(|| Failure::Rejected(unexpected_reply())),
            Ok(None) => {
                return (Failure::Lost("the server ended the stream".into()), answered_any);
            }
            Err(status) => {
                // The stream's status says nothing of each operation, unless it is "unapplied".
                let failure = match Failure::of(&status) {
                    Failure::Rejected(error) => Failure::Lost(error.to_string()),
                    failure => failure,
                };
                return (failure, answered_any);
            }
        };
        answered_any = true;
        let mut state = shared.lock();
        if state.stream == number {
            state.note_progress();
        }
        let answer = state.sent_on(number).and_then(VecDeque::pop_front);
        drop(state);
        if let Some(answer) = answer {
            let _ = answer.send(reply);
        }
    }
}
