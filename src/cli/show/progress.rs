//! Progress on standard error.

use std::fs::File;
use std::io;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use crate::input::formats::{Source, Wanted, unpack};

/// Progress is drawn only if standard error is a terminal, and is wiped when dropped.
fn progress(message: &'static str, template: &str, len: Option<u64>) -> ProgressBar {
    let style =
        ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar());
    let bar = len.map_or_else(ProgressBar::no_length, ProgressBar::new);
    let bar = bar.with_style(style).with_message(message).with_finish(ProgressFinish::AndClear);
    bar.enable_steady_tick(Duration::from_millis(100));
    bar
}

pub(crate) fn spinner(message: &'static str) -> ProgressBar {
    progress(message, "{spinner} {msg} {elapsed}", None)
}

pub(crate) async fn spinning<T>(message: &'static str, work: impl Future<Output = T>) -> T {
    let _spinner = spinner(message);
    work.await
}

pub(crate) fn byte_progress(message: &'static str, len: Option<u64>) -> ProgressBar {
    match len {
        Some(_) => progress(message, "{msg} {wide_bar} {bytes}/{total_bytes} {eta}", len),
        None => progress(message, "{spinner} {msg} {bytes}", len),
    }
}

/// As [`open_with_progress`], for a snapshot that may be compressed.
pub(crate) fn open_snapshot(path: &Path, message: &'static str) -> Result<Source<'static>> {
    let unpacked = unpack(open_with_progress(path, message)?, Wanted::Snapshot);
    Ok(unpacked.with_context(|| path.display().to_string())?.1)
}

/// Opens a file, or standard input for `-`, showing how much has been read.
pub(crate) fn open_with_progress(path: &Path, message: &'static str) -> Result<Source<'static>> {
    if path == Path::new("-") {
        return Ok(Box::new(io::stdin()));
    }
    let file = File::open(path).with_context(|| format!("cannot open {}", path.display()))?;
    let len = file.metadata().ok().filter(|it| it.is_file()).map(|it| it.len());
    Ok(Box::new(byte_progress(message, len).wrap_read(file)))
}
