//! `warmcache backup`.

use std::fs::File;
use std::io::{self, Read, Write};

use bytes::Bytes;
use tokio::runtime::Handle;
use tonic::Streaming;

use super::prelude::*;
use crate::persist::disk::replace_snapshot_file;
use crate::persist::snapshot::Reader;

#[derive(Args)]
pub(crate) struct Backup {
    /// Where to put it, or - for standard output. A file is replaced only by a whole, checked backup
    file: PathBuf,
}

impl Backup {
    pub async fn run(self, remote: Remote, output: &mut Output) -> Result<()> {
        let mut stream = Stream::open_for_snapshot(&self.file)?;
        if stream.is_none() {
            refuse_to_replace_other_files(&self.file)?;
            if self.file.extension().is_some_and(|it| it == "gz" || it == "zst" || it == "xz") {
                warn(
                    "the backup is not compressed; for that, pipe `warmcache backup -` into gzip, zstd or xz",
                );
            }
        }
        let node = remote.only().await?;
        let mut admin = node.admin();
        if remote.cache.is_none() {
            let stats = admin.get_stats(node.request(proto::GetStatsRequest {}, None));
            if remote.wait(DefaultTimeout::OneKey, stats).await?.get_ref().named_caches() > 0 {
                warn("this is only the default cache; back each named one up with --cache NAME");
            }
        }
        let call = admin.export_snapshot(node.request(proto::ExportSnapshotRequest {}, None));
        let chunks = remote.wait(DefaultTimeout::OneKey, call).await?.into_inner();
        let path = self.file.clone();
        let downloaded = tokio::task::spawn_blocking(move || {
            let download = |file: &mut File| download(&remote, chunks, file);
            match &mut stream {
                Some(stream) => download(&mut stream.file),
                None => replace_snapshot_file(&path, download),
            }
            .map(|counts| (counts, stream))
        });
        let ((entries, bytes), stream) = downloaded.await??;
        let file = self.file.display().to_string();
        let text = format!(
            "wrote {}: {}, {}",
            destination::name(&self.file),
            units::entries(entries),
            size(bytes)
        );
        let json = json!({ "file": file, "entries": entries, "size_bytes": bytes });
        destination::report(stream.as_ref(), output, &json, &text)
    }
}

/// An earlier backup may be replaced, and so may what `mktemp` made. Anything else is more likely a slip.
fn refuse_to_replace_other_files(path: &Path) -> Result<()> {
    if let Ok(existing) = File::open(path)
        && existing.metadata()?.len() > 0
    {
        let is_other = || {
            format!("{} exists, and is not a snapshot that a backup may replace", path.display())
        };
        Reader::open(existing).ok().with_context(is_other)?;
    }
    Ok(())
}

/// Blocks. Checks the snapshot on its way through, and returns its entries and bytes.
fn download(
    remote: &Remote,
    mut chunks: Streaming<proto::ExportSnapshotResponse>,
    file: &mut File,
) -> Result<(u64, u64)> {
    let progress = byte_progress("downloading", None);
    let mut left_out = 0;
    let next = || -> Result<_> {
        let message = remote.wait(DefaultTimeout::WholeCache, chunks.message());
        let Some(message) = Handle::current().block_on(message)? else { return Ok(None) };
        progress
            .wrap_write(&mut *file)
            .write_all(&message.chunk)
            .context("cannot write the backup")?;
        left_out += message.left_out_entries();
        Ok(Some(message.chunk))
    };
    let mut source = Chunks { next, chunk: Bytes::new(), failure: None };
    let checked = Reader::open(&mut source).and_then(|reader| {
        let entries = reader.header.entries;
        reader.check_blocks().map(|()| entries)
    });
    source.failure.map_or(Ok(()), Err)?;
    if left_out > 0 {
        let entries = units::entries(left_out);
        warn(format_args!("the backup lacks {entries} that left the cache while it was made"));
    }
    Ok((checked?.saturating_sub(left_out), progress.position()))
}

/// Keeps the first failure whole, since it decides the exit status.
struct Chunks<F> {
    next: F,
    chunk: Bytes,
    failure: Option<anyhow::Error>,
}

impl<F: FnMut() -> Result<Option<Bytes>>> Read for Chunks<F> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.chunk.is_empty() && self.failure.is_none() {
            match (self.next)() {
                Ok(Some(chunk)) => self.chunk = chunk,
                Ok(None) => break,
                Err(error) => self.failure = Some(error),
            }
        }
        (&self.chunk.split_to(buffer.len().min(self.chunk.len()))[..]).read(buffer)
    }
}
