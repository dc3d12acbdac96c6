//! The ways to the other shards' primaries. One is opened when a call first needs it, and is probed
//! while calls use it. So a call is held rather than sent to a node that is gone.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::{Context, Result, anyhow, ensure};
use tokio::time::{Instant, sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::greet::{connect_for_calls, greet};
use super::shared::Failover;
use crate::rpc::connect::{Connection, describe};
use crate::rpc::primary::watch_rank;
use crate::server::role::{Lead, Reach, Successor};

struct Watch<'a> {
    this: &'a Failover,
    lead: &'a Lead,
    /// Of the calls that have been sent to it.
    is_lost: CancellationToken,
    heard_at: Instant,
}

/// It never returns.
pub(super) async fn watch_leads(this: &Arc<Failover>) {
    loop {
        this.membership.lead_is_used.notified().await;
        for lead in this.membership.map().iter().flat_map(|map| &map.leads) {
            if lead.is_used() && !lead.is_watched.swap(true, Relaxed) {
                tokio::spawn(watch(this.clone(), lead.clone()));
            }
        }
    }
}

/// For a node whose own shard cannot answer. It tries a few others.
pub(super) fn reaches_another_shard(this: &Failover) -> bool {
    let (membership, map) = (&this.membership, this.membership.map());
    let others = map.iter().flat_map(|map| map.leads.iter().zip(&map.record.shards));
    let others =
        others.filter(|(_, shard)| shard.id != membership.own_shard() && !shard.slots.is_empty());
    others.take(8).any(|(lead, _)| {
        membership.note_use(lead);
        matches!(**lead.reach(), Reach::Up(_))
    })
}

async fn watch(this: Arc<Failover>, lead: Arc<Lead>) {
    let (membership, is_lost) = (&this.membership, CancellationToken::new());
    let mut watch = Watch { this: &this, lead: &lead, is_lost, heard_at: Instant::now() };
    let is_replaced = |_: &_| {
        membership
            .map()
            .as_ref()
            .and_then(|map| map.lead(lead.shard))
            .is_none_or(|it| !Arc::ptr_eq(it, &lead))
    };
    tokio::select! {
        () = this.node.role.wait_for(is_replaced) => {}
        () = watch.keep_open() => {}
    }
    if membership.map().as_ref().is_some_and(|map| map.record.has_lost(lead.shard, &lead.primary)) {
        watch.is_lost.cancel();
    }
}

impl Watch<'_> {
    async fn keep_open(&mut self) {
        let this = self.this;
        loop {
            let Err(error) = self.open_and_probe().await;
            self.note_down(format!("{error:#}"));
            let silence = self.heard_at.elapsed();
            if silence >= this.longest_silence() {
                std::mem::take(&mut self.is_lost).cancel();
            }
            sleep((silence / 10).clamp(this.beat() / 5, this.timeout / 2)).await;
        }
    }

    async fn open_and_probe(&mut self) -> Result<std::convert::Infallible> {
        let (this, lead, address) = (self.this, self.lead, &self.lead.primary.address);
        // Callers' tokens go only to a node that has shown that it is one of the cluster's.
        self.unless_silent(None, greet(this, address, None)).await?;
        let connection = connect_for_calls(this, address)?;
        let successor = Arc::new(Successor::primary(
            &connection,
            address,
            self.is_lost.clone(),
            &this.node.config,
        ));
        loop {
            self.unless_silent(Some(&connection), probe(this, &connection)).await?;
            if !matches!(**lead.reach(), Reach::Up(_)) {
                this.membership.set_reach(lead, Reach::Up(successor.clone()));
            }
            loop {
                let reads = connection.reads();
                self.heard_at = Instant::now();
                sleep(this.timeout / 10).await;
                // This and the lead hold it, and so does each call that has no answer yet.
                let is_needed = lead.take_use() || Arc::strong_count(&successor) > 2;
                if is_needed && connection.reads() == reads {
                    break;
                }
            }
        }
    }

    /// Waits for `answer`. Calls are held once it is late, unless something else comes meanwhile.
    async fn unless_silent<T>(
        &mut self,
        connection: Option<&Connection>,
        answer: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        let (mut answer, mut silent_thirds) = (std::pin::pin!(answer), 0);
        loop {
            let reads = connection.map(Connection::reads);
            if let Ok(answer) = timeout(self.this.timeout / 3, &mut answer).await {
                return answer;
            } else if connection.map(Connection::reads) != reads {
                (self.heard_at, silent_thirds) = (Instant::now(), 0);
                continue;
            }
            // Counted in steps, so that a pause of this node's own is not the other's.
            silent_thirds += 1;
            self.note_down("it has gone silent".into());
            ensure!(
                self.this.timeout / 3 * silent_thirds < self.this.longest_silence(),
                "it has gone silent"
            );
        }
    }

    fn note_down(&self, cause: String) {
        let since = match **self.lead.reach() {
            Reach::Down { since, .. } => since,
            _ => Instant::now(),
        };
        let membership = &self.this.membership;
        membership.set_reach(self.lead, Reach::Down { since, cause });
        membership.doubt_record();
    }
}

/// Another program, or a node of another cluster, may have its address by now.
async fn probe(this: &Failover, connection: &Connection) -> Result<()> {
    let (cluster, _) = watch_rank(connection).await.map_err(|status| anyhow!(describe(&status)))?;
    let own = this.membership.map().as_ref().map(|map| map.record.cluster);
    ensure!(
        Some(cluster.context("the server there has not joined a cluster")?) == own,
        "the server there is of another cluster"
    );
    Ok(())
}
