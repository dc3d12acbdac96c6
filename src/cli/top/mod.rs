//! `warmcache top`: a live view of one node or several.
//!
//! | module | job |
//! |---|---|
//! | `screen`, `state`, `caches` | drawing it |
//! | `history` | the answers, and the rates between them |

mod caches;
mod history;
mod screen;
mod state;

use std::io::IsTerminal;
use std::pin::pin;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use clap::Args;
use futures_util::future::{join_all, select_all};
use futures_util::{Stream, StreamExt, stream};
use history::{Answer, History};
use ratatui::DefaultTerminal;
use ratatui::crossterm::event::{self, Event, KeyCode, KeyEventKind, KeyModifiers};
use screen::Screen;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::mpsc;
use tokio::time::{MissedTickBehavior, interval, timeout};

use super::remote::{DefaultTimeout, Remote};
use super::show::Failure;
use crate::input::values;
use crate::rpc::connect::Connection;
use crate::rpc::{NODE_HEADER, proto};

const HOT_KEYS: u32 = 50;
/// A node that hangs holds the others' figures up no longer than this, or than one interval.
const PATIENCE: Duration = Duration::from_secs(2);

#[derive(Args)]
pub(super) struct Top {
    /// How often to ask the nodes
    #[arg(long, value_name = "TIME", default_value = "1s", value_parser = values::timeout)]
    interval: Duration,
}

/// An answer from each node, in the order of the addresses.
type Round = Vec<Result<Answer>>;

impl Top {
    pub async fn run(self, remote: Remote) -> Result<()> {
        if !std::io::stdout().is_terminal() {
            let message = "top needs a terminal; `warmcache stats` prints the same figures once";
            return Err(Failure::Usage(message.into()).into());
        }
        let mut rounds = pin!(self.rounds(&remote));
        let mut first = rounds.next().await.unwrap_or_default();
        // Waiting would not cure a wrong address or token, and the message should stay in sight.
        let is_for_good = |answer: &Result<Answer>| {
            answer
                .as_ref()
                .is_err_and(|it| !matches!(it.downcast_ref(), Some(Failure::Unreachable(_))))
        };
        if let Some(index) = first.iter().position(is_for_good) {
            return first.swap_remove(index).map(drop).context(remote.addresses[index].clone());
        }
        let mut terminal = ratatui::try_init().context("cannot use the terminal")?;
        let shown = self.show(&mut terminal, &remote, stream::iter([first]).chain(rounds)).await;
        // If the terminal is gone, dropping it would say so on that terminal, and panic.
        if ratatui::try_restore().is_err() || terminal.show_cursor().is_err() {
            std::mem::forget(terminal);
        }
        shown
    }

    fn rounds<'a>(&self, remote: &'a Remote) -> impl Stream<Item = Round> + 'a {
        let (mut ticks, patience) = (interval(self.interval), self.interval.max(PATIENCE));
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let links: Vec<Option<(String, Connection)>> =
            remote.addresses.iter().map(|_| None).collect();
        stream::unfold((ticks, links), move |(mut ticks, mut links)| async move {
            ticks.tick().await;
            let calls = remote.addresses.iter().zip(&mut links).map(async |(address, link)| {
                let silent = |_| Failure::Unreachable(format!("no reply within {patience:?}"));
                timeout(patience, ask(remote, address, link)).await.map_err(silent)?
            });
            Some((join_all(calls).await, (ticks, links)))
        })
    }

    async fn show(
        &self,
        terminal: &mut DefaultTerminal,
        remote: &Remote,
        mut rounds: impl Stream<Item = Round> + Unpin,
    ) -> Result<()> {
        let mut nodes: Vec<_> = remote.addresses.iter().cloned().map(History::new).collect();
        let (mut chosen, mut events) = (None::<usize>, read_events()?);
        let stops = [SignalKind::terminate(), SignalKind::interrupt(), SignalKind::hangup()];
        let mut stops = stops.into_iter().map(signal).collect::<Result<Vec<_>, _>>()?;
        loop {
            tokio::select! {
                Some(round) = rounds.next() => {
                    for (node, answer) in nodes.iter_mut().zip(round) {
                        node.add(answer.map_err(|error| format!("{error:#}")));
                    }
                }
                event = events.recv() => match event {
                    Some(Event::Key(key)) if key.kind == KeyEventKind::Press => {
                        // One choice for each node, and one for all together.
                        let (choices, now) = (nodes.len() + 1, chosen.map_or(0, |it| it + 1));
                        let step = match key.code {
                            KeyCode::Char('q' | 'Q') | KeyCode::Esc => return Ok(()),
                            KeyCode::Char('c') if key.modifiers == KeyModifiers::CONTROL => return Ok(()),
                            KeyCode::Tab | KeyCode::Down if nodes.len() > 1 => 1,
                            KeyCode::BackTab | KeyCode::Up if nodes.len() > 1 => choices - 1,
                            _ => 0,
                        };
                        chosen = ((now + step) % choices).checked_sub(1);
                    }
                    Some(_) => {}
                    None => return Ok(()),
                },
                _ = select_all(stops.iter_mut().map(|stop| Box::pin(stop.recv()))) => return Ok(()),
            }
            let screen = Screen { nodes: &nodes, chosen, interval: self.interval };
            terminal.draw(|frame| screen.draw(frame)).context("cannot draw on the terminal")?;
        }
    }
}

/// Keeps the connection in `link` only if it has answered.
async fn ask(
    remote: &Remote,
    address: &str,
    link: &mut Option<(String, Connection)>,
) -> Result<Answer> {
    let (address, node) = match link.take() {
        Some(link) => link,
        None => {
            let address = remote.find_again(address).await;
            (address.clone(), remote.connect(&address).await?)
        }
    };
    let mut admin = node.admin();
    let call = admin.get_stats(node.request(proto::GetStatsRequest {}, None));
    let (stats, at) = (remote.wait(DefaultTimeout::OneKey, call).await?, Instant::now());
    let process = stats.metadata().get(NODE_HEADER).and_then(|id| id.to_str().ok());
    let process = process.unwrap_or_default().to_owned();
    // A server of the first release has none to give.
    let hot = admin.get_hot_keys(node.request(proto::GetHotKeysRequest { limit: HOT_KEYS }, None));
    let hot_keys = hot.await.map(|reply| reply.into_inner().keys).unwrap_or_default();
    let (stats, mut caches) = (stats.into_inner(), Vec::new());
    if remote.cache.is_none() && stats.named_caches() > 0 {
        let list = admin.list_caches(node.request(proto::ListCachesRequest {}, None));
        caches = remote.wait(DefaultTimeout::OneKey, list).await?.into_inner().caches;
    }
    *link = Some((address.clone(), node));
    Ok(Answer { address, at, process, stats, hot_keys, caches })
}

/// Keys and changes of size. Reading them blocks, so it takes a thread.
fn read_events() -> std::io::Result<mpsc::UnboundedReceiver<Event>> {
    let (sender, events) = mpsc::unbounded_channel();
    let forward = move || while event::read().is_ok_and(|event| sender.send(event).is_ok()) {};
    std::thread::Builder::new().spawn(forward).map(|_| events)
}
