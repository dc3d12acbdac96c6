//! All that was guessed at or left out while a log was read, so that none of it goes unsaid.

use std::collections::BTreeMap;

use super::request::{Action, Meaning};
use crate::cli::show::{note, warn};
use crate::units::{count, plural};

/// Bounds the time that one line can take.
const MAX_REPEATS: u64 = 1_000_000;
/// Of operations. A wrong column could have a new one in each line.
const MAX_NAMES: usize = 1000;
const MAX_LISTED: usize = 20;

/// What can be wrong with a line, or worth saying of it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Oddity {
    Unreadable,
    NoKey,
    BadCount,
    NoCount,
    OtherWidth,
    SpareWords,
    MangledKey,
    ManyLines,
    AboveHeader,
    HeaderAgain,
}

/// Passes a log's requests on, and keeps what is to be said of its lines.
pub(super) struct Findings<'a> {
    on_request: &'a mut dyn FnMut(Action, &[u8]),
    /// The number of the line that is being read.
    pub line: u64,
    oddities: BTreeMap<Oddity, Occurrences>,
    operations: BTreeMap<Vec<u8>, Meaning>,
    lines_by_meaning: BTreeMap<Meaning, Occurrences>,
}

#[derive(Clone, Copy)]
struct Occurrences {
    lines: u64,
    first: u64,
    last: u64,
}

fn count_line<K: Ord>(all: &mut BTreeMap<K, Occurrences>, kind: K, line: u64) {
    let found = all.entry(kind).or_insert(Occurrences { lines: 1, first: line, last: line });
    found.lines += u64::from(std::mem::replace(&mut found.last, line) != line);
}

impl<'a> Findings<'a> {
    pub fn new(on_request: &'a mut dyn FnMut(Action, &[u8])) -> Self {
        let (oddities, operations, lines_by_meaning) = Default::default();
        Self { on_request, line: 0, oddities, operations, lines_by_meaning }
    }

    pub fn remark(&mut self, oddity: Oddity) {
        count_line(&mut self.oddities, oddity, self.line);
    }

    /// What the line's operation means. `interpret` is asked once for each name.
    pub fn operation(&mut self, name: &[u8], interpret: fn(&[u8]) -> Meaning) -> Meaning {
        let meaning = self.operations.get(name).copied().unwrap_or_else(|| {
            let meaning = interpret(name);
            if self.operations.len() < MAX_NAMES {
                self.operations.insert(name.into(), meaning);
            }
            meaning
        });
        count_line(&mut self.lines_by_meaning, meaning, self.line);
        meaning
    }

    /// How many requests a line stands for, by its field of that.
    pub fn repeats(&mut self, field: &str) -> Result<u64, Oddity> {
        if field.is_empty() {
            self.remark(Oddity::NoCount);
            return Ok(1);
        }
        // pandas writes 2 as 2.0 in a column that has gaps.
        let digits = field.strip_suffix(".0").unwrap_or(field);
        digits.parse().ok().filter(|it| (1..=MAX_REPEATS).contains(it)).ok_or(Oddity::BadCount)
    }

    pub fn request(&mut self, meaning: Meaning, key: &[u8], repeats: u64) {
        if is_mangled(key) {
            self.remark(Oddity::MangledKey);
        }
        for _ in 0..repeats {
            meaning.actions().iter().for_each(|&action| (self.on_request)(action, key));
        }
    }

    pub fn into_report(self) -> Report {
        let mut report = Report::default();
        let mut known = Vec::new();
        for (&meaning, found) in &self.lines_by_meaning {
            let names = self.operations.iter().filter(|it| *it.1 == meaning);
            let names = list(names.map(|it| format!("\"{:.40}\"", String::from_utf8_lossy(it.0))));
            let (lines, first) = (plural(found.lines, "line", "lines"), found.first);
            let taken_for = match meaning {
                Meaning::Read => "gets",
                Meaning::Write => "writes",
                Meaning::Remove => "removals",
                Meaning::ReadAndRemove => "gets and removals",
                Meaning::Clear => "flushes",
                Meaning::Nothing => "no use of a value",
                Meaning::Unknown => {
                    report.warnings.push(format!(
                        "took {lines} of an unknown operation for gets, from line {first}: {names}"
                    ));
                    continue;
                }
                Meaning::LeftOut => {
                    report.warnings.push(format!(
                        "left out {lines} of a command that it cannot replay, from line {first}: {names}"
                    ));
                    continue;
                }
            };
            known.push(format!("{names} for {taken_for}"));
        }
        report.notes.extend((!known.is_empty()).then(|| format!("took {}", known.join("; "))));
        for (oddity, found) in self.oddities {
            let (lines, most) = (plural(found.lines, "line", "lines"), count(MAX_REPEATS));
            let text = match oddity {
                Oddity::Unreadable => format!("skipped {lines} that could not be read"),
                Oddity::NoKey => format!("skipped {lines} with no key"),
                Oddity::BadCount => format!(
                    "skipped {lines} with a count that is not plain digits, or is 0 or over {most}"
                ),
                Oddity::NoCount => format!("took the count for 1 in {lines} with none"),
                Oddity::OtherWidth => {
                    format!("may have misread {lines} with more or fewer columns than the rest")
                }
                Oddity::SpareWords => format!("took only the first key of a get in {lines}"),
                Oddity::MangledKey => {
                    format!("found a rounded number or a lost character in the key of {lines}")
                }
                Oddity::ManyLines => format!("followed a quote past the end of {lines}"),
                Oddity::AboveHeader => format!("skipped {lines} above the header"),
                Oddity::HeaderAgain => format!("skipped {lines} with the header again"),
            };
            // Sound files have these too.
            let is_usual =
                matches!(oddity, Oddity::ManyLines | Oddity::AboveHeader | Oddity::HeaderAgain);
            let all = if is_usual { &mut report.notes } else { &mut report.warnings };
            all.push(format!("{text}, from line {}", found.first));
        }
        report
    }
}

#[derive(Default)]
pub(super) struct Report {
    pub notes: Vec<String>,
    pub warnings: Vec<String>,
}

impl Report {
    pub fn print(&self) {
        self.notes.iter().for_each(note);
        self.warnings.iter().for_each(warn);
    }
}

pub(super) fn list(names: impl Iterator<Item = String>) -> String {
    let mut names: Vec<_> = names.collect();
    if names.len() > MAX_LISTED {
        names.splice(MAX_LISTED.., ["and more".into()]);
    }
    names.join(", ")
}

/// Different keys may have become one: a spreadsheet saves a long number as 1.23E+17, and a wrong
/// encoding leaves U+FFFD.
fn is_mangled(key: &[u8]) -> bool {
    let is_rounded = matches!(key, [b'1'..=b'9', b'.' | b',', .., b'E' | b'e', b'+', _, _])
        && key.iter().filter(|it| !it.is_ascii_digit()).count() == 3;
    is_rounded || !key.is_ascii() && key.windows(3).any(|it| it == "\u{fffd}".as_bytes())
}
