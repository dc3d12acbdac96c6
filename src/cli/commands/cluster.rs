//! `warmcache cluster`: seeing how a cluster stands, and changing its primary.

use clap::Subcommand;
use tokio::time::{Instant, sleep};

use super::prelude::*;
use crate::cli::confirm::ask_on_terminal;
use crate::cli::remote::{Nothing, With};
use crate::rpc::connect::Connection;
use crate::rpc::proto::{ClusterNode, GetClusterStatusResponse as Status, Shard};

const WAIT_STEP: Duration = Duration::from_millis(50);

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Show the shards and the nodes
    Status(With<Nothing>),
    /// Return once each shard has a primary, and a standby in sync if there is a node for one
    Wait(With<Nothing>),
    /// Make the standby the primary, with no failed call
    Switchover(With<Nothing>),
    /// Make the node in --addr the primary, when the cluster cannot safely pick one
    Recover(With<Recover>),
}

#[derive(Args)]
pub(crate) struct Recover {
    /// Accept the loss. Without this it asks on a terminal, and elsewhere only says what would be lost
    #[arg(long, short)]
    yes: bool,
}

impl Command {
    pub async fn run(self, addresses: Vec<String>, output: &mut Output) -> Result<()> {
        let remote = |connect| Remote::new(addresses, connect).map(|it| it.for_cache(None));
        match self {
            Self::Status(it) => {
                let status = status(&remote(it.connect)?.at_primaries().await).await?;
                output.either(&status_json(&status), status_text(&status))
            }
            Self::Wait(it) => wait(remote(it.connect)?, output).await,
            Self::Switchover(it) => {
                let remote = remote(it.connect)?.at_primaries().await;
                let (node, request) = (remote.only().await?, proto::SwitchoverRequest {});
                let mut cluster = node.cluster();
                let call = cluster.switchover(node.request(request, None));
                let primary =
                    remote.wait(DefaultTimeout::WholeCache, call).await?.into_inner().primary;
                let text = format!("the primary is now {}", escape(&primary));
                output.either(&json!({ "primary": primary }), text)
            }
            Self::Recover(it) => it.args.run(remote(it.connect)?, output).await,
        }
    }
}

async fn ask(node: Connection) -> Result<tonic::Response<Status>, tonic::Status> {
    node.cluster().get_cluster_status(node.request(proto::GetClusterStatusRequest {}, None)).await
}

async fn status(remote: &Remote) -> Result<Status> {
    Ok(remote.wait(DefaultTimeout::OneKey, ask(remote.only().await?)).await?.into_inner())
}

/// Each node is asked for itself too, since the primary does not know of one that is still starting.
async fn wait(remote: Remote, output: &mut Output) -> Result<()> {
    let patience = remote.timeout(DefaultTimeout::WholeCache);
    let until = Instant::now() + patience;
    let waiting = async {
        loop {
            let (answers, errors) = remote.each(DefaultTimeout::OneKey, ask).await.partition();
            let mut cause = String::new();
            for error in errors {
                if !matches!(error.downcast_ref(), Some(Failure::Unreachable(_))) {
                    return Err(error);
                }
                cause = format!("{error:#}");
            }
            let mut answers = answers.iter().map(|(_, answer)| answer.get_ref());
            match answers.clone().find(|status| !status.settled()) {
                None if let Some(status) = answers.next() => return Ok(status.clone()),
                Some(status) => cause = what_is_missing(status),
                None => {}
            }
            if Instant::now() >= until {
                bail!(Failure::Unreachable(format!("not ready within {patience:?}: {cause}")));
            }
            sleep(WAIT_STEP).await;
        }
    };
    let status = spinning("waiting", waiting).await?;
    output.either(&status_json(&status), status_text(&status))
}

fn what_is_missing(status: &Status) -> String {
    let problem = status.shards.iter().find(|shard| !shard.serving()).map(|it| it.problem.clone());
    problem.unwrap_or("the standby is not in sync yet".into())
}

impl Recover {
    async fn run(self, remote: Remote, output: &mut Output) -> Result<()> {
        let node = remote.only().await?;
        let call = async |confirm, serial| {
            let (mut cluster, request) =
                (node.cluster(), proto::RecoverRequest { confirm, serial });
            let call = cluster.recover(node.request(request, None));
            remote.wait(DefaultTimeout::WholeCache, call).await.map(|reply| reply.into_inner())
        };
        let describe = |reply: &proto::RecoverResponse| {
            let (problem, loss) = (escape(&reply.problem), escape(&reply.loss));
            let entries = units::entries(reply.entries());
            format!("The cluster has no primary: {problem}.\nThis node has {entries}. {loss}")
        };
        let mut reply = call(self.yes, None).await?;
        if !self.yes && ask_on_terminal(&describe(&reply))? {
            reply = call(true, reply.serial).await?;
        }
        let json = json!({
            "recovered": reply.recovered, "entries": reply.entries, "problem": reply.problem,
            "loss": reply.loss,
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

fn lag(node: &ClusterNode) -> Option<Duration> {
    node.lag?.try_into().ok()
}

fn status_json(status: &Status) -> Value {
    let text = |text: &str| Some(text.to_owned()).filter(|text| !text.is_empty());
    let shard = |it: &Shard| {
        json!({
            "primary": text(&it.primary), "standby": text(&it.standby), "serving": it.serving,
            "problem": text(&it.problem),
        })
    };
    let node = |it: &ClusterNode| {
        json!({
            "address": it.address, "role": it.role, "version": it.version,
            "lag_seconds": lag(it).map(|lag| lag.as_secs_f64()), "lag_bytes": it.lag_bytes,
        })
    };
    let timeout = status.failover_timeout.and_then(|it| Duration::try_from(it).ok());
    json!({
        "name": status.name, "settled": status.settled, "answered_by": status.answered_by,
        "shards": Vec::from_iter(status.shards.iter().map(shard)),
        "nodes": Vec::from_iter(status.nodes.iter().map(node)),
        "coordinator_error": text(&status.coordinator_error),
        "failover_timeout_seconds": timeout.map(|it| it.as_secs_f64()),
    })
}

fn status_text(status: &Status) -> String {
    let row = |it: &ClusterNode| {
        let lag = lag(it).map(|lag| format!("{}, {}", health::lag(lag), size(it.lag_bytes())));
        let texts = [&it.address, &it.role, &it.version].map(|text| escape(text).into_owned());
        texts.into_iter().chain([lag.unwrap_or_default()]).collect()
    };
    let state = |shard: &Shard| match shard.serving() {
        false => format!("not serving: {}", shard.problem),
        true if shard.standby.is_empty() => "serving, with NO STANDBY".into(),
        true => "serving, with a standby in sync".into(),
    };
    let mut lines: Vec<_> =
        status.shards.iter().map(|it| format!("{}: {}", status.name, state(it))).collect();
    lines.extend(Some(status.coordinator_error.clone()).filter(|error| !error.is_empty()));
    let lines: Vec<_> = lines.iter().map(|line| escape(line)).collect();
    let nodes = table(&["node", "role", "version", "lag"], &[], status.nodes.iter().map(row));
    format!("{}\n\n{nodes}", lines.join("\n"))
}
