//! `warmcache cluster scale` and `warmcache cluster remove`.

use super::status;
use crate::cli::commands::prelude::*;
use crate::cli::confirm::ask_on_terminal;
use crate::rpc::connect::Connection;
use crate::rpc::proto::{ChangePlan, GetClusterStatusResponse as Status};

#[derive(Args)]
pub(crate) struct Scale {
    /// How many shards there are to be
    shards: u32,

    #[command(flatten)]
    how: How,
}

#[derive(Args)]
pub(crate) struct Remove {
    /// Its address, as `cluster status` shows it
    node: String,

    #[command(flatten)]
    how: How,
}

#[derive(Args)]
struct How {
    /// Go on even if entries are evicted or standbys given up. Without this it asks on a terminal, and elsewhere only says so
    #[arg(long, short)]
    yes: bool,

    /// Return once the change has begun. The cluster finishes it either way
    #[arg(long)]
    no_wait: bool,
}

impl Scale {
    pub async fn run(self, remote: Remote, output: &mut Output) -> Result<()> {
        let ask = async |node: Connection, confirm| {
            let request = node.request(proto::ScaleRequest { shards: self.shards, confirm }, None);
            Ok(node.cluster().scale(request).await?.into_inner().plan)
        };
        self.how
            .run(remote, output, ask, |status| status.shards.len() == self.shards as usize)
            .await
    }
}

impl Remove {
    pub async fn run(self, remote: Remote, output: &mut Output) -> Result<()> {
        let ask = async |node: Connection, confirm| {
            let request = node
                .request(proto::RemoveNodeRequest { address: self.node.clone(), confirm }, None);
            Ok(node.cluster().remove_node(request).await?.into_inner().plan)
        };
        let is_out = |status: &Status| {
            status.nodes.iter().all(|it| it.address != self.node || it.role == "removed")
        };
        self.how.run(remote, output, ask, is_out).await
    }
}

impl How {
    async fn run(
        &self,
        remote: Remote,
        output: &mut Output,
        ask: impl AsyncFn(Connection, bool) -> Result<Option<ChangePlan>, tonic::Status>,
        is_done: impl Fn(&Status) -> bool,
    ) -> Result<()> {
        let node = remote.clone().at_primaries().await.only().await?;
        let ask = async |confirm| {
            remote
                .wait(DefaultTimeout::WholeCache, ask(node.clone(), confirm))
                .await
                .map(Option::unwrap_or_default)
        };
        let mut plan = ask(self.yes).await?;
        if !plan.started() && ask_on_terminal(&describe(&plan))? {
            plan = ask(true).await?;
        }
        let mut json = json!({
            "started": plan.started, "shards": plan.shards, "moved_slots": plan.moved_slots,
            "evicted_entries": plan.evicted_entries, "evicted_bytes": plan.evicted_bytes,
            "lost_standbys": plan.lost_standbys,
        });
        if !plan.started() {
            output.either(&json, describe(&plan))?;
            bail!(Failure::NotFoundOrUnmet("nothing was changed; add --yes to go on"));
        } else if self.no_wait {
            return output.either(
                &json,
                format!("{}\n`warmcache cluster wait` returns once it is done.", describe(&plan)),
            );
        }
        let status =
            status::wait(&remote, is_done).await.context("the cluster goes on with the change")?;
        json["status"] = status::json(&status);
        output.either(&json, status::text(&status))
    }
}

fn describe(plan: &ChangePlan) -> String {
    let (shards, slots) = (
        units::plural(plan.shards().into(), "shard", "shards"),
        units::plural(plan.moved_slots().into(), "slot", "slots"),
    );
    let mut text = format!("There will be {shards}, and {slots} will move.");
    if plan.evicted_entries() > 0 {
        let (entries, bytes) = (units::entries(plan.evicted_entries()), size(plan.evicted_bytes()));
        text += &format!(
            " About {entries} ({bytes}) will not fit, and the least recently used will be evicted."
        );
    }
    if plan.lost_standbys() > 0 {
        let shards = units::plural(plan.lost_standbys().into(), "shard", "shards");
        text += &format!(" There are too few spares, so {shards} will give up the standby.");
    }
    text
}
