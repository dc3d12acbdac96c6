//! `warmcache watch`.

use std::io::Write;
use std::time::{Instant, SystemTime};

use futures_util::{FutureExt, StreamExt, stream};
use tokio::time::{sleep, timeout};
use tonic::{Code, Status, Streaming};

use super::prelude::*;
use crate::rpc::connect::describe;
use crate::rpc::proto::{WatchRequest, WatchResponse};
use crate::units::plural;

const RETRY_PAUSE: Duration = Duration::from_millis(100);
const RETRY_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Args)]
pub(crate) struct Watch {
    /// Only keys that start with this
    #[arg(long, default_value = "", hide_default_value = true)]
    prefix: String,
    /// Print the values too
    #[arg(long)]
    values: bool,
    /// Begin each line with the time, as on a terminal
    #[arg(long)]
    times: bool,
    /// Exit with 3 when a node is lost, instead of waiting for it
    #[arg(long)]
    no_reconnect: bool,
}

enum Event {
    Message(WatchResponse),
    Lost(String),
    Resumed(Duration),
}

enum Link {
    Open(Box<Streaming<WatchResponse>>),
    LostAt(Instant),
}

impl Watch {
    pub async fn run(self, remote: Remote, output: &mut Output) -> Result<()> {
        let call = remote.each(DefaultTimeout::OneKey, async |node| {
            node.cache().watch(node.request(self.request(), None)).await
        });
        let nodes = call.await.all()?;
        let _ = writeln!(std::io::stderr(), "watching {}", remote.addresses.join(", "));
        let (this, remote, several) = (&self, &remote, nodes.len() > 1);
        let mut events = stream::select_all(nodes.into_iter().map(|(address, messages)| {
            let link = Link::Open(messages.into_inner().into());
            Box::pin(stream::unfold((address, link), move |(address, mut link)| async move {
                let event = this.next(remote, &address, &mut link).await;
                Some(((address.clone(), event), (address, link)))
            }))
        }));
        loop {
            let next = match events.next().now_or_never() {
                Some(next) => next,
                None => {
                    output.flush()?;
                    events.next().await
                }
            };
            let Some((address, event)) = next else { return Ok(()) };
            let event = event.with_context(|| address.clone())?;
            self.print(output, several.then_some(&address), event)?;
        }
    }

    fn request(&self) -> WatchRequest {
        WatchRequest { prefix: self.prefix.clone(), include_values: self.values, as_text: true }
    }

    async fn next(&self, remote: &Remote, address: &str, link: &mut Link) -> Result<Event> {
        match link {
            Link::Open(messages) => {
                let cause = match messages.message().await {
                    Ok(Some(message)) => return Ok(Event::Message(message)),
                    Ok(None) => "the server ended it".into(),
                    Err(status) if is_for_good(&status) => return Err(Failure::from(status).into()),
                    Err(status) if std::error::Error::source(&status).is_some() => {
                        format!("the connection broke off: {}", describe(&status))
                    }
                    Err(status) => describe(&status),
                };
                if self.no_reconnect {
                    bail!(Failure::Unreachable(format!("lost the watch: {cause}")));
                }
                *link = Link::LostAt(Instant::now());
                Ok(Event::Lost(cause))
            }
            &mut Link::LostAt(then) => loop {
                let open = async {
                    let node = remote.connect(address).await.ok()?;
                    Some(node.cache().watch(node.request(self.request(), None)).await)
                };
                match timeout(RETRY_TIMEOUT, open).await.ok().flatten() {
                    Some(Ok(messages)) => {
                        *link = Link::Open(messages.into_inner().into());
                        return Ok(Event::Resumed(then.elapsed()));
                    }
                    Some(Err(status)) if is_for_good(&status) => {
                        bail!(Failure::from(status));
                    }
                    _ => sleep(RETRY_PAUSE).await,
                }
            },
        }
    }

    fn print(&self, output: &mut Output, address: Option<&String>, event: Event) -> Result<()> {
        let time = humantime::format_rfc3339_millis(SystemTime::now().max(SystemTime::UNIX_EPOCH));
        for (mut json, mut text) in lines(event, output) {
            if let Some(address) = address {
                json["addr"] = address[..].into();
                text = format!("{address}\t{text}");
            }
            json["time"] = time.to_string().into();
            // A program that reads the columns finds them where they have always been.
            if self.times || output.is_terminal {
                text = format!("{time}\t{text}");
            }
            output.either(&json, text)?;
        }
        Ok(())
    }
}

/// Whether asking again cannot help.
fn is_for_good(status: &Status) -> bool {
    matches!(
        status.code(),
        Code::Unauthenticated
            | Code::PermissionDenied
            | Code::InvalidArgument
            | Code::NotFound
            | Code::Unimplemented
    )
}

/// Each as JSON and as text.
fn lines(event: Event, output: &Output) -> Vec<(Value, String)> {
    let message = match event {
        Event::Message(message) => message,
        Event::Lost(cause) => {
            let text = format!("(gap begins: {})", escape(&cause));
            return vec![(json!({ "gap": "begins", "reason": cause }), text)];
        }
        Event::Resumed(gap) => {
            let seconds = gap.as_secs_f64();
            let text = format!("(gap ends after {seconds:.1}s; removals during it are not shown)");
            return vec![(json!({ "gap": "ends", "gap_seconds": seconds }), text)];
        }
    };
    let mut lines = Vec::new();
    if message.dropped > 0 {
        let text = format!("(missed {})", plural(message.dropped, "event", "events"));
        lines.push((json!({ "dropped": message.dropped }), text));
    }
    if let Some(entry) = &message.entry {
        let cause =
            message.cause().as_str_name().trim_start_matches("REMOVAL_CAUSE_").to_lowercase();
        let mut json = json!({ "cause": cause, "key": entry.key });
        add_entry(&mut json, entry);
        let value =
            entry.payload.as_ref().map_or(String::new(), |it| format!("\t{}", on_one_line(it)));
        lines.push((json, format!("{cause}\t{}{value}", output.key(&entry.key))));
    }
    lines
}
