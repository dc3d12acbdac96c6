//! For a client with several addresses: keeping its link at the cluster's primary.
//!
//! It watches every node, so it hears of a new primary from that node itself, even while the old
//! one is silent. Any node answers any call, so a wrong choice costs only time.

use std::future::pending;
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::future::{join, join_all};
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep};

use super::monitor::Monitor;
use super::probes::probe;
use crate::client::backoff;
use crate::client::mutex::Mutex;
use crate::rpc::connect::Connection;
use crate::rpc::primary::{Rank, watch_rank};

/// A primary that has given way says so within this time of the next one's taking over.
const NOTICE: Duration = Duration::from_millis(250);

/// It stops when this is dropped.
pub(in crate::client) struct Finder(JoinHandle<()>);

struct Nodes {
    monitor: Arc<Monitor>,
    state: Mutex<State>,
}

struct State {
    /// For each target, while its watch is open.
    watched: Vec<Option<Watched>>,
    chosen: Option<(usize, Connection)>,
}

#[derive(Clone)]
struct Watched {
    connection: Connection,
    primary_since: Option<Instant>,
}

impl Finder {
    pub fn start(monitor: Arc<Monitor>) -> Self {
        let count = monitor.link.targets.len();
        let state = Mutex::new(State { watched: vec![None; count], chosen: None });
        let nodes = Arc::new(Nodes { monitor, state });
        Self(tokio::spawn(async move {
            join(join_all((0..count).map(|index| nodes.watch(index))), nodes.end_detours()).await;
        }))
    }
}

impl Drop for Finder {
    fn drop(&mut self) {
        self.0.abort();
    }
}

impl Nodes {
    async fn watch(self: &Arc<Self>, index: usize) {
        let mut failures = 0;
        loop {
            let connection = self.monitor.link.targets[index].connect_lazily();
            if let Ok((_, mut ranks)) = watch_rank(&connection).await {
                while let Some(Ok(rank)) = ranks.next().await {
                    let primary_since = (rank == Rank::Primary).then(Instant::now);
                    let watched = Watched { connection: connection.clone(), primary_since };
                    self.note(index, (rank != Rank::NotInCluster).then_some(watched));
                    failures = 0;
                }
            }
            self.note(index, None);
            failures += 1;
            sleep(backoff::pause(failures)).await;
        }
    }

    /// While the chosen node is silent, the link may find a way through another. This brings it back.
    async fn end_detours(&self) {
        let link = &self.monitor.link;
        loop {
            let (current, chosen) = (link.current(), self.state.lock().chosen.clone());
            let come_back = async {
                if let Some((index, chosen)) = chosen.filter(|(_, it)| !it.is_same(&current)) {
                    while probe(&chosen, None).await.is_err() {
                        sleep(NOTICE).await;
                    }
                    let state = self.state.lock();
                    if state.chosen.as_ref().is_some_and(|(_, it)| it.is_same(&chosen)) {
                        link.move_to(index, chosen);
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

    fn note(self: &Arc<Self>, index: usize, watched: Option<Watched>) {
        let mut state = self.state.lock();
        state.watched[index] = watched;
        let before = state.chosen.as_ref().map(|&(index, _)| index);
        // The latest primary. With none, it stays where it is for as long as that node is there.
        let open = state.watched.iter().enumerate().filter_map(|(at, it)| Some((at, it.as_ref()?)));
        let best = open.max_by_key(|&(at, it)| (it.primary_since, Some(at) == before));
        let Some((best, connection)) = best.map(|(at, it)| (at, it.connection.clone())) else {
            return;
        };
        if state.chosen.as_ref().is_some_and(|(_, chosen)| chosen.is_same(&connection)) {
            return;
        }
        self.monitor.link.move_to(best, connection.clone());
        if let Some((index, left)) = state.chosen.replace((best, connection)) {
            tokio::spawn(self.clone().sever_if_lost(index, left));
        }
    }

    /// A node that still passes for the primary is frozen or cut off. The writes that it was sent
    /// would wait for it until their deadlines.
    async fn sever_if_lost(self: Arc<Self>, index: usize, connection: Connection) {
        sleep(NOTICE).await;
        let state = self.state.lock();
        let is_primary =
            |it: &Watched| it.primary_since.is_some() && it.connection.is_same(&connection);
        let is_left = state.chosen.as_ref().is_some_and(|&(chosen, _)| chosen != index);
        if is_left && state.watched[index].as_ref().is_some_and(is_primary) {
            connection.sever();
        }
    }
}
