//! The budgets of all that the process holds beside its entries, and how they follow the limit.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use crate::budget::Budget;
use crate::store::StoreBudgets;

const MIB: u64 = 1 << 20;
/// Under a lower limit the budgets stay those of this one, so that calls are still answered.
const SMALLEST_LIMIT: u64 = 32_000_000;
/// Beside a value, in the message that brings it.
const MESSAGE_ALLOWANCE: u64 = MIB;

/// What the flags ask for, in bytes.
#[derive(Clone, Copy)]
pub(crate) struct Demands {
    pub max_bytes_in_flight: u64,
    pub max_value_size: u64,
    /// For as many connections as the operator has named.
    pub connections: Option<u64>,
    /// The directory is a tmpfs, whose files count against the limit.
    pub has_files_in_memory: bool,
    pub is_in_cluster: bool,
}

/// All in bytes.
pub(crate) struct Budgets {
    /// When either is spent, messages wait and stalled streams are ended.
    pub requests: Arc<Budget>,
    /// Also for the second copy that some requests need for a moment.
    pub replies: Arc<Budget>,
    /// When one of these three is spent, the next connection or call is refused.
    pub connections: Arc<Budget>,
    pub streams: Arc<Budget>,
    /// The streams that need no token.
    pub public: Arc<Budget>,
    pub store: StoreBudgets,
    /// Most servers never get a write of many megabytes, so its room is set aside only once one
    /// has come. It is given once the entries have left it.
    pub is_large_request_due: AtomicBool,
    pub(super) has_room_for_large_requests: AtomicBool,
    demands: Demands,
}

impl Budgets {
    /// As they are with no memory limit. Connections and streams are then limited by their counts,
    /// and only the input that a waiting stream keeps is charged.
    pub fn new(demands: Demands) -> Self {
        let in_flight = demands.max_bytes_in_flight.min(Budget::UNLIMITED);
        let store = StoreBudgets::default();
        store.log.set_limit(if demands.is_in_cluster { StoreBudgets::LOG } else { 0 });
        Self {
            requests: Budget::new("bytes-in-flight", in_flight),
            replies: Budget::new("bytes-in-flight", in_flight),
            connections: Budget::new("connection-memory", Budget::UNLIMITED),
            streams: Budget::new("stream-memory", in_flight + 256 * MIB),
            public: Budget::new("public-stream-memory", 32 * MIB),
            store,
            is_large_request_due: false.into(),
            has_room_for_large_requests: false.into(),
            demands,
        }
    }

    /// Sizes them for a memory limit, and for caches whose listings take `listing` bytes. Returns
    /// how much of the limit they set aside.
    pub fn follow(&self, limit: u64, listing: u64) -> u64 {
        let (limit, demands, store) = (limit.max(SMALLEST_LIMIT), self.demands, &self.store);
        // Each is a part of a small limit, and a smaller part of a large one.
        let tapered = |part: u64, base: u64, larger_part: u64| {
            (limit / part).min(base * MIB + limit / larger_part)
        };
        let largest_message = demands.max_value_size.min(limit / 8) + MESSAGE_ALLOWANCE;
        let in_flight = tapered(16, 65, 64).max(largest_message).min(demands.max_bytes_in_flight);
        let connections = demands.connections.map_or(tapered(16, 16, 32), |it| it.min(limit / 3));
        let requests = |is_large: &AtomicBool| match is_large.load(Relaxed) {
            true => in_flight,
            false => in_flight.min(limit / 40),
        };
        self.requests.set_limit(requests(&self.has_room_for_large_requests));
        let shares = [
            (&self.replies, in_flight),
            (&self.connections, connections),
            (&self.streams, tapered(20, 16, 64)),
            (&self.public, (limit / 256).min(32 * MIB)),
            (&store.events, (limit / 128).min(StoreBudgets::EVENTS)),
            (&store.leases, (limit / 128).min(28 * MIB)),
            (&store.copies, (limit / 48).max(listing) + StoreBudgets::LISTING_BUFFERS),
            (
                &store.log,
                if demands.is_in_cluster { (limit / 32).min(StoreBudgets::LOG) } else { 0 },
            ),
        ];
        shares.iter().for_each(|(budget, share)| budget.set_limit(*share));
        // The server's own listings of one cache take turns, so there is room for one of each.
        store.saves.set_limit(listing);
        let reserved = shares.iter().map(|(_, share)| share).sum::<u64>()
            + listing
            + requests(&self.is_large_request_due);
        if !demands.has_files_in_memory {
            return reserved;
        }
        // A save needs room for two snapshots. The program itself takes about 12 MiB.
        let later = in_flight - requests(&self.is_large_request_due);
        let files = limit.saturating_sub(reserved + later + limit / 32 + 12 * MIB) / 3 * 2;
        store.files.set_limit(files);
        reserved + files
    }

    /// What is charged now, of the memory that the process itself has.
    pub fn charged(&self) -> u64 {
        let own = [&self.requests, &self.replies, &self.store.saves];
        own.into_iter().chain(self.refusing()).map(|budget| budget.used()).sum()
    }

    /// Those that the metrics show by themselves.
    pub fn refusing(&self) -> impl Iterator<Item = &Arc<Budget>> {
        let StoreBudgets { events, leases, copies, log, .. } = &self.store;
        let always = [&self.connections, &self.streams, &self.public, events, leases, copies];
        always.into_iter().chain(self.demands.is_in_cluster.then_some(log))
    }

    /// The most that the entries may weigh, for two snapshots and some journal to fit their budget.
    pub(super) fn weight_for_files(&self) -> u64 {
        self.store.files.limit() / 16 * 7
    }
}
