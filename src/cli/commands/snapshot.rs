//! `warmcache snapshot`: the commands on snapshot files.

use std::fs::File;
use std::io::{BufWriter, Read, Write};
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;
use std::time::SystemTime;

use anyhow::{anyhow, ensure};
use clap::{ArgGroup, Subcommand};

use super::prelude::*;
use crate::cache::{Cache, Clock, Limits, Policy, UnixNanos};
use crate::cli::json_lines;
use crate::persist::disk::{Directory, FileKind, LockedDirectory, replace_snapshot_file};
use crate::persist::snapshot::{self, Capture, Header, Reader, SnapshotEntry};
use crate::persist::{SnapshotError, replace_file};
use crate::store::{DEFAULT_LIMITS, Record, TagIndex};

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Check a snapshot and print what it holds
    Inspect { file: PathBuf },
    /// Check every checksum in a snapshot
    Verify { file: PathBuf },
    /// Print a snapshot's unexpired entries as JSON Lines, most recently used first
    Export {
        file: PathBuf,
        /// Write to this file instead
        #[arg(long, short, value_name = "FILE")]
        output: Option<PathBuf>,
    },
    /// Make a snapshot from JSON Lines, most recently used first
    Import(Import),
}

#[derive(Args)]
#[command(group = ArgGroup::new("destination").required(true))]
pub(crate) struct Import {
    /// The JSON Lines, or - for standard input
    file: PathBuf,
    /// Write the snapshot to this new file, or to standard output for -
    #[arg(long, short, group = "destination", value_name = "FILE")]
    output: Option<PathBuf>,
    /// Write it as the newest snapshot of a stopped server
    #[arg(long, group = "destination", value_name = "DIR")]
    snapshot_dir: Option<PathBuf>,
}

impl Command {
    pub fn run(self, output: &mut Output) -> Result<()> {
        match self {
            Self::Inspect { file } => inspect(&file, output),
            Self::Verify { file } => {
                let entries = verify(&file)?.1.entries;
                let text = format!("{} is intact: {}", file.display(), units::entries(entries));
                output.either(&json!({ "intact": true, "entries": entries }), text)
            }
            Self::Export { file, output: None } => export(&file, |line| output.line(line)),
            Self::Export { file, output: Some(path) } => {
                let write = |out: &mut File| {
                    let mut out = BufWriter::new(out);
                    export(&file, |line| Ok(writeln!(out, "{line}")?))?;
                    Ok(out.flush()?)
                };
                match Stream::open(&path)? {
                    Some(mut stream) => write(&mut stream.file),
                    None => refuse_to_overwrite(&path).and_then(|()| replace_file(&path, write)),
                }
            }
            Self::Import(import) => import.run(output),
        }
    }
}

fn refuse_to_overwrite(path: &Path) -> Result<()> {
    ensure!(!path.exists(), "{} exists already; remove it or choose another name", path.display());
    Ok(())
}

/// Only root can give a file to the directory's owner, and a server that runs as root needs no help.
fn warn_if_kept_from_owner(file: &Path) -> Result<()> {
    let owner = file.with_file_name(".").metadata()?.uid();
    if owner != 0 && file.metadata()?.uid() != owner {
        let name = file.display();
        failure::print(&anyhow!(
            "user {owner} owns the directory but cannot read {name}; chown it"
        ));
    }
    Ok(())
}

fn open(file: &Path, message: &'static str) -> Result<Reader<impl Read + use<>>> {
    Reader::open(open_snapshot(file, message)?).with_context(|| file.display().to_string())
}

/// Returns the file's format version and header.
fn verify(file: &Path) -> Result<(u32, Header)> {
    let reader = open(file, "checking")?;
    let found = (reader.version(), reader.header);
    reader.check_blocks().with_context(|| file.display().to_string())?;
    Ok(found)
}

fn inspect(file: &Path, output: &mut Output) -> Result<()> {
    let (version, Header { created_at, limits, entries, policy, window_share, .. }) = verify(file)?;
    let limit = |limit| Some(limit).filter(|&limit| limit != Limits::UNLIMITED);
    let (max_capacity, max_bytes) = (limit(limits.max_capacity), limit(limits.max_weight));
    let (created_at, size_bytes) = (
        timestamp(created_at.into()),
        file.metadata().ok().filter(|it| it.is_file()).map(|it| it.len()),
    );
    let json = json!({
        "format_version": version, "created_at": created_at, "entries": entries, "size_bytes": size_bytes,
        "max_capacity": max_capacity, "max_bytes": max_bytes, "policy": policy.to_string(),
        "window_share": window_share,
    });
    let rows = [
        ("format_version", version.to_string()),
        ("created_at", created_at),
        ("entries", count(entries)),
        ("size", size_bytes.map_or("unknown".into(), size)),
        ("max_capacity", max_capacity.map_or("none".into(), count)),
        ("max_bytes", max_bytes.map_or("none".into(), size)),
        ("policy", policy.to_string()),
    ];
    output.either(&json, table(&[], &[], rows.map(|(name, value)| vec![name.into(), value])))
}

