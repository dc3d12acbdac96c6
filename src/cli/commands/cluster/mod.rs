//! `warmcache cluster`: seeing how a cluster stands, and changing it.

mod recover;
mod reshape;
mod status;

use clap::Subcommand;

use super::prelude::*;
use crate::cli::remote::{Nothing, With};

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Show the shards and the nodes
    Status(With<Nothing>),
    /// Return once each shard has a primary, and a standby in sync if there is a node for one, and no slot is moving
    Wait(With<Nothing>),
    /// Change the number of shards, with no failed call and no cold key
    Scale(With<reshape::Scale>),
    /// Take a node's role and entries from it, so that it can be stopped for good
    Remove(With<reshape::Remove>),
    /// Make a shard's standby its primary, with no failed call
    Switchover(With<Switchover>),
    /// Make the node in --addr a shard's primary, when the cluster cannot safely pick one
    Recover(With<recover::Recover>),
}

#[derive(Args)]
pub(crate) struct Switchover {
    /// The shard, if there are several
    #[arg(long, value_name = "ID")]
    shard: Option<u32>,
}

impl Command {
    pub async fn run(self, addresses: Vec<String>, output: &mut Output) -> Result<()> {
        let remote = |connect| Remote::new(addresses, connect).map(|it| it.for_cache(None));
        match self {
            Self::Status(it) => {
                status::show(&status::get(&remote(it.connect)?.at_primaries().await).await?, output)
            }
            Self::Wait(it) => {
                status::show(&status::wait(&remote(it.connect)?, |_| true).await?, output)
            }
            Self::Scale(it) => it.args.run(remote(it.connect)?, output).await,
            Self::Remove(it) => it.args.run(remote(it.connect)?, output).await,
            Self::Switchover(it) => {
                it.args.run(remote(it.connect)?.at_primaries().await, output).await
            }
            Self::Recover(it) => it.args.run(remote(it.connect)?, output).await,
        }
    }
}

impl Switchover {
    async fn run(self, remote: Remote, output: &mut Output) -> Result<()> {
        let (node, request) =
            (remote.only().await?, proto::SwitchoverRequest { shard: self.shard });
        let mut cluster = node.cluster();
        let call = cluster.switchover(node.request(request, None));
        let primary = remote.wait(DefaultTimeout::WholeCache, call).await?.into_inner().primary;
        output.either(
            &json!({ "primary": primary }),
            format!("the primary is now {}", escape(&primary)),
        )
    }
}
