//! Asking before a command that changes the whole cache.

use std::io::{self, IsTerminal, Write};

use anyhow::Result;

use super::remote::Remote;
use super::show::{Failure, failure};
use crate::rpc::proto::GetStatsResponse as Stats;

#[derive(clap::Args)]
pub(super) struct Confirm {
    /// Do not ask first, even on a terminal
    #[arg(long, short)]
    yes: bool,
}

impl Confirm {
    /// `effect` says what will happen to one node. With no person to ask, it calls no node.
    pub async fn ask(&self, remote: &Remote, effect: impl Fn(&Stats) -> String) -> Result<()> {
        let mut stderr = io::stderr();
        // A script that collects the output may run on a terminal too.
        if self.yes
            || !(io::stdin().is_terminal() && io::stdout().is_terminal() && stderr.is_terminal())
        {
            return Ok(());
        }
        let (nodes, outcome) = remote.stats().await.split();
        match outcome {
            Err(error) if nodes.is_empty() => return Err(error),
            Err(error) => failure::print(&error),
            Ok(()) => {}
        }
        for (address, stats) in &nodes {
            let cache = remote.cache.as_ref().map(|it| format!(", cache {it}")).unwrap_or_default();
            writeln!(stderr, "{address}{cache}: {}", effect(stats.get_ref()))?;
        }
        write!(stderr, "Go on? [y/N] ")?;
        let mut answer = String::new();
        io::stdin().read_line(&mut answer)?;
        match &answer.trim().to_ascii_lowercase()[..] {
            "y" | "yes" => Ok(()),
            _ => Err(Failure::NotFoundOrUnmet("nothing was changed").into()),
        }
    }
}
