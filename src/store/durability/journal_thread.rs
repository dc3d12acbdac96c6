//! The thread that commits writes, so that no async thread touches the disk. Whatever arrives
//! during one append forms the next group, and shares its sync. A store that has no writes has no
//! such thread.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::commit::commit;
use super::files::Files;
use super::space::Demand;
use crate::store::data::{Caller, Executed, Op};
use crate::store::error::StoreError;

/// A group stops growing at about this many bytes.
const GROUP_BYTES: u64 = 8 << 20;
/// For a TTL change, whose entry an earlier job of the group may yet replace.
const ASSUMED_ENTRY_LEN: usize = 1 << 20;
/// The thread ends after this long with nothing to do.
const IDLE_TIME: Duration = Duration::from_secs(1);

/// With an error, the operations come back, since none has run.
type Reply = oneshot::Sender<(Executed, Vec<Op>)>;

struct Job {
    ops: Vec<Op>,
    caller: Caller,
    reply: Reply,
}

pub(crate) struct JournalThread {
    files: Arc<Files>,
    queue: Arc<Mutex<Queue>>,
}

/// It needs no bound of its own: each stream has at most one job in it.
#[derive(Default)]
struct Queue {
    jobs: VecDeque<Job>,
    thread: Option<Thread>,
}

struct WakeOnDrop(Thread);

impl Drop for WakeOnDrop {
    fn drop(&mut self) {
        self.0.unpark();
    }
}

impl JournalThread {
    pub fn new(files: Arc<Files>) -> Self {
        Self { files, queue: Arc::default() }
    }

    /// Runs the first `count` operations, and takes those out.
    pub async fn execute(&self, all: &mut Vec<Op>, count: usize, caller: Caller) -> Executed {
        let ((reply, answer), rest) = (oneshot::channel(), all.split_off(count));
        let ops = std::mem::replace(all, rest);
        let wake = self.add(Job { ops, caller, reply }).map_err(StoreError::journal)?;
        // The other streams that are ready add theirs first, and share the wake-up and the append.
        tokio::task::yield_now().await;
        drop(wake);
        let failed = |_| StoreError::journal(io::Error::other("its thread failed"));
        let (outcomes, not_run) = answer.await.map_err(failed)?;
        all.splice(..0, not_run);
        outcomes
    }

    fn add(&self, job: Job) -> io::Result<WakeOnDrop> {
        let mut queue = self.queue.lock();
        let thread = match &queue.thread {
            Some(thread) => thread.clone(),
            None => {
                let (files, shared) = (self.files.clone(), self.queue.clone());
                let builder = thread::Builder::new().name("warmcache-journal".into());
                queue
                    .thread
                    .insert(builder.spawn(move || run(&files, &shared))?.thread().clone())
                    .clone()
            }
        };
        queue.jobs.push_back(job);
        Ok(WakeOnDrop(thread))
    }
}

/// After a panic, the jobs that wait fail, and the next one starts another thread.
struct FailOnPanic<'a>(&'a Mutex<Queue>);

impl Drop for FailOnPanic<'_> {
    fn drop(&mut self) {
        if thread::panicking() {
            *self.0.lock() = Queue::default();
        }
    }
}

fn run(files: &Files, queue: &Mutex<Queue>) {
    let (_in_log, _fails, mut taken) =
        (files.options().span.enter(), FailOnPanic(queue), VecDeque::new());
    let mut idle_since = None;
    loop {
        let mut waiting = queue.lock();
        taken.append(&mut waiting.jobs);
        if taken.is_empty() {
            if idle_since.get_or_insert_with(Instant::now).elapsed() >= IDLE_TIME {
                *waiting = Queue::default();
                return;
            }
            drop(waiting);
            thread::park_timeout(IDLE_TIME);
            continue;
        }
        drop(waiting);
        idle_since = None;
        let (mut group, mut bytes) = (Group::default(), 0);
        let allowance = files.allowance.get();
        while bytes < GROUP_BYTES
            && let Some(job) = taken.pop_front()
        {
            bytes += Demand::of(&job.ops, |_| ASSUMED_ENTRY_LEN).bytes;
            // A group that does not fit the disk is refused whole, so it stays within the allowance.
            if bytes > allowance && !group.replies.is_empty() {
                taken.push_front(job);
                break;
            }
            group.add(job);
        }
        group.commit(files);
    }
}

#[derive(Default)]
struct Group {
    ops: Vec<Op>,
    /// For each job, as are the replies, which come with the number of its operations.
    callers: Vec<Caller>,
    replies: Vec<(usize, Reply)>,
}

impl Group {
    fn add(&mut self, Job { mut ops, caller, reply }: Job) {
        self.callers.push(caller);
        self.replies.push((ops.len(), reply));
        self.ops.append(&mut ops);
    }

    fn commit(mut self, files: &Files) {
        let mut outcomes = loop {
            match commit(files, &mut self.ops, &self.callers) {
                Ok(outcomes) => break outcomes.into_iter(),
                Err(StoreError::Abandoned | StoreError::Elsewhere) => {
                    self = self.refuse(|ops, caller| {
                        caller.check().and(files.live.factory.check_takes(ops))
                    });
                }
                Err(error) => return drop(self.refuse(|_, _| Err(error.clone()))),
            }
        };
        for (count, reply) in self.replies {
            let _ = reply.send((Ok(outcomes.by_ref().take(count).collect()), Vec::new()));
        }
    }

    /// Answers the jobs that fail `check`, and gives the others.
    fn refuse(self, check: impl Fn(&[Op], &Caller) -> Result<(), StoreError>) -> Self {
        let (mut ops, mut rest) = (self.ops.into_iter(), Self::default());
        for (caller, (count, reply)) in self.callers.into_iter().zip(self.replies) {
            let ops: Vec<_> = ops.by_ref().take(count).collect();
            match check(&ops, &caller) {
                Ok(()) => rest.add(Job { ops, caller, reply }),
                Err(refusal) => _ = reply.send((Err(refusal), ops)),
            }
        }
        rest
    }
}
