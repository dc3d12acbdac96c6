//! The new machine's part in a move. All of it blocks.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use tokio::runtime::Handle;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep, timeout};
use tonic::Code;
use tracing::{error, info, warn};

use super::destination::own_destination;
use super::grpc_link::GrpcLink;
use super::link::proto::hand_over_service_client::HandOverServiceClient;
use super::link::proto::{GetOutcomeRequest, HandOverRequest, HandOverResponse};
use super::link::{FromNew, FromOld};
use super::new_side::NewSide;
use super::offer::Offered;
use super::second_copy::make_sure_of_room;
use crate::input::values::Address;
use crate::persist::disk::{Directory, FileKind, Move, MoveFile};
use crate::rpc::connect::describe;
use crate::server::process::reached;
use crate::server::role::node::Node;
use crate::server::role::warm;
use crate::store::{Catalog, Factory, Opener, Store, arrive};

/// How often, and how patiently, the old server is asked how a move ended.
const ASK_INTERVAL: Duration = Duration::from_millis(50);
const ASK_TIMEOUT: Duration = Duration::from_secs(5);
/// The operator is told after this long without an answer, and then less often.
const FIRST_COMPLAINT: Duration = Duration::from_secs(1);
const COMPLAINT_INTERVAL: Duration = Duration::from_secs(30);

type Side = NewSide<GrpcLink<HandOverRequest, HandOverResponse>>;

/// Fills a new `default` store from `source`, with its named caches beside it, and starts serving.
/// After an error, `source` serves on.
pub(crate) fn move_in(
    node: &Node,
    default: Store,
    source: &str,
    listen: &Address,
) -> Result<Arc<Catalog>> {
    let destination = own_destination(node, listen, source)?;
    let mut side = connect(node, source)?;
    let (offer, now) = side.greet(Some((destination, &node.access)), node)?;
    let opener = node.opener();
    let offered = Offered::read(&offer, &opener)?;
    let expendable = make_sure_of_room(&offer, offered.weight(), node)?;
    info!(source, entries = offer.entries, "taking over from another server");

    let (directory, mut default) = (default.files.directory.clone(), Some(default));
    let record =
        Move { id: node.id, origin: offer.origin, address: source.into(), ..Move::default() };
    let copy = |side: &mut Side| {
        directory.write_move(MoveFile::MovingIn, &record)?;
        let open = |factory: Factory| match default.take_if(|_| factory.options.name.is_default()) {
            Some(default) => Ok(default),
            None => opener.create(&directory, factory),
        };
        let stores = offered.factories.into_iter().map(open).collect::<Result<Vec<_>, _>>()?;
        side.send(FromNew::Begin(Default::default()))?;
        let all: Vec<_> = stores.iter().map(|store| &*store.files).collect();
        arrive(&all, &offered.claims, side, now).map(|()| stores)
    };
    // If undoing fails, the next start asks the old server, and tries again.
    let stores = copy(&mut side).inspect_err(|_| _ = undo(&opener, &directory))?;
    drop(expendable);
    reached("took-last-round");

    let answer = side.send(FromNew::Ready(Default::default())).and_then(|()| {
        reached("ready");
        side.receive()
    });
    let is_committed = matches!(answer, Ok(FromOld::Committed(_)))
        || !side.was_refused && ask_whether_committed(node, &record)?;
    if !is_committed {
        undo(&opener, &directory)?;
        return Err(answer.err().map_or(anyhow!("the old server keeps the cache"), Into::into));
    }
    reached("heard-commitment");
    if let Err(error) = directory.complete_move_in() {
        warn!(%error, "cannot record the move; the next start will ask the old server again");
    }
    let catalog = node.start_serving(Catalog::new(opener, stores))?;
    // If this is lost, the old server only waits a little longer before it forwards.
    let _ = side.send(FromNew::Serving(Default::default()));
    reached("confirmed");
    // Dropping the stream sooner could reset it ahead of that message.
    Handle::current().spawn_blocking(move || side.receive());
    info!(source, entries = catalog.entries(), "took over from another server");
    Ok(catalog)
}

