//! `warmcache restore`: from one of the server's snapshots, or from a local file.

use std::io::{self, Read};
use std::sync::{Arc, OnceLock};

use anyhow::anyhow;
use futures_util::stream;
use tonic::Code;

use super::prelude::*;
use crate::persist::disk::FileKind;
use crate::persist::snapshot::Reader;

const CHUNK_BYTES: u64 = 1 << 20;

#[derive(Args)]
pub(crate) struct Restore {
    /// A name that `warmcache snapshots` gives, a local file, or - for standard input. Write a file
    /// that has such a name as ./snapshot-N.wcs [default: the server's newest]
    #[arg(value_name = "NAME|FILE")]
    source: Option<PathBuf>,
    #[command(flatten)]
    confirm: Confirm,
}

impl Restore {
    pub async fn run(self, remote: Remote, output: &mut Output) -> Result<()> {
        let source = self.source.unwrap_or_default();
        let name = source.to_string_lossy().into_owned();
        let is_file = FileKind::Snapshot.sequence_of(&name).is_none()
            && (name == "-" || name.contains('/') || source.exists());
        let shown = if name.is_empty() { "its newest snapshot".into() } else { escape(&name) };
        let effect = |stats: &_| format!("this replaces its {} with {shown}.", contents(stats));
        self.confirm.ask(&remote, effect).await?;
        if is_file {
            return upload(&source, remote, output).await;
        }
        if !name.is_empty() && FileKind::Snapshot.sequence_of(&name).is_none() {
            warn(format_args!(
                "there is no file {name} here, so it is taken for a snapshot's name"
            ));
        }
        let request = proto::RestoreSnapshotRequest { name };
        let call = remote.each(DefaultTimeout::WholeCache, async |node| {
            node.admin().restore_snapshot(node.request(request.clone(), None)).await
        });
        spinning("restoring", call).await.print(output, |reply| done("restored", reply.snapshot))
    }
}

async fn upload(path: &Path, remote: Remote, output: &mut Output) -> Result<()> {
    let name =
        if path == Path::new("-") { "standard input".into() } else { path.display().to_string() };
    let mut file = open_snapshot(path, "restoring")?;
    let first = read_chunk(&mut file).with_context(|| format!("cannot read {name}"))?;
    Reader::open(&first[..]).with_context(|| name.clone())?;

    // The stream can only end early, which the server takes for a damaged file.
    let read_error = Arc::new(OnceLock::new());
    let rest = std::iter::from_fn({
        let read_error = read_error.clone();
        move || read_chunk(&mut file).map_err(|error| read_error.set(error.to_string())).ok()
    });
    let chunks = std::iter::once(first).chain(rest).take_while(|chunk| !chunk.is_empty());
    let messages = stream::iter(chunks.map(|it| proto::ImportSnapshotRequest { chunk: it.into() }));

    let node = remote.only().await?;
    let mut admin = node.admin();
    let call = async { Ok(admin.import_snapshot(node.request(messages, None)).await) };
    let reply = remote.wait(DefaultTimeout::WholeCache, call).await?;
    if let (Err(_), Some(error)) = (&reply, read_error.get()) {
        anyhow::bail!("cannot read {name}: {error}");
    }
    let reply = reply.map_err(|status| match status.code() {
        // The fault is the file's, though the server found it.
        Code::DataLoss => anyhow!("{name}: {}", status.message()),
        _ => Failure::from(status).into(),
    });
    let snapshot = reply?.into_inner().snapshot.map(|info| proto::SnapshotInfo { name, ..info });
    let (json, text) = done("restored", snapshot);
    output.either(&json, text)
}

fn read_chunk(file: &mut impl Read) -> io::Result<Vec<u8>> {
    let mut chunk = Vec::with_capacity(CHUNK_BYTES as usize);
    file.take(CHUNK_BYTES).read_to_end(&mut chunk).map(|_| chunk)
}
