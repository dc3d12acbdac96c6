//! A log of requests, in whichever form it was saved.

use std::collections::HashSet;
use std::io::Read;

use anyhow::{Result, bail, ensure};
use clap::ValueEnum;

use super::monitor;
use super::objects::{self, Objects};
use super::request::{Action, OnRequest};
use super::table::{MAX_LINES_IN_ROW, Table};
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
    /// The first lines, which have been read already, with their numbers.
    sample: std::vec::IntoIter<(u64, Vec<u8>)>,
    lines: Lines<'a>,
}

/// The lines that gave no request, though they should have.
#[derive(Default)]
pub(super) struct Skipped {
    pub count: u64,
    pub first: Option<u64>,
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
        let above = if let Reader::Table(table) = &reader { table.lines_above } else { 0 };
        let sample: Vec<_> = numbers.into_iter().zip(sample).skip(above).collect();
        Ok(Self { reader, sample: sample.into_iter(), lines })
    }

    pub fn describe(&self) -> String {
        match &self.reader {
            Reader::Plain => "one key a line".into(),
            Reader::Monitor => "Redis MONITOR output".into(),
            Reader::Commands => "a command on each line".into(),
            Reader::Table(table) => table.describe(),
            Reader::Objects(objects) => objects.describe(),
        }
    }

    pub fn replay(mut self, on_request: OnRequest<'_>) -> Result<Skipped> {
        let (mut skipped, mut line) = (Skipped::default(), Vec::new());
        while let Some(number) = self.append_line(&mut line)? {
            for _ in 1..MAX_LINES_IN_ROW {
                let Reader::Table(table) = &mut self.reader else { break };
                if !table.is_unfinished(&line) {
                    break;
                }
                line.push(b'\n');
                self.append_line(&mut line)?;
            }
            let is_read = match &mut self.reader {
                Reader::Plain => {
                    on_request(Action::Read, line.trim_ascii());
                    true
                }
                Reader::Monitor => monitor::read(&line, on_request),
                Reader::Commands => monitor::read_bare(&line, on_request),
                Reader::Table(table) => table.read(&line, on_request),
                Reader::Objects(objects) => objects.read(&line, on_request),
            };
            if !is_read {
                skipped.count += 1;
                skipped.first.get_or_insert(number);
            }
            line.clear();
        }
        Ok(skipped)
    }

    /// Returns its number.
    fn append_line(&mut self, out: &mut Vec<u8>) -> Result<Option<u64>> {
        let sampled = self.sample.next();
        let next = match &sampled {
            Some((number, line)) => Some((*number, &line[..])),
            None => self.lines.next_with_space()?,
        };
        Ok(next.inspect(|(_, line)| out.extend_from_slice(line)).map(|(number, _)| number))
    }
}

impl Reader {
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
    let actions: Option<Vec<_>> = sample.iter().map(|line| monitor::bare_action(line)).collect();
    actions.is_some_and(|all| {
        !all.contains(&Action::Unknown) && all.iter().any(|&it| it != Action::Read)
    })
}

/// Keys such as `["user",7]` are whole documents, one on each line.
fn has_a_document_on_each_line(sample: &[Vec<u8>]) -> bool {
    sample.len() > 1 && serde_json::from_slice::<serde_json::Value>(&sample[0]).is_ok()
}
