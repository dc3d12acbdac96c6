//! A log of requests, in whichever form it was saved.

use std::collections::{HashSet, VecDeque};
use std::io::Read;

use anyhow::{Result, bail, ensure};
use clap::ValueEnum;

use super::findings::{Findings, Oddity, Report, list};
use super::monitor;
use super::objects::{self, Objects};
use super::request::{Action, Meaning};
use super::table::{MAX_LINES_IN_ROW, Row, Table};
use crate::input::text::Lines;

/// The form is told from this many lines, or this many bytes.
const SAMPLE_LINES: usize = 1000;
const SAMPLE_BYTES: usize = 4 << 20;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub(super) enum Format {
    /// One key a line
    Plain,
    /// What `redis-cli monitor` prints
    Monitor,
    /// Columns between commas, tabs, semicolons, bars or spaces
    Csv,
    /// JSON Lines
    Jsonl,
}

enum Reader {
    Plain,
    Monitor,
    Commands,
    Table(Table),
    Objects(Objects),
}

pub(super) struct Log<'a> {
    reader: Reader,
    lines: LookAhead<'a>,
}

struct LookAhead<'a> {
    /// The lines that have been read and not yet replayed, with their numbers.
    ahead: VecDeque<(u64, Vec<u8>)>,
    rest: Lines<'a>,
}

impl<'a> Log<'a> {
    pub fn open(
        source: impl Read + Send + 'a,
        format: Option<Format>,
        key: Option<&str>,
    ) -> Result<Self> {
        let (mut lines, mut numbers, mut sample, mut bytes) =
            (Lines::new(source)?, Vec::new(), Vec::new(), 0);
        while sample.len() < SAMPLE_LINES
            && bytes < SAMPLE_BYTES
            && let Some((number, line)) = lines.next_with_space()?
        {
            bytes += line.len();
            numbers.push(number);
            sample.push(line.to_vec());
        }
        ensure!(!sample.is_empty(), "it holds no keys");
        let reader = Reader::find(&sample, format, key)?;
        let ahead = numbers.into_iter().zip(sample).collect();
        Ok(Self { reader, lines: LookAhead { ahead, rest: lines } })
    }

    /// Returns what it took the file for, and what else there is to say.
    pub fn replay(self, on_request: &mut dyn FnMut(Action, &[u8])) -> Result<(String, Report)> {
        let (Self { mut reader, mut lines }, mut findings) = (self, Findings::new(on_request));
        if let Reader::Table(table) = &reader {
            for (number, _) in lines.ahead.drain(..table.title_lines) {
                findings.line = number;
                findings.remark(Oddity::AboveHeader);
            }
            lines.ahead.drain(..table.header_lines);
        }
        let mut line = Vec::new();
        while let Some(number) = lines.next(&mut line)? {
            findings.line = number;
            let findings = &mut findings;
            let read = match &mut reader {
                Reader::Plain => {
                    findings.request(Meaning::Read, line.trim_ascii(), 1);
                    Ok(())
                }
                Reader::Monitor => monitor::read(&line, findings),
                Reader::Commands => monitor::read_bare(&line, findings),
                Reader::Table(table) => match lines.row(table, &mut line, findings)? {
                    Some(row) if table.is_another_header(&row) => {
                        bail!("line {number} is a header with other columns; split the file there")
                    }
                    Some(row) => table.read(&row, findings),
                    None => Err(Oddity::Unreadable),
                },
                Reader::Objects(objects) => objects.read(&line, findings),
            };
            read.unwrap_or_else(|oddity| findings.remark(oddity));
        }
        let (understood, unused) = reader.describe();
        let mut report = findings.into_report();
        if !unused.is_empty() {
            report.notes.insert(0, format!("did not use {}", list(unused.into_iter())));
        }
        Ok((understood, report))
    }
}

