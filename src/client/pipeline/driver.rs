//! Opening the stream on demand, and again after it breaks or goes silent.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::sync::Arc;
use std::task::Poll;

use futures_util::stream;
use tokio::time::{Instant, sleep};

use super::state::{ABANDONED, Queued, State, fail};
use crate::client::backoff;
use crate::client::error::{Failure, unexpected_reply};
use crate::client::mutex::Mutex;
use crate::rpc::connect::Connection;
use crate::rpc::proto::PipelineRequest;

/// The task that keeps a stream open for as long as operations want one.
pub(super) struct Driver {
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
    pub fn spawn(shared: Arc<Mutex<State>>, connection: Connection, slot: Option<u32>) {
        tokio::spawn(Self { shared, retired: false }.run(connection, slot));
    }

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
                        state.last_failure = Some(why.clone());
                        if !answered_any {
                            state
                                .outage
                                .note_failure(state.silent_since.unwrap_or_else(Instant::now));
                        }
                    }
                }
            }
            failures = if answered_any { 1 } else { failures + 1 };
            // A working stream that ends cleanly most likely means a restart, so retry at once.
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

    /// Moves a silent stream to its own task, so that calls already sent can still get replies.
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
            state.is_open = true;
            if state.last_failure.take().is_some() {
                state.outage.end();
            }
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