/// The record of the move goes last, since it keeps what is left from being served.
fn undo(opener: &Opener, directory: &Directory) -> std::io::Result<()> {
    opener.remove_all_folders()?;
    directory.undo_move_in()
}

/// For a start: if the last run ended in the middle of a move, keeps its copy or removes it.
pub(crate) fn finish_interrupted_move(node: &Node, directory: &Directory) -> Result<()> {
    let record = directory.read_move(MoveFile::MovingIn).context("cannot read moving-in")?;
    let Some(record) = record else { return Ok(()) };
    // Without a snapshot it never said that it was ready, so there was no commitment.
    let has_copy = !directory.files(FileKind::Snapshot)?.is_empty();
    if has_copy && ask_whether_committed(node, &record)? {
        info!(source = record.address, "the move that the last run began was committed");
        return Ok(directory.complete_move_in()?);
    }
    warn!(
        source = record.address,
        "the move that the last run began has failed; dropping its copy"
    );
    Ok(undo(&node.opener(), directory)?)
}

fn connect(node: &Node, source: &str) -> Result<Side> {
    let (target, patience) = (warm::target(source, &node.config)?, node.config.load.stall_timeout);
    let (sender, mut requests) = mpsc::channel(2);
    let requests = futures_util::stream::poll_fn(move |context| requests.poll_recv(context));
    let runtime = Handle::current();
    let receiver = runtime.block_on(async {
        let connection = target.connect().await.map_err(anyhow::Error::msg)?;
        let mut client = HandOverServiceClient::new(connection.channel.clone());
        let response = timeout(patience, client.hand_over(connection.request(requests, None))).await;
        match response.context("it does not answer")? {
            Ok(response) => Ok(response.into_inner()),
            Err(status) if status.code() == Code::Unimplemented => bail!(
                "it cannot hand over, as the first release cannot; use --warm-from without --take-over"
            ),
            Err(status) => bail!(describe(&status)),
        }
    })?;
    Ok(NewSide::new(
        GrpcLink { sender, receiver, runtime, shutdown: node.shutdown.clone() },
        patience,
    ))
}

/// Asks until there is an answer. Meanwhile this server refuses calls, as it is not serving yet.
fn ask_whether_committed(node: &Node, record: &Move) -> Result<bool> {
    let source = node.config.tier.warm_from.as_ref().unwrap_or(&record.address);
    let ask = async || {
        let connection =
            warm::target(source, &node.config)?.connect().await.map_err(anyhow::Error::msg)?;
        let mut client = HandOverServiceClient::new(connection.channel.clone());
        let asked = client.get_outcome(
            connection.request(GetOutcomeRequest { node: record.id, origin: record.origin }, None),
        );
        let answer = asked.await.map_err(|status| anyhow!(describe(&status)))?;
        answer
            .into_inner()
            .committed
            .context("it has not decided yet, or has another directory now")
    };
    let keep_asking = async {
        let mut complain_at = Instant::now() + FIRST_COMPLAINT;
        loop {
            match timeout(ASK_TIMEOUT, ask()).await.unwrap_or_else(|_| bail!("it does not answer"))
            {
                Ok(is_committed) => return is_committed,
                Err(error) if Instant::now() >= complain_at => {
                    complain_at = Instant::now() + COMPLAINT_INTERVAL;
                    error!(
                        source, %error,
                        "cannot learn whether the old server committed to the move, so all calls are \
                         refused. Make it reachable, or start it again. If it is gone for good, stop \
                         this server and look in the old one's directory. If that has the file \
                         moved-to, rename moving-in here to moved-in; if not, empty this directory"
                    );
                }
                Err(_) => {}
            }
            sleep(ASK_INTERVAL).await;
        }
    };
    let answer = Handle::current().block_on(node.shutdown.run_until_cancelled(keep_asking));
    answer.context("stopped before the outcome of the move was known")
}
