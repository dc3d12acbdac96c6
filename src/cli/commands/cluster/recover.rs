//! `warmcache cluster recover`.

use crate::cli::commands::prelude::*;
use crate::cli::confirm::ask_on_terminal;

#[derive(Args)]
pub(crate) struct Recover {
    /// Accept the loss. Without this it asks on a terminal, and elsewhere only says what would be lost
    #[arg(long, short)]
    yes: bool,

    /// The shard to recover, if that is not the node's own or the only one without a primary
    #[arg(long, value_name = "ID")]
    shard: Option<u32>,
}

impl Recover {
    pub async fn run(self, remote: Remote, output: &mut Output) -> Result<()> {
        let node = remote.only().await?;
        let call = async |confirm, serial, shard| {
            let (mut cluster, request) =
                (node.cluster(), proto::RecoverRequest { confirm, serial, shard });
            let call = cluster.recover(node.request(request, None));
            remote.wait(DefaultTimeout::WholeCache, call).await.map(|reply| reply.into_inner())
        };
        let describe = |reply: &proto::RecoverResponse| {
            let (problem, loss) = (escape(&reply.problem), escape(&reply.loss));
            let (entries, shard) = (units::entries(reply.entries()), reply.shard());
            format!("Shard {shard} has no primary: {problem}.\nThis node has {entries}. {loss}")
        };
        let mut reply = call(self.yes, None, self.shard).await?;
        if !self.yes && ask_on_terminal(&describe(&reply))? {
            reply = call(true, reply.serial, reply.shard).await?;
        }
        let json = json!({
            "recovered": reply.recovered, "entries": reply.entries, "problem": reply.problem,
            "loss": reply.loss, "shard": reply.shard,
        });
        if reply.recovered() {
            let entries = units::entries(reply.entries());
            return output.either(&json, format!("this node is now the primary, with {entries}"));
        }
        output.either(&json, describe(&reply))?;
        Err(Failure::NotFoundOrUnmet("nothing was changed; --yes makes this node the primary")
            .into())
    }
}
