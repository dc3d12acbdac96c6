//! A client's connection. tonic reconnects when it breaks, and this replaces one that goes silent.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::Instant;

use super::node::Node;
use crate::client::mutex::Mutex;
use crate::rpc::connect::Connection;
use crate::rpc::features::Features;

/// After a longer pause, the connection may have been dropped without a word, or closed while this
/// process was frozen.
const TRUSTED_FOR: Duration = Duration::from_millis(500);

pub(in crate::client) struct Link {
    /// What every call needs of the server.
    pub needs: Features,
    /// There are several for a cluster.
    nodes: Mutex<Vec<Arc<Node>>>,
    /// Of the one that was last moved to or dialled.
    index: AtomicUsize,
    current: watch::Sender<Connection>,
    epoch: Instant,
    /// In microseconds since `epoch`.
    trusted_until: AtomicU64,
}

impl Link {
    pub fn new(
        nodes: Vec<Arc<Node>>,
        (index, first): (usize, Connection),
        needs: Features,
    ) -> Self {
        let (needs, current) = (needs | first.needs(), watch::Sender::new(first));
        Self {
            needs,
            nodes: Mutex::new(nodes),
            index: index.into(),
            current,
            epoch: Instant::now(),
            trusted_until: AtomicU64::new(0),
        }
    }

    pub fn nodes(&self) -> Vec<Arc<Node>> {
        self.nodes.lock().clone()
    }

    /// There must be at least one.
    pub fn set_nodes(&self, nodes: Vec<Arc<Node>>) {
        *self.nodes.lock() = nodes;
    }

    pub fn current(&self) -> Connection {
        self.current.borrow().clone()
    }

    /// With a receiver of each change from now on. Unlike [`Self::replaces`], that also tells of a move
    /// which has been undone.
    pub fn follow_current(&self) -> (Connection, watch::Receiver<Connection>) {
        let mut changes = self.current.subscribe();
        let connection = changes.borrow_and_update().clone();
        (connection, changes)
    }

    /// Another connection. In a cluster it is to each node in turn, since any may reach the primary.
    pub(super) fn dial(&self) -> Connection {
        let nodes = self.nodes.lock();
        nodes[(self.index.fetch_add(1, Relaxed) + 1) % nodes.len()].connect_lazily()
    }

    /// To another node of a cluster.
    pub(super) fn move_to(&self, address: &str, connection: Connection) {
        let index = self.nodes.lock().iter().position(|node| node.address == address);
        self.index.store(index.unwrap_or_default(), Relaxed);
        self.replace(connection);
    }

    pub(super) fn replace(&self, connection: Connection) {
        self.current.send_replace(connection);
    }

    /// Returns once `old` is no longer the current connection.
    pub async fn replaces(&self, old: &Connection) {
        let _ = self.current.subscribe().wait_for(|current| !current.is_same(old)).await;
    }

    /// Notes a reply to something that was sent at `sent_at` or later. The time of its arrival would
    /// prove nothing, since it may have lain unread in the socket.
    pub fn note_alive(&self, sent_at: Instant) {
        self.trusted_until.fetch_max(self.micros(sent_at + TRUSTED_FOR), Relaxed);
    }

    pub fn was_alive_near(&self, time: Instant) -> bool {
        self.micros(time) < self.trusted_until.load(Relaxed)
    }

    fn micros(&self, time: Instant) -> u64 {
        (time - self.epoch).as_micros() as u64
    }
}
