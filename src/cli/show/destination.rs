//! Where a command's file goes, when that is not a file: standard output, a pipe or a device.

use std::fs::{File, Metadata};
use std::io::{self, IsTerminal};
use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use serde::Serialize;

use super::failure::{Failure, note};
use super::output::Output;

/// It cannot be replaced whole, as a file is, so it is written as the bytes come.
pub(crate) struct Stream {
    pub file: File,
    is_stdout: bool,
}

impl Stream {
    /// `None` if `path` is a regular file, or is not there. A named pipe waits for its reader.
    pub fn open(path: &Path) -> Result<Option<Self>> {
        let stdout = File::from(io::stdout().as_fd().try_clone_to_owned()?);
        let identity = |file: &Metadata| (file.dev(), file.ino());
        let found = path.metadata().ok();
        if path == Path::new("-")
            || found.as_ref().map(identity) == Some(identity(&stdout.metadata()?))
        {
            return Ok(Some(Self { file: stdout, is_stdout: true }));
        }
        let Some(found) = found.filter(|found| !found.is_file()) else { return Ok(None) };
        ensure!(!found.is_dir(), "{} is a directory; name a file in it", path.display());
        let file = File::options().write(true).open(path);
        let file = file.with_context(|| format!("cannot write {}", path.display()))?;
        Ok(Some(Self { file, is_stdout: false }))
    }

    pub fn open_for_snapshot(path: &Path) -> Result<Option<Self>> {
        let stream = Self::open(path)?;
        if stream.as_ref().is_some_and(|stream| stream.file.is_terminal()) {
            let message = "a snapshot is not text; send it into a pipe or a file";
            return Err(Failure::Usage(message.into()).into());
        }
        Ok(stream)
    }
}

pub(crate) fn name(path: &Path) -> String {
    if path == Path::new("-") { "standard output".into() } else { path.display().to_string() }
}

/// Says what was written: on standard error, if the bytes have gone to standard output.
pub(crate) fn report(
    stream: Option<&Stream>,
    output: &mut Output,
    json: &impl Serialize,
    text: &str,
) -> Result<()> {
    if stream.is_some_and(|stream| stream.is_stdout) {
        note(text);
        return Ok(());
    }
    output.either(json, text)
}
