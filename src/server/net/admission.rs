//! The limits on load. Past one, the answer is a refusal at once, never a queue.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use tonic::Status;

use crate::server::config::LoadLimits;

/// Smaller messages are bounded by the limit on streams, and skip the shared count.
pub(crate) const UNCOUNTED_MESSAGE_LEN: usize = 16 << 10;

/// How long a unary request, or a counted message on a pipeline, may take to arrive. A sender that
/// stalls must not keep its share of the limits.
pub(crate) const ARRIVAL_TIMEOUT: Duration = Duration::from_secs(60);

pub(crate) fn too_slow() -> Status {
    Status::deadline_exceeded(format!("the request took over {ARRIVAL_TIMEOUT:?} to arrive"))
}

pub(crate) struct Admission {
    pub connections: Arc<Budget>,
    pub streams: Arc<Budget>,
    /// Health and reflection need no token, so they must not use up what the others need.
    pub public_streams: Arc<Budget>,
    pub watchers: Arc<Budget>,
    pub listings: Arc<Budget>,
    pub bytes: Arc<Budget>,
}

impl Admission {
    pub fn new(limits: &LoadLimits) -> Self {
        Self {
            connections: Budget::new("connections", limits.max_connections),
            streams: Budget::new("streams", limits.max_streams),
            public_streams: Budget::new("streams", limits.max_streams),
            watchers: Budget::new("watchers", limits.max_watchers),
            listings: Budget::new("listings", limits.max_listings),
            bytes: Budget::new("bytes-in-flight", limits.max_bytes_in_flight),
        }
    }

    pub fn all(&self) -> [&Budget; 5] {
        [&self.connections, &self.streams, &self.watchers, &self.listings, &self.bytes]
    }

    /// Counts a message against the bytes in flight, if it is large enough to matter.
    #[inline]
    pub fn admit_message(&self, len: usize) -> Result<Option<Permit>, Status> {
        (len > UNCOUNTED_MESSAGE_LEN).then(|| self.bytes.take(len as u64)).transpose()
    }

    /// As [`Self::admit_message`], for a reply that must be sent whatever the budget says.
    #[inline]
    pub fn count_message(&self, len: usize) -> Option<Permit> {
        (len > UNCOUNTED_MESSAGE_LEN).then(|| self.bytes.overdraw(len as u64))
    }
}

pub(crate) struct Budget {
    /// As in its flag, after `--max-`.
    pub name: &'static str,
    pub limit: u64,
    used: AtomicU64,
    refusals: AtomicU64,
}

impl Budget {
    pub fn new(name: &'static str, limit: u64) -> Arc<Self> {
        Arc::new(Self { name, limit, used: AtomicU64::new(0), refusals: AtomicU64::new(0) })
    }

    pub fn used(&self) -> u64 {
        self.used.load(Relaxed)
    }

    pub fn refusals(&self) -> u64 {
        self.refusals.load(Relaxed)
    }

    pub fn take(self: &Arc<Self>, amount: u64) -> Result<Permit, Status> {
        let add = |used: u64| used.checked_add(amount).filter(|&total| total <= self.limit);
        match self.used.fetch_update(Relaxed, Relaxed, add) {
            Ok(_) => Ok(Permit { budget: self.clone(), amount }),
            Err(used) => {
                self.refusals.fetch_add(1, Relaxed);
                let Self { name, limit, .. } = **self;
                Err(Status::resource_exhausted(format!(
                    "the server is at its limit: --max-{name} is {limit}, with {used} in use and \
                     {amount} more asked for"
                )))
            }
        }
    }

    fn overdraw(self: &Arc<Self>, amount: u64) -> Permit {
        self.used.fetch_add(amount, Relaxed);
        Permit { budget: self.clone(), amount }
    }
}

/// Gives its share back when dropped.
pub(crate) struct Permit {
    budget: Arc<Budget>,
    amount: u64,
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.budget.used.fetch_sub(self.amount, Relaxed);
    }
}

/// Keeps a permit for as long as HTTP/2 keeps the bytes, which a slow reader makes long.
pub(crate) fn counted(bytes: bytes::Bytes, permit: impl Send + 'static) -> bytes::Bytes {
    struct Counted<P>(bytes::Bytes, P);

    impl<P> AsRef<[u8]> for Counted<P> {
        fn as_ref(&self) -> &[u8] {
            &self.0
        }
    }

    bytes::Bytes::from_owner(Counted(bytes, permit))
}
