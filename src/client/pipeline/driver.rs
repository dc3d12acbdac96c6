//! Opening the stream on demand, and again after it breaks or goes silent.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;

use futures_util::stream;
use tokio::sync::watch;
use tokio::time::sleep;

use super::state::{ABANDONED, Answer, State, fail};
use crate::client::backoff;
use crate::client::error::{Failure, unexpected_reply};
use crate::client::mutex::Mutex;
use crate::client::routing::Route;
use crate::rpc::connect::Connection;
use crate::rpc::features::Features;
use crate::rpc::proto::PipelineRequest;

/// The task that keeps a stream open for as long as operations want one.
pub(super) struct Driver {
    route: Arc<Route>,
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
    pub fn spawn(route: Arc<Route>, shared: Arc<Mutex<State>>) {
        tokio::spawn(Self { route, shared, retired: false }.run());
    }

    async fn run(mut self) {
        let mut failures = 0;
        loop {
            if let Some((failure, answered_any)) = self.run_until_replaced().await {
                self.end_stream(&failure);
                failures = if answered_any { 1 } else { failures + 1 };
                // A working stream that ends cleanly most likely means a restart, so retry at once.
                if !(answered_any && matches!(failure, Failure::Unapplied(_))) {
                    sleep(backoff::pause(failures)).await;
                }
            }
            let mut state = self.shared.lock();
            state.forget_abandoned();
            if state.queued.is_empty() {
                (state.has_driver, self.retired) = (false, true);
                return;
            }
        }
    }

    /// Runs one stream. `None` if it was left behind before it ended.
    async fn run_until_replaced(&self) -> Option<(Failure, bool)> {
        let (number, (connection, mut changes)) =
            (self.begin_stream(), self.route.link().follow_current());
        let (route, shared) = (self.route.clone(), self.shared.clone());
        let mut stream =
            Box::pin(run_stream(route, shared, number, connection.clone(), changes.clone()));
        tokio::select! {
            biased;
            ended = &mut stream => return Some(ended),
            () = poll_fn(|context| self.shared.lock().poll_went_silent(context)) => {}
            // The stream stops sending at any change, so the same change must wake this task.
            _ = changes.changed() => {}
        }
        self.leave_behind(number, stream, connection);
        None
    }

    fn end_stream(&self, failure: &Failure) {
        let was_open = self.shared.lock().is_open;
        match failure {
            Failure::Rejected(_) => self.route.note_answer(),
            _ if was_open => self.route.doubt(),
            Failure::Lost(cause) | Failure::Unapplied(cause) => self.route.note_failure(cause),
        }
        let mut state = self.shared.lock();
        fail(state.close_stream(), failure);
        if matches!(failure, Failure::Rejected(_)) {
            state.fail_queued(failure);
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
        connection: Connection,
    ) {
        let (route, shared) = (self.route.clone(), self.shared.clone());
        let mut state = self.shared.lock();
        let sent = state.close_stream();
        state.left_behind.insert(number, sent);
        drop(state);
        tokio::spawn(async move {
            let (mut stream, mut is_stranded) = (pin!(stream), false);
            let failure = loop {
                tokio::select! {
                    (failure, _) = &mut stream => break failure,
                    () = poll_fn(|context| shared.lock().poll_deserted(number, context)) => {
                        break Failure::Lost(ABANDONED.into());
                    }
                    () = route.link().replaces(&connection), if !is_stranded => {
                        shared.lock().strand(number);
                        is_stranded = true;
                    }
                }
            };
            fail(shared.lock().left_behind.remove(&number).unwrap_or_default(), &failure);
        });
    }
}

/// Returns how it ended, and whether it answered anything.
async fn run_stream(
    route: Arc<Route>,
    shared: Arc<Mutex<State>>,
    number: u64,
    connection: Connection,
    changes: watch::Receiver<Connection>,
) -> (Failure, bool) {
    let for_outbound = shared.clone();
    let outbound = stream::poll_fn(move |context| {
        let mut state = for_outbound.lock();
        if state.pipeline_dropped || state.stream != number {
            return Poll::Ready(None);
        }
        // Nothing is sent until the server has accepted the stream, so a failure to connect
        // leaves no write in doubt. A caller can hear of a new connection before the driver does,
        // and its write must not go into the dead one.
        if !changes.has_changed().unwrap_or(false)
            && let Some(operation) = state.take_next()
        {
            return Poll::Ready(Some(PipelineRequest {
                operation: Some(operation),
                batch: Vec::new(),
            }));
        }
        state.outbound = Some(context.waker().clone());
        Poll::Pending
    });
    let request = connection.request(outbound, route.slot);
    let (features, mut replies) = match connection.cache().pipeline(request).await {
        Ok(response) => (Features::of_server(response.metadata()), response.into_inner()),
        Err(status) => return (Failure::of(&status), false),
    };
    route.note_answer();
    route.note_features(features);
    {
        let mut state = shared.lock();
        if state.stream == number {
            (state.is_open, state.features) = (true, features);
            state.wake_outbound();
        }
    }
    let mut answered_any = false;
    loop {
        let reply = match replies.message().await {
            Ok(Some(reply)) => {
                let mismatch = || Answer::Failed(Failure::Rejected(unexpected_reply()));
                reply.result.map_or_else(mismatch, Answer::Replied)
            }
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
        route.note_answer();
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
