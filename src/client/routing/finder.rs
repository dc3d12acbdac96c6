//! For a cluster: keeping a link at the primary among some nodes.
//!
//! It watches them all, so it hears of a new primary from that node itself, even while the old one
//! is silent. Any node answers any call, so a wrong choice costs only time.

use std::collections::BTreeMap;
use std::future::pending;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use futures_util::StreamExt;
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep, timeout};

use super::monitor::Monitor;
use super::node::Node;
use super::probes::probe;
use crate::client::backoff;
use crate::client::mutex::Mutex;
use crate::rpc::connect::Connection;
use crate::rpc::primary::{Rank, watch_rank};

/// A node that is there answers within this time.
const NOTICE: Duration = Duration::from_millis(250);
/// An address that a cluster has named may be out of this client's reach for good. After this many
/// tries in vain, it is tried only this often.
const PATIENCE: (u32, Duration) = (16, Duration::from_secs(10));

/// It stops when this is dropped, and so do its monitor's probes.
pub(in crate::client) struct Finder {
    nodes: Arc<Nodes>,
    /// By address.
    watches: Mutex<BTreeMap<String, Task>>,
    _detours: Task,
}

/// It is aborted when this is dropped.
pub(in crate::client) struct Task(pub JoinHandle<()>);

struct Nodes {
    monitor: Arc<Monitor>,
    state: Mutex<State>,
    has_found: AtomicBool,
}

#[derive(Default)]
struct State {
    /// By address, those whose watches are open.
    watched: BTreeMap<String, Watched>,
    chosen: Option<(String, Connection)>,
    /// Once it is known. A node of any other is not called.
    cluster: Option<u64>,
    /// The nodes are of several shards, so one primary is as good as another.
    takes_any: bool,
}

struct Watched {
    connection: Connection,
    primary_since: Option<Instant>,
}

impl Finder {
    pub fn start(monitor: Arc<Monitor>) -> Self {
        let nodes = Arc::new(Nodes { monitor, state: Default::default(), has_found: false.into() });
        let detours = Task(tokio::spawn(nodes.clone().end_detours()));
        Self { nodes, watches: Default::default(), _detours: detours }
    }

    pub fn expect(&self, cluster: u64, takes_any: bool) {
        let mut state = self.nodes.state.lock();
        (state.cluster, state.takes_any) = (Some(cluster), takes_any);
    }

    /// In place of those that it has watched so far.
    pub fn watch(&self, nodes: &[Arc<Node>]) {
        let (mut watches, is_kept) =
            (self.watches.lock(), |address: &String| nodes.iter().any(|it| it.address == *address));
        watches.retain(|address, _| is_kept(address));
        self.nodes.state.lock().watched.retain(|address, _| is_kept(address));
        for node in nodes {
            let watch = || Task(tokio::spawn(self.nodes.clone().watch(node.clone())));
            watches.entry(node.address.clone()).or_insert_with(watch);
        }
        self.nodes.choose();
    }

    /// Whether the link has ever led to one of its nodes.
    #[inline]
    pub fn has_found(&self) -> bool {
        self.nodes.has_found.load(Relaxed)
    }
}

impl Drop for Finder {
    fn drop(&mut self) {
        self.nodes.monitor.close();
    }
}

impl Drop for Task {
    fn drop(&mut self) {
        self.0.abort();
    }
}

impl Nodes {
    async fn watch(self: Arc<Self>, node: Arc<Node>) {
        let (mut failures, mut has_answered) = (0, false);
        loop {
            let connection = node.connect_lazily();
            match watch_rank(&connection).await {
                Ok((cluster, mut ranks))
                    if self.state.lock().cluster.is_none_or(|it| cluster == Some(it)) =>
                {
                    while let Some(Ok(rank)) = ranks.next().await {
                        let primary_since = (rank == Rank::Primary).then(Instant::now);
                        let watched = Watched { connection: connection.clone(), primary_since };
                        self.note(&node, (rank != Rank::NotInCluster).then_some(watched));
                        (failures, has_answered) = (0, true);
                    }
                }
                Err(_) if !has_answered => node.try_next_way(),
                _ => {}
            }
            self.note(&node, None);
            failures += 1;
            let is_out_of_reach = failures > PATIENCE.0
                && !self.has_found.load(Relaxed)
                && self.state.lock().cluster.is_some();
            sleep(if is_out_of_reach { PATIENCE.1 } else { backoff::pause(failures) }).await;
        }
    }

    /// While the chosen node is silent, the link may find a way through another. This brings it back.
    async fn end_detours(self: Arc<Self>) {
        let link = &self.monitor.link;
        loop {
            let (current, chosen) = (link.current(), self.state.lock().chosen.clone());
            let come_back = async {
                if let Some((address, chosen)) = chosen.filter(|(_, it)| !it.is_same(&current)) {
                    while probe(&chosen, None).await.is_err() {
                        sleep(NOTICE).await;
                    }
                    let state = self.state.lock();
                    if state.chosen.as_ref().is_some_and(|(_, it)| it.is_same(&chosen)) {
                        link.move_to(&address, chosen);
                    }
                }
                pending().await
            };
            tokio::select! {
                () = link.replaces(&current) => {}
                () = come_back => {}
            }
        }
    }

    fn note(self: &Arc<Self>, node: &Node, watched: Option<Watched>) {
        let mut state = self.state.lock();
        match watched {
            Some(watched) => state.watched.insert(node.address.clone(), watched),
            None => state.watched.remove(&node.address),
        };
        drop(state);
        self.choose();
    }

    /// The latest primary. With none, it stays where it is for as long as that node is there.
    fn choose(self: &Arc<Self>) {
        let mut state = self.state.lock();
        let is_chosen =
            |address| state.chosen.as_ref().is_some_and(|(chosen, _)| chosen == address);
        let rank = |&(address, it): &(_, &Watched)| {
            let is_kept = state.takes_any && it.primary_since.is_some() && is_chosen(address);
            (is_kept, it.primary_since, is_chosen(address))
        };
        let Some((best, watched)) = state.watched.iter().max_by_key(rank) else { return };
        let (best, connection) = (best.clone(), watched.connection.clone());
        if state.chosen.as_ref().is_some_and(|(_, chosen)| chosen.is_same(&connection)) {
            return;
        }
        self.monitor.link.move_to(&best, connection.clone());
        self.has_found.store(true, Relaxed);
        if let Some((_, left)) = state.chosen.replace((best, connection)) {
            tokio::spawn(self.clone().sever_if_lost(left));
        }
    }

    /// The writes that a frozen or cut-off node was sent would wait for it until their deadlines.
    async fn sever_if_lost(self: Arc<Self>, connection: Connection) {
        let reads = connection.reads();
        let is_silent =
            timeout(NOTICE, watch_rank(&connection)).await.is_err() && connection.reads() == reads;
        if is_silent && !self.monitor.link.current().is_same(&connection) {
            connection.sever();
        }
    }
}
