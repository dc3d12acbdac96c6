//! Standard output, for people and for programs.

use std::borrow::Cow;
use std::fmt::Display;
use std::io::{self, BufWriter, IsTerminal, StdoutLock, Write};

use anyhow::Result;
use serde::Serialize;

use super::escape::{is_hazard, is_misread_as_line, quote, to_json};
use super::failure::Failure;

pub(crate) struct Output {
    pub json: bool,
    pub is_terminal: bool,
    stdout: BufWriter<StdoutLock<'static>>,
}

fn write_error(error: io::Error) -> anyhow::Error {
    match error.kind() {
        io::ErrorKind::BrokenPipe => Failure::ClosedPipe.into(),
        _ => anyhow::Error::new(error).context("cannot write to standard output"),
    }
}

impl Output {
    pub fn new(json: bool) -> Self {
        let stdout = io::stdout().lock();
        Self { json, is_terminal: stdout.is_terminal(), stdout: BufWriter::new(stdout) }
    }

    pub fn bytes(&mut self, bytes: &[u8]) -> Result<()> {
        self.stdout.write_all(bytes).map_err(write_error)
    }

    pub fn line(&mut self, line: impl Display) -> Result<()> {
        writeln!(self.stdout, "{line}").map_err(write_error)
    }

    pub fn flush(&mut self) -> Result<()> {
        self.stdout.flush().map_err(write_error)
    }

    /// Prints `json` or `text`, whichever was asked for.
    pub fn either(&mut self, json: &impl Serialize, text: impl Display) -> Result<()> {
        if self.json { self.line(to_json(json)?) } else { self.line(text) }
    }

    /// A key among other columns: as it is, or quoted if it could be mistaken.
    pub fn key<'a>(&self, key: &'a str) -> Cow<'a, str> {
        let is_unsafe = key.contains('\t') || self.is_terminal && key.contains(is_hazard);
        if is_unsafe || is_misread_as_line(key) { quote(key).into() } else { key.into() }
    }
}
