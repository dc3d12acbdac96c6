//! Standard output for people and for programs, and progress on standard error.

use std::borrow::Cow;
use std::fmt::{Display, Write as _};
use std::fs::File;
use std::io::{self, BufWriter, IsTerminal, Read, StdoutLock, Write};
use std::path::Path;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result};
use comfy_table::{CellAlignment, Table, presets};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde::Serialize;

use super::failure::Failure;

pub(super) struct Output {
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

    /// Text from the cache: escaped for a terminal, and as it is for a program.
    pub fn shown<'a>(&self, text: &'a str) -> Cow<'a, str> {
        if self.is_terminal { escape(text) } else { text.into() }
    }
}

/// What a terminal might obey instead of showing: controls, and overrides of the text's direction.
fn is_hazard(character: char) -> bool {
    character.is_control() || matches!(character, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

fn replace_hazards(
    text: &str,
    replace: impl Fn(&mut String, char) -> std::fmt::Result,
) -> Cow<'_, str> {
    if !text.contains(is_hazard) {
        return text.into();
    }
    let mut safe = String::with_capacity(text.len());
    for character in text.chars() {
        let _ = if is_hazard(character) {
            replace(&mut safe, character)
        } else {
            safe.write_char(character)
        };
    }
    safe.into()
}

pub(super) fn escape(text: &str) -> Cow<'_, str> {
    replace_hazards(text, |safe, hazard| write!(safe, "{}", hazard.escape_default()))
}

/// On one line, and safe for a terminal: serde_json escapes only what JSON demands.
pub(super) fn to_json(value: &impl Serialize) -> Result<String> {
    let json = serde_json::to_string(value)?;
    Ok(replace_hazards(&json, |safe, hazard| write!(safe, "\\u{:04x}", u32::from(hazard)))
        .into_owned())
}

/// Columns under `header` (which may be empty), with those in `numeric` aligned right.
pub(super) fn table(
    header: &[&str],
    numeric: &[usize],
    rows: impl IntoIterator<Item = Vec<String>>,
) -> String {
    let mut table = Table::new();
    table.load_style(presets::NOTHING).add_rows(rows);
    if !header.is_empty() {
        table.set_header(header);
    }
    for (index, column) in table.column_iter_mut().enumerate() {
        column.set_padding((0, 2));
        if numeric.contains(&index) {
            column.set_cell_alignment(CellAlignment::Right);
        }
    }
    table.trim_fmt()
}

pub(super) fn count(number: u64) -> String {
    indicatif::HumanCount(number).to_string()
}

pub(super) fn size(bytes: u64) -> String {
    bytesize::ByteSize(bytes).display().iec().to_string()
}

pub(super) fn percent(share: f64) -> String {
    format!("{:.1}%", 100.0 * share)
}

/// RFC 3339. Times outside the years 1970 to 9999, which it cannot show, are clamped.
pub(super) fn timestamp(time: SystemTime) -> String {
    let last = SystemTime::UNIX_EPOCH + Duration::from_secs(253_402_300_799);
    humantime::format_rfc3339_seconds(time.clamp(SystemTime::UNIX_EPOCH, last)).to_string()
}

/// A bar for a share from 0 to 1, in eighths of a character.
pub(super) fn bar(share: f64) -> String {
    const WIDTH: f64 = 40.0;
    let eighths = (share.clamp(0.0, 1.0) * WIDTH * 8.0).round() as usize;
    "█".repeat(eighths / 8) + ["", "▏", "▎", "▍", "▌", "▋", "▊", "▉"][eighths % 8]
}

/// Progress is drawn only if standard error is a terminal, and is wiped when dropped.
fn progress(message: &'static str, template: &str, len: Option<u64>) -> ProgressBar {
    let style =
        ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar());
    let bar = len.map_or_else(ProgressBar::no_length, ProgressBar::new);
    let bar = bar.with_style(style).with_message(message).with_finish(ProgressFinish::AndClear);
    bar.enable_steady_tick(Duration::from_millis(100));
    bar
}

pub(super) fn spinner(message: &'static str) -> ProgressBar {
    progress(message, "{spinner} {msg} {elapsed}", None)
}

pub(super) fn byte_progress(message: &'static str, len: Option<u64>) -> ProgressBar {
    match len {
        Some(_) => progress(message, "{msg} {wide_bar} {bytes}/{total_bytes} {eta}", len),
        None => progress(message, "{spinner} {msg} {bytes}", len),
    }
}

/// Opens a file, or standard input for `-`, showing how much has been read.
pub(super) fn open_with_progress(path: &Path, message: &'static str) -> Result<Box<dyn Read>> {
    if path == Path::new("-") {
        return Ok(Box::new(io::stdin().lock()));
    }
    let file = File::open(path).with_context(|| format!("cannot open {}", path.display()))?;
    let len = file.metadata().ok().filter(|it| it.is_file()).map(|it| it.len());
    Ok(Box::new(byte_progress(message, len).wrap_read(file)))
}
