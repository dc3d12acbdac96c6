//! The thread that commits writes, so that no async thread touches the disk. Whatever arrives
//! during one append forms the next group, and shares its sync.

use std::io;
use std::sync::{Arc, mpsc};
use std::thread;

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

struct Job {
    ops: Vec<Op>,
    caller: Caller,
    reply: oneshot::Sender<Executed>,
}

/// The queue needs no bound of its own: each stream has at most one job in it.
pub(crate) struct JournalThread {
    jobs: mpsc::Sender<Job>,
    /// Dropped after `jobs`, so that the thread wakes to find its queue closed.
    thread: WakeOnDrop,
}

struct WakeOnDrop(thread::Thread);

impl Drop for WakeOnDrop {
    fn drop(&mut self) {
        self.0.unpark();
    }
}

impl JournalThread {
    pub fn spawn(files: Arc<Files>) -> io::Result<Self> {
        let (jobs, queue) = mpsc::channel();
        let thread = thread::Builder::new()
            .name("warmcache-journal".into())
            .spawn(move || run(&files, &queue))?;
        Ok(Self { jobs, thread: WakeOnDrop(thread.thread().clone()) })
    }

    pub async fn execute(&self, ops: Vec<Op>, caller: Caller) -> Executed {
        let (reply, outcomes) = oneshot::channel();
        self.jobs.send(Job { ops, caller, reply }).map_err(|_| StoreError::Closed)?;
        // The other streams that are ready add theirs first, and share the wake-up and the append.
        let wake = WakeOnDrop(self.thread.0.clone());
        tokio::task::yield_now().await;
        drop(wake);
        outcomes
            .await
            .map_err(|_| StoreError::Journal(io::Error::other("its thread failed").into()))?
    }
}

fn run(files: &Files, jobs: &mpsc::Receiver<Job>) {
    let mut held_over = None;
    loop {
        let first = match held_over.take().map_or_else(|| jobs.try_recv(), Ok) {
            Ok(job) => job,
            Err(mpsc::TryRecvError::Disconnected) => return,
            Err(mpsc::TryRecvError::Empty) => {
                thread::park();
                continue;
            }
        };
        let (mut group, mut bytes) = (Group::default(), 0);
        let allowance = files.allowance.get();
        for job in std::iter::once(first).chain(jobs.try_iter()) {
            bytes += Demand::of(&job.ops, |_| ASSUMED_ENTRY_LEN).bytes;
            // A group that does not fit the disk is refused whole, so it stays within the allowance.
            if bytes > allowance && !group.replies.is_empty() {
                held_over = Some(job);
                break;
            }
            group.add(job);
            if bytes >= GROUP_BYTES {
                break;
            }
        }
        group.commit(files);
    }
}

#[derive(Default)]
struct Group {
    ops: Vec<Op>,
    /// For each job, as are the replies, which come with the number of its operations.
    callers: Vec<Caller>,
    replies: Vec<(usize, oneshot::Sender<Executed>)>,
}

impl Group {
    fn add(&mut self, Job { mut ops, caller, reply }: Job) {
        self.callers.push(caller);
        self.replies.push((ops.len(), reply));
        self.ops.append(&mut ops);
    }

    fn commit(mut self, files: &Files) {
        let mut outcomes = loop {
            match commit(files, &self.ops, &self.callers) {
                Err(StoreError::Abandoned) => self = self.without_abandoned(),
                outcomes => break outcomes.map(Vec::into_iter),
            }
        };
        for (count, reply) in self.replies {
            let own = outcomes.as_mut().map(|all| all.take(count).collect());
            let _ = reply.send(own.map_err(|error| error.clone()));
        }
    }

    fn without_abandoned(self) -> Self {
        let (mut ops, mut rest) = (self.ops.into_iter(), Self::default());
        for (caller, (count, reply)) in self.callers.into_iter().zip(self.replies) {
            let ops = ops.by_ref().take(count).collect();
            match caller.check() {
                Ok(()) => rest.add(Job { ops, caller, reply }),
                Err(abandoned) => _ = reply.send(Err(abandoned)),
            }
        }
        rest
    }
}
