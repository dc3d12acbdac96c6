//! Gets a second in one Python or Node process, beside that language's usual Redis client.
//! Neither side is pinned to a core, since what a client does with its threads is part of its speed.

use std::process::Command;

use anyhow::{Result, ensure};

use crate::peers::{BOTH_CORES, Kind, Peer};
use crate::report::{Report, Unit};
use crate::wire::block_on;

const KEYS: u64 = 100_000;

/// The program, and the libraries that it can use, with ours first.
type Language = ([&'static str; 2], &'static [&'static str]);

const PYTHON: Language = (["python", "bench/clients/gets.py"], &["warmcache", "redis"]);
const NODE: Language =
    (["node", "bench/clients/gets.cjs"], &["warmcache", "ioredis", "ioredis-auto"]);

pub fn run(report: &Report) -> Result<()> {
    let rows = [
        ("Python, 1 caller", PYTHON, ["threads", "1"]),
        ("Python, 32 threads", PYTHON, ["threads", "32"]),
        ("Python, 64 asyncio tasks", PYTHON, ["tasks", "64"]),
        ("Python, 100 keys at once", PYTHON, ["many", "100"]),
        ("Node, 1 caller", NODE, ["callers", "1"]),
        ("Node, 64 callers", NODE, ["callers", "64"]),
    ];
    for (title, ([program, script], libraries), load) in rows {
        let measure = async |index: usize| {
            let kind = if index == 0 { Kind::Warmcache } else { Kind::Redis };
            let peer = Peer::start(kind, "", BOTH_CORES).await?;
            peer.fill(KEYS, 100).await?;
            let mut command = Command::new(program);
            command.args([script, libraries[index]]).args(load);
            let output = command.args([peer.address.to_string(), KEYS.to_string()]).output()?;
            ensure!(output.status.success(), "{command:?}: {output:?}");
            Ok([str::from_utf8(&output.stdout)?.trim().parse::<f64>()? / 1e3])
        };
        let units = [Unit::More("thousand gets a second")];
        report.compare(title, units, libraries, |index| block_on(measure(index)))?;
    }
    Ok(())
}
