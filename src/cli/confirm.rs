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
        if self.yes || !has_person() {
            return Ok(());
        }
        let (nodes, outcome) = remote.stats().await.split();
        match outcome {
            Err(error) if nodes.is_empty() => return Err(error),
            Err(error) => failure::print(&error),
            Ok(()) => {}
        }
        let cache = remote.cache.as_ref().map(|it| format!(", cache {it}")).unwrap_or_default();
        let effects =
            nodes.iter().map(|(node, it)| format!("{node}{cache}: {}", effect(it.get_ref())));
        match ask_on_terminal(&effects.collect::<Vec<_>>().join("\n"))? {
            true => Ok(()),
            false => Err(Failure::NotFoundOrUnmet("nothing was changed").into()),
        }
    }
}

/// A script that collects the output may run on a terminal too.
fn has_person() -> bool {
    io::stdin().is_terminal() && io::stdout().is_terminal() && io::stderr().is_terminal()
}

/// Whether a person agrees to `effect`. False if there is none.
pub(super) fn ask_on_terminal(effect: &str) -> Result<bool> {
    let mut answer = String::new();
    if has_person() {
        write!(io::stderr(), "{effect}\nGo on? [y/N] ")?;
        io::stdin().read_line(&mut answer)?;
    }
    Ok(matches!(&answer.trim().to_ascii_lowercase()[..], "y" | "yes"))
}
