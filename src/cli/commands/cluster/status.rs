//! How a cluster stands: asking, waiting until it has settled, and showing that.

use tokio::time::{Instant, sleep};

use crate::cli::commands::prelude::*;
use crate::rpc::connect::Connection;
use crate::rpc::proto::{ClusterNode, GetClusterStatusResponse as Status, Shard};

const WAIT_STEP: Duration = Duration::from_millis(50);

async fn ask(node: Connection) -> Result<tonic::Response<Status>, tonic::Status> {
    node.cluster().get_cluster_status(node.request(proto::GetClusterStatusRequest {}, None)).await
}

pub(super) async fn get(remote: &Remote) -> Result<Status> {
    Ok(remote.wait(DefaultTimeout::OneKey, ask(remote.only().await?)).await?.into_inner())
}

/// Each node is asked for itself too, since no primary knows of one that is still starting.
pub(super) async fn wait(remote: &Remote, is_done: impl Fn(&Status) -> bool) -> Result<Status> {
    let (patience, progress) = (remote.timeout(DefaultTimeout::WholeCache), spinner("waiting"));
    let until = Instant::now() + patience;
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
        match answers.clone().find(|status| !status.settled() || !is_done(status)) {
            None if let Some(status) = answers.next() => return Ok(status.clone()),
            Some(status) => cause = what_is_missing(status),
            None => {}
        }
        if Instant::now() >= until {
            bail!(Failure::Unreachable(format!("not ready within {patience:?}: {cause}")));
        }
        progress.set_message(format!("waiting: {}", escape(&cause)));
        // Each answer costs a call to every shard.
        sleep(WAIT_STEP * (1 + answers.map(|it| it.shards.len() as u32).sum::<u32>() / 16)).await;
    }
}

fn what_is_missing(status: &Status) -> String {
    let problem = status.shards.iter().find(|shard| !shard.serving()).map(|it| it.problem.clone());
    problem.or_else(|| change(status)).unwrap_or("a standby is not in sync yet".into())
}

/// What a scale or a removal has still to do.
fn change(status: &Status) -> Option<String> {
    let counted = |count: u32, one| units::plural(count.into(), one, &format!("{one}s"));
    let error = status.shards.iter().map(|it| &it.move_error).find(|it| !it.is_empty());
    Some(if status.missing_shards() > 0 {
        format!("waiting for spares to become {}", counted(status.missing_shards(), "more shard"))
    } else if status.slots_to_move() > 0 {
        format!(
            "{} to move{}",
            counted(status.slots_to_move(), "slot"),
            error.map(|it| format!("; {it}")).unwrap_or_default()
        )
    } else {
        status
            .shards
            .iter()
            .find(|shard| shard.leaving())
            .map(|it| format!("shard {} is ending", it.id()))?
    })
}

pub(super) fn show(status: &Status, output: &mut Output) -> Result<()> {
    output.either(&json(status), text(status))
}

fn lag(node: &ClusterNode) -> Option<Duration> {
    node.lag?.try_into().ok()
}

pub(super) fn json(status: &Status) -> Value {
    let text = |text: &str| Some(text.to_owned()).filter(|text| !text.is_empty());
    let shard = |it: &Shard| {
        json!({
            "id": it.id, "primary": text(&it.primary), "standby": text(&it.standby), "serving": it.serving,
            "problem": text(&it.problem), "slots": it.slots, "entries": it.entries, "leaving": it.leaving,
            "move_error": text(&it.move_error), "shared_place": text(&it.shared_place),
        })
    };
    let node = |it: &ClusterNode| {
        json!({
            "address": it.address, "role": it.role, "version": it.version, "shard": it.shard,
            "zone": text(&it.zone), "host": text(&it.host),
            "lag_seconds": lag(it).map(|lag| lag.as_secs_f64()), "lag_bytes": it.lag_bytes,
        })
    };
    let timeout = status.failover_timeout.and_then(|it| Duration::try_from(it).ok());
    json!({
        "name": status.name, "settled": status.settled, "answered_by": status.answered_by,
        "shards": Vec::from_iter(status.shards.iter().map(shard)),
        "nodes": Vec::from_iter(status.nodes.iter().map(node)),
        "slot_count": status.slot_count, "missing_shards": status.missing_shards,
        "slots_to_move": status.slots_to_move, "unowned_slots": status.unowned_slots,
        "coordinator_error": text(&status.coordinator_error),
        "failover_timeout_seconds": timeout.map(|it| it.as_secs_f64()),
    })
}

fn state(shard: &Shard) -> String {
    match shard.serving() {
        false => format!("not serving: {}", shard.problem),
        true if shard.standby.is_empty() => "serving, with NO STANDBY".into(),
        true if shard.shared_place.is_empty() => "serving, with a standby in sync".into(),
        true => format!(
            "serving, with a standby in sync that has the SAME {}",
            shard.shared_place.to_uppercase()
        ),
    }
}

pub(super) fn text(status: &Status) -> String {
    let (mut lines, mut tables) = (Vec::new(), vec![nodes(status)]);
    if let [only] = &status.shards[..] {
        lines.push(format!("{}: {}", status.name, state(only)));
    } else {
        let (serving, all) =
            (status.shards.iter().filter(|it| it.serving()).count(), status.shards.len());
        lines.push(format!("{}: {serving} of {all} shards are serving", status.name));
        let row = |it: &Shard| {
            vec![
                it.id().to_string(),
                count(it.slots().into()),
                it.entries.map(count).unwrap_or_default(),
                escape(&state(it)).into(),
            ]
        };
        tables.insert(
            0,
            table(&["shard", "slots", "entries", "state"], &[1, 2], status.shards.iter().map(row)),
        );
    }
    if status.shards.iter().any(|it| !it.serving() && it.standby.is_empty()) {
        lines.push("if a primary is lost for good, `warmcache cluster recover` replaces it".into());
    }
    lines.extend(change(status));
    if status.unowned_slots() > 0 {
        lines.push(format!(
            "{} slots are on nodes of the tier that have not joined",
            status.unowned_slots()
        ));
    }
    lines.extend(Some(status.coordinator_error.clone()).filter(|error| !error.is_empty()));
    let lines: Vec<_> = lines.iter().map(|line| escape(line)).collect();
    format!("{}\n\n{}", lines.join("\n"), tables.join("\n\n"))
}

/// A column that would tell nothing is left out.
fn nodes(status: &Status) -> String {
    let is_split = status.shards.len() > 1;
    let shard = |it: &ClusterNode| {
        it.shard.filter(|_| is_split && !["spare", "removed"].contains(&&*it.role))
    };
    let cells = |it: &ClusterNode| {
        let lag = lag(it).map(|lag| format!("{}, {}", health::lag(lag), size(it.lag_bytes())));
        let (shard, lag) =
            (shard(it).map(|id| id.to_string()).unwrap_or_default(), lag.unwrap_or_default());
        [&it.address, &it.role, &shard, &it.zone, &it.host, &it.version, &lag]
            .map(|text| escape(text).into_owned())
    };
    let (names, rows) = (
        ["node", "role", "shard", "zone", "host", "version", "lag"],
        Vec::from_iter(status.nodes.iter().map(cells)),
    );
    let shown: Vec<_> = (0..names.len())
        .filter(|&at| names[at] == "lag" || rows.iter().any(|row| !row[at].is_empty()))
        .collect();
    let header: Vec<_> = shown.iter().map(|&at| names[at]).collect();
    table(&header, &[], rows.iter().map(|row| shown.iter().map(|&at| row[at].clone()).collect()))
}