impl LookAhead<'_> {
    /// Puts the line in `out`, and returns its number.
    fn next(&mut self, out: &mut Vec<u8>) -> Result<Option<u64>> {
        if let Some((number, line)) = self.ahead.pop_front() {
            *out = line;
            return Ok(Some(number));
        }
        let Some((number, line)) = self.rest.next_with_space()? else { return Ok(None) };
        line.clone_into(out);
        Ok(Some(number))
    }

    fn peek(&mut self, index: usize) -> Result<Option<&[u8]>> {
        while self.ahead.len() <= index
            && let Some((number, line)) = self.rest.next_with_space()?
        {
            self.ahead.push_back((number, line.to_vec()));
        }
        Ok(self.ahead.get(index).map(|it| &it.1[..]))
    }

    /// The row that `line` begins. If an open quote leads to no sound row, only this line is lost.
    fn row(
        &mut self,
        table: &mut Table,
        line: &mut Vec<u8>,
        findings: &mut Findings,
    ) -> Result<Option<Row>> {
        if let Some(row) = table.split(line) {
            return Ok(Some(row));
        }
        for index in 0..MAX_LINES_IN_ROW - 1 {
            let Some(next) = self.peek(index)? else { break };
            line.push(b'\n');
            line.extend(next);
            let Some(row) = next.contains(&b'"').then(|| table.split(line)).flatten() else {
                continue;
            };
            if !table.may_span_lines(&row) {
                break;
            }
            self.ahead.drain(..=index);
            findings.remark(Oddity::ManyLines);
            return Ok(Some(row));
        }
        Ok(None)
    }
}

impl Reader {
    /// Also gives the columns or fields that play no part.
    fn describe(&self) -> (String, Vec<String>) {
        match self {
            Self::Plain => ("one key a line".into(), Vec::new()),
            Self::Monitor => ("Redis MONITOR output".into(), Vec::new()),
            Self::Commands => ("a command on each line".into(), Vec::new()),
            Self::Table(table) => table.describe(),
            Self::Objects(objects) => objects.describe(),
        }
    }

    fn find(sample: &[Vec<u8>], format: Option<Format>, key: Option<&str>) -> Result<Self> {
        let is = |wanted, lines: usize| format.map_or(2 * lines >= sample.len(), |it| it == wanted);
        let objects: Vec<_> = sample.iter().filter_map(|line| objects::parse(line)).collect();
        let commands = sample.iter().filter(|line| monitor::is_line(line)).count();
        let whole_lines_repeat =
            || sample.iter().collect::<HashSet<_>>().len() < sample.len() * 9 / 10;
        let reader = if format == Some(Format::Plain) {
            Self::Plain
        } else if is(Format::Monitor, commands) {
            Self::Monitor
        } else if is(Format::Jsonl, objects.len()) {
            ensure!(!objects.is_empty(), "its first lines are not JSON objects");
            match Objects::find(&objects, key) {
                // Some programs use a query in JSON as its key.
                Err(_) if (format, key) == (None, None) && whole_lines_repeat() => Self::Plain,
                objects => Self::Objects(objects?),
            }
        } else if matches!(sample[0].trim_ascii(), b"[" | b"{" | [b'[', b'{' | b'"', ..])
            && format.is_none()
            && !has_a_document_on_each_line(sample)
        {
            bail!("it is one JSON document; make it JSON Lines, for instance with `jq -c '.[]'`");
        } else if (format, key) == (None, None) && are_commands(sample) {
            Self::Commands
        } else {
            match Table::find(sample, key, format.is_some())? {
                Some(table) => Self::Table(table),
                None if format.is_some() => bail!("its lines differ in their number of columns"),
                None => Self::Plain,
            }
        };
        let has_fields = matches!(reader, Self::Table(_) | Self::Objects(_));
        ensure!(key.is_none() || has_fields, "--key is for a file with columns or fields");
        Ok(reader)
    }
}

/// Gets alone give the same result as whole lines, and may be keys such as `GET /index.html`.
fn are_commands(sample: &[Vec<u8>]) -> bool {
    let known: Vec<_> = sample.iter().filter_map(|line| monitor::bare_meaning(line)).collect();
    2 * known.len() > sample.len() && known.iter().any(|&it| it != Meaning::Read)
}

/// Keys such as `["user",7]` are whole documents, one on each line.
fn has_a_document_on_each_line(sample: &[Vec<u8>]) -> bool {
    sample.len() > 1 && serde_json::from_slice::<serde_json::Value>(&sample[0]).is_ok()
}