fn export(file: &Path, mut write_line: impl FnMut(String) -> Result<()>) -> Result<()> {
    // So that damage near the end does not leave output that looks whole. A pipe is read only once.
    if file.is_file() {
        verify(file)?;
    }
    let now = UnixNanos::from(SystemTime::now());
    let format = |mut entry: SnapshotEntry<Record, ()>| {
        entry.expires_at = entry.expires_at.into_iter().chain(entry.idle_until).min();
        entry.expires_at.is_none_or(|time| time > now).then(|| json_lines::format(&entry))
    };
    let reader = open(file, "exporting")?;
    if reader.has_rounds() {
        // Any entry may be changed by a later round. A clock that stands still keeps the dates exact.
        let builder = Cache::builder().clock(Clock::manual());
        let builder = builder.weigher(|record: &Record, ()| record.weight());
        let cache = reader.into_cache(builder, Some(Arc::new(TagIndex::default())), UnixNanos(0));
        let entries = Capture::of(&cache.with_context(|| file.display().to_string())?);
        return entries
            .map(SnapshotEntry::with_own_tags)
            .filter_map(format)
            .try_for_each(|line| write_line(line?));
    }
    let mut written = Ok(());
    let read = reader.entries(format, |lines| {
        written = lines.into_iter().flatten().try_for_each(|line| write_line(line?));
        // Only stops the reading: the real error is returned below.
        written.as_ref().map_err(|_| SnapshotError::Encode(String::new())).copied()
    });
    written?;
    read.with_context(|| file.display().to_string())
}

impl Import {
    fn run(self, output: &mut Output) -> Result<()> {
        let mut stream =
            self.output.as_deref().map(Stream::open_for_snapshot).transpose()?.flatten();
        self.output.as_deref().filter(|_| stream.is_none()).map(refuse_to_overwrite).transpose()?;
        let now = SystemTime::now();
        let entries = json_lines::read(open_with_progress(&self.file, "importing")?, now)
            .with_context(|| format!("nothing was imported: {}", self.file.display()))?;
        let total = entries.len() as u64;
        // Most likely a failed export, and it would empty the server.
        ensure!(
            total > 0 || self.snapshot_dir.is_none(),
            "{} holds no entries",
            self.file.display()
        );
        let weight = entries.iter().map(|entry| u64::from(entry.key.weight())).sum();
        // The defaults, or whatever it takes to hold all of it.
        let limits = Limits {
            max_capacity: DEFAULT_LIMITS.max_capacity.max(total),
            max_weight: DEFAULT_LIMITS.max_weight.max(weight),
        };
        let header = Header {
            created_at: now.into(),
            limits,
            entries: total,
            weighed: true,
            policy: Policy::Lru,
            window_share: None,
            encoding: None,
            has_tags: entries.iter().any(|entry| entry.tags.is_some()),
        };
        let write = |out: &mut dyn Write| snapshot::write(out, &header, entries.into_iter());

        let path = match (self.output, self.snapshot_dir) {
            (Some(path), _) if let Some(stream) = &mut stream => {
                write(&mut stream.file).map(|_| path)?
            }
            (Some(path), _) => replace_snapshot_file(&path, |file| write(file)).map(|_| path)?,
            (None, path) => {
                let path = path.unwrap_or_default();
                let directory = Directory::open(Arc::new(LockedDirectory::open(&path)?))?;
                let mut draft = directory.draft(FileKind::Snapshot, directory.next_sequence()?)?;
                write(&mut draft)?;
                let path = path.join(&draft.name);
                directory.publish(draft)?;
                warn_if_kept_from_owner(&path)?;
                path
            }
        };
        let file = path.display().to_string();
        let text = format!("wrote {}: {}", destination::name(&path), units::entries(total));
        destination::report(
            stream.as_ref(),
            output,
            &json!({ "file": file, "entries": total }),
            &text,
        )
    }
}
