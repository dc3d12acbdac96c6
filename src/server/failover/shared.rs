//! [`Failover`]: what a cluster's node shares between its own thread, its links and its callers.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::sync::{Notify, oneshot, watch};

use super::peers::Peers;
use super::protocol::proto::Date;
use crate::cluster::{ClusterUrl, Fault, Record, Rules, Seen};
use crate::server::role::{Membership, Node, Role};

pub(crate) struct Failover {
    pub node: Arc<Node>,
    pub(super) membership: Arc<Membership>,
    pub(super) url: ClusterUrl,
    pub(super) timeout: Duration,
    /// Forwarded calls go out from there, so that applying the log does not hold them up.
    pub(super) main_runtime: Handle,
    pub(super) peers: Peers,
    /// Held by the thread that gives or takes a copy.
    pub(super) copy_turn: Arc<tokio::sync::Mutex<()>>,
    /// Held by the link that gives slots.
    pub(super) giving_turn: tokio::sync::Mutex<()>,
    /// Has the record read at once.
    pub(super) look_now: Notify,
    /// Is told each time that it has been.
    pub(super) has_looked: watch::Sender<()>,
    pub(super) recovery: Mutex<Option<Recovery>>,
    pub(super) edits: Mutex<VecDeque<Edit>>,
    /// For a standby that is to go to another shard: that one's id.
    pub(super) wanted_in: Mutex<Option<u32>>,
    /// An operator is recovering its shard, so it must not go to another.
    pub(super) is_pinned: AtomicBool,
    pub(super) move_error: Mutex<Option<String>>,
    pub(super) slots_taken: AtomicU64,
    pub(super) failed_moves: AtomicU64,
    /// It is being sent the log, so the record lists it or soon will.
    pub(super) is_fed: AtomicBool,
    /// Each batch tells the standby that it may take over.
    pub(super) is_releasing: AtomicBool,
    pub(super) coordinator_error: Mutex<Option<String>>,
    pub(super) link_error: Mutex<Option<String>>,
    pub(super) failovers: AtomicU64,
    pub(super) dropped_standbys: AtomicU64,
    pub health: watch::Sender<NodeHealth>,
    /// Why the node cannot be a member. It stops once this is set.
    pub failure: OnceLock<String>,
}

/// An operator's order to make this node the primary.
pub(super) struct Recovery {
    /// How the record stood when the operator was told the loss.
    pub basis: (Seen, Option<Fault>),
    pub outcome: oneshot::Sender<Result<(), String>>,
}

/// A change to the record that the rules have no part in. It is made to the latest one.
pub(super) struct Edit {
    pub change: Box<dyn Fn(&mut Record) + Send>,
    pub outcome: oneshot::Sender<Result<(), String>>,
}

impl Recovery {
    pub const OUTDATED: &str = "the cluster's record has changed meanwhile; try again";
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) struct NodeHealth {
    /// A call would be answered, perhaps after a failover that is under way.
    pub can_answer: bool,
    /// It would be answered here and now.
    pub is_primary: bool,
    /// It can answer, and is the primary or knows of a standby. So the next node may be restarted.
    pub is_ready: bool,
}

impl Failover {
    /// `None` outside a cluster.
    pub fn new(node: &Arc<Node>, can_answer: bool) -> Option<Arc<Self>> {
        Some(Arc::new(Self {
            membership: node.membership.clone()?,
            url: node.config.failover.cluster.clone()?,
            timeout: node.config.failover.failover_timeout,
            node: node.clone(),
            main_runtime: Handle::current(),
            peers: Peers::default(),
            copy_turn: Arc::default(),
            giving_turn: Default::default(),
            look_now: Notify::new(),
            has_looked: watch::Sender::new(()),
            recovery: None.into(),
            edits: Mutex::default(),
            wanted_in: None.into(),
            is_pinned: false.into(),
            move_error: None.into(),
            slots_taken: 0.into(),
            failed_moves: 0.into(),
            is_fed: false.into(),
            is_releasing: false.into(),
            coordinator_error: None.into(),
            link_error: None.into(),
            failovers: 0.into(),
            dropped_standbys: 0.into(),
            health: watch::Sender::new(NodeHealth {
                can_answer,
                is_primary: false,
                is_ready: can_answer,
            }),
            failure: OnceLock::new(),
        }))
    }

    /// How often a heartbeat is sent. It also bounds how far behind the standby's order is.
    pub(super) fn beat(&self) -> Duration {
        (self.timeout / 10).min(Duration::from_millis(50))
    }

    /// A link that brings nothing for this long is given up.
    pub(super) fn longest_silence(&self) -> Duration {
        (2 * self.timeout).max(Duration::from_secs(2))
    }

    /// The answer to a ping.
    pub(super) fn date(&self, asked_at: u64) -> Date {
        Date { asked_at, now: self.membership.log.date().wall.0 }
    }

    /// False before the node has joined.
    pub(super) fn rules_say(&self, ask: impl FnOnce(&Rules) -> bool) -> bool {
        self.membership.view(ask).unwrap_or(false)
    }

    /// Whether this node is to be no standby of its present shard.
    pub(super) fn is_leaving(&self) -> bool {
        let is_wanted_elsewhere =
            self.wanted_in.lock().is_some_and(|id| id != self.membership.own_shard());
        self.node.shutdown.is_cancelled()
            || is_wanted_elsewhere
            || self.rules_say(|rules| rules.record().is_some_and(|it| it.is_released(rules.me())))
    }

    /// Returns once the record has that change.
    pub async fn edit_record(
        &self,
        change: impl Fn(&mut Record) + Send + 'static,
    ) -> Result<(), String> {
        let (outcome, done) = oneshot::channel();
        self.edits.lock().push_back(Edit { change: Box::new(change), outcome });
        self.look_now.notify_one();
        let done = tokio::time::timeout(self.node.config.load.stall_timeout, done).await;
        done.ok()
            .and_then(Result::ok)
            .unwrap_or_else(|| Err("the coordinator does not answer".into()))
    }

    /// Returns once the record has been read anew. False if that takes too long.
    pub async fn look_again(&self) -> bool {
        let mut looks = self.has_looked.subscribe();
        let twice = async {
            // The first may have begun before this was called.
            for _ in 0..2 {
                self.look_now.notify_one();
                let _ = looks.changed().await;
            }
        };
        tokio::time::timeout(self.node.config.load.stall_timeout, twice).await.is_ok()
    }

    /// A stop and a take-over in place make copies of their own, and only one can run.
    pub(super) fn may_copy(&self) -> bool {
        matches!(**self.node.role.get(), Role::Serving(_))
    }

    /// A copy of slots keeps a switchover from finishing, so it must not begin or go on.
    pub(super) fn is_giving_way(&self) -> bool {
        self.node.shutdown.is_cancelled() || self.membership.is_giving_way()
    }

    /// It blocks until no operation, and no making or deleting of a cache, is under way.
    pub(super) fn finish_operations(&self) {
        if let Ok(catalog) = self.node.catalog() {
            catalog.hold().1.iter().for_each(|store| store.finish_operations());
        }
    }

    /// Stops the node, with this as its error.
    pub fn fail(&self, cause: String) {
        let _ = self.failure.set(cause);
        self.node.shutdown.cancel();
    }
}
