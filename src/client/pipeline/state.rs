//! The operations that wait to be sent or answered, and how the stream stands.

use std::collections::{HashMap, VecDeque};
use std::task::{Context, Poll, Waker};

use tokio::sync::oneshot;
use tokio::time::Instant;

use crate::client::error::{Error, Failure};
use crate::rpc::features::Features;
use crate::rpc::proto::pipeline_request::Operation;
use crate::rpc::proto::pipeline_response::Result as Reply;

pub(super) enum Answer {
    Replied(Reply),
    Failed(Failure),
    /// It was sent on a connection that has been replaced. If that was only slow, the reply comes here.
    Stranded(oneshot::Receiver<Answer>),
}

/// In the order that the replies will come.
pub(super) type Sent = VecDeque<oneshot::Sender<Answer>>;

#[derive(Default)]
pub(super) struct State {
    /// Not yet given to any stream, so safe to send on the next.
    pub queued: VecDeque<Queued>,
    /// The operations that await replies on the present stream.
    pub sent: Sent,
    /// The operations that await replies on replaced streams, by stream number.
    pub left_behind: HashMap<u64, Sent>,
    /// Counts the signs of life: replies, and new streams.
    pub progress: u64,
    /// The start of the first call that timed out since the last progress.
    pub silent_since: Option<Instant>,
    pub went_silent: bool,
    pub driver: Option<Waker>,
    /// Numbers the operations. Those from `next_ticket - queued.len()` on are still queued.
    pub next_ticket: u64,
    pub is_open: bool,
    /// Of the server at the other end, once it is open.
    pub features: Features,
    /// The present stream's number. An older stream's sending half must take no more operations.
    pub stream: u64,
    pub outbound: Option<Waker>,
    pub has_driver: bool,
    pub pipeline_dropped: bool,
}

pub(super) struct Queued {
    /// `None` only waits for the stream to open, and gets an empty reply.
    pub operation: Option<Operation>,
    pub needs: Features,
    pub answer: oneshot::Sender<Answer>,
}

pub(super) const ABANDONED: &str = "the runtime that drove the connection has stopped";

impl State {
    pub fn forget_abandoned(&mut self) {
        while self.queued.pop_front_if(|queued| queued.answer.is_closed()).is_some() {}
    }

    /// The next operation for an open stream. One that its server would misread is refused here.
    pub fn take_next(&mut self) -> Option<Operation> {
        loop {
            self.forget_abandoned();
            let Queued { operation, needs, answer } = self.queued.pop_front_if(|_| self.is_open)?;
            let _ = match (self.features.check(needs), operation) {
                (Ok(()), Some(operation)) => {
                    self.sent.push_back(answer);
                    return Some(operation);
                }
                (Ok(()), None) => answer.send(Answer::Replied(Reply::Contains(Default::default()))),
                (Err(cause), _) => {
                    answer.send(Answer::Failed(Failure::Rejected(Error::Config(cause))))
                }
            };
        }
    }

    pub fn wake_outbound(&mut self) {
        if let Some(outbound) = self.outbound.take() {
            outbound.wake();
        }
    }

    pub fn fail_queued(&mut self, failure: &Failure) {
        fail(self.queued.drain(..).map(|queued| queued.answer), failure);
    }

    pub fn note_progress(&mut self) {
        self.progress += 1;
        (self.silent_since, self.went_silent) = (None, false);
    }

    pub fn sent_on(&mut self, stream: u64) -> Option<&mut Sent> {
        if stream == self.stream { Some(&mut self.sent) } else { self.left_behind.get_mut(&stream) }
    }

    /// Sends no more on the present stream, and returns what it has not answered.
    pub fn close_stream(&mut self) -> Sent {
        self.is_open = false;
        self.stream += 1;
        self.wake_outbound();
        std::mem::take(&mut self.sent)
    }

    pub fn poll_went_silent(&mut self, context: &mut Context) -> Poll<()> {
        self.driver = Some(context.waker().clone());
        if self.went_silent { Poll::Ready(()) } else { Poll::Pending }
    }

    /// Tells the callers on `stream` that its connection has been replaced.
    pub fn strand(&mut self, stream: u64) {
        for answer in self.sent_on(stream).into_iter().flatten() {
            let (late, receiver) = oneshot::channel();
            let _ = std::mem::replace(answer, late).send(Answer::Stranded(receiver));
        }
    }

    /// Ready once no caller waits for a reply on `stream`.
    pub fn poll_deserted(&mut self, stream: u64, context: &mut Context) -> Poll<()> {
        let mut sent = self.sent_on(stream).into_iter().flatten().rev();
        let is_deserted = sent.all(|answer| answer.poll_closed(context).is_ready());
        if is_deserted { Poll::Ready(()) } else { Poll::Pending }
    }
}

pub(super) fn fail(answers: impl IntoIterator<Item = oneshot::Sender<Answer>>, failure: &Failure) {
    answers.into_iter().for_each(|answer| _ = answer.send(Answer::Failed(failure.clone())));
}
