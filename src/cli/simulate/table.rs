//! CSV and its like: a row for each request, perhaps under a header and some lines of title.

use std::cmp::Reverse;
use std::collections::HashSet;

use anyhow::{Result, bail};
use csv_core::{ReadFieldResult, ReaderBuilder};

use super::findings::{Findings, Oddity};
use super::request::{
    Meaning, describe_places, find_action_name, find_count_name, find_key_name,
    is_surely_an_operation, names_no_key,
};

const SEPARATORS: [(u8, &str); 5] =
    [(b',', "commas"), (b'\t', "tabs"), (b';', "semicolons"), (b'|', "bars"), (b' ', "spaces")];
/// The header is among this many first lines.
const MAX_TITLE_LINES: usize = 10;
/// A quote that is never closed must not swallow the rest of the file.
pub(super) const MAX_LINES_IN_ROW: usize = 100;
/// Fewer rows than this say too little about their columns to guess from.
const FEWEST_TO_GUESS: usize = 20;

pub(super) type Row = Vec<String>;

pub(super) struct Table {
    splitter: Splitter,
    header: Option<Row>,
    /// The lines above the header.
    pub title_lines: usize,
    pub header_lines: usize,
    width: usize,
    key: usize,
    action: Option<usize>,
    count: Option<usize>,
}

/// A sample, split at one separator.
struct Layout {
    splitter: Splitter,
    header: Option<Row>,
    title_lines: usize,
    header_lines: usize,
    rows: Vec<Row>,
    width: usize,
}

impl Table {
    /// `wanted` is a column's name, or its number from 1. Unless it is given or `is_certain`, lines
    /// with no sign of a table give `None`, since a key may have commas in it.
    pub fn find(
        sample: &[Vec<u8>],
        wanted: Option<&str>,
        is_certain: bool,
    ) -> Result<Option<Self>> {
        let mut layouts: Vec<_> =
            SEPARATORS.iter().filter_map(|it| Layout::of(sample, *it)).collect();
        // One column fits any separator, so it counts last. With no header the widest is likeliest,
        // since a time or a browser's name can have a comma or a semicolon in it.
        layouts.sort_by_key(|it| {
            (
                it.width == 1,
                it.header.is_none(),
                Reverse(if it.header.is_none() { it.width } else { 0 }),
            )
        });
        let is_wanted = wanted.is_some() || is_certain;
        let Some(layout) = layouts.into_iter().find(|it| is_wanted || it.looks_like_a_table())
        else {
            return Ok(None);
        };
        let names = || layout.header.iter().flatten().map(String::as_str);
        let key = match wanted {
            Some(wanted) => {
                names().position(|name| name.eq_ignore_ascii_case(wanted)).or_else(|| {
                    wanted
                        .parse::<usize>()
                        .ok()?
                        .checked_sub(1)
                        .filter(|&index| index < layout.width)
                })
            }
            None => find_key_name(names())
                .or_else(|| layout.request_line())
                .or_else(|| layout.guess_key()),
        };
        let Some(key) = key else {
            let row = layout.header.as_ref().or(layout.rows.first()).into_iter().flatten();
            let columns: Vec<_> =
                (1..).zip(row).take(20).map(|(at, it)| format!("{at} {it:.40}")).collect();
            let problem = wanted
                .map_or("which column is the key?".into(), |it| format!("it has no column {it}."));
            bail!(
                "{problem} Give --key a number or a name from these: {}. For whole lines, give --format plain",
                columns.join(" | ")
            );
        };
        let action = find_action_name(names()).or_else(|| layout.guess_action());
        let [action, count] =
            [action, find_count_name(names())].map(|it| it.filter(|&it| it != key));
        let Layout { splitter, header, title_lines, header_lines, width, .. } = layout;
        Ok(Some(Self { splitter, header, title_lines, header_lines, width, key, action, count }))
    }

    fn used(&self) -> impl Iterator<Item = usize> {
        [self.key].into_iter().chain(self.action).chain(self.count)
    }

    /// Also gives the columns that play no part.
    pub fn describe(&self) -> (String, Vec<String>) {
        let column = |index: usize| match &self.header {
            Some(names) => format!("column {} ({:?})", index + 1, names[index]),
            None => format!("column {}", index + 1),
        };
        let unused = (0..self.width).filter(|&index| self.used().all(|it| it != index));
        let places =
            describe_places(column(self.key), [self.action, self.count].map(|it| it.map(column)));
        (
            format!("columns between {}, {places}", self.splitter.separator.1),
            unused.map(column).collect(),
        )
    }

    /// `None` if a quoted field goes on in the next line.
    pub fn split(&mut self, line: &[u8]) -> Option<Row> {
        self.splitter.split(line)
    }

    /// A note may have several lines. If a key seems to, a stray quote has joined two rows.
    pub fn may_span_lines(&self, row: &Row) -> bool {
        row.len() == self.width && self.used().all(|index| !row[index].contains('\n'))
    }

    /// As where files of different layouts were joined.
    pub fn is_another_header(&self, row: &Row) -> bool {
        self.header.as_ref().is_some_and(|header| {
            let is_name = |field: &&String| header.iter().any(|it| it.eq_ignore_ascii_case(field));
            row.iter().any(|field| field.eq_ignore_ascii_case(&header[self.key]))
                && row.iter().filter(|it| !it.is_empty()).filter(is_name).count() > 1
                && !self.is_header(row)
        })
    }

    fn is_header(&self, row: &Row) -> bool {
        self.header.as_ref().is_some_and(|header| {
            header.len() == row.len()
                && header.iter().zip(row).all(|(a, b)| a.eq_ignore_ascii_case(b))
        })
    }

    pub fn read(&self, row: &Row, findings: &mut Findings) -> Result<(), Oddity> {
        // Spreadsheets save empty rows, and files get joined with their headers.
        if row.iter().all(String::is_empty) {
            return Ok(());
        } else if self.is_header(row) {
            return Err(Oddity::HeaderAgain);
        }
        let field = |index: usize| row.get(index).map_or("", String::as_str);
        if field(self.key).is_empty() {
            return Err(Oddity::NoKey);
        }
        let repeats = self.count.map_or(Ok(1), |index| findings.repeats(field(index)))?;
        if row.len() < self.width || row[self.width..].iter().any(|it| !it.is_empty()) {
            findings.remark(Oddity::OtherWidth);
        }
        let meaning = (self.action).map_or(Meaning::Read, |index| {
            findings.operation(field(index).as_bytes(), Meaning::of)
        });
        findings.request(meaning, field(self.key).as_bytes(), repeats);
        Ok(())
    }
}

impl Layout {
    /// `None` unless most lines have the same number of fields.
    fn of(sample: &[Vec<u8>], separator: (u8, &'static str)) -> Option<Self> {
        let mut splitter = Splitter::new(separator);
        let (mut rows, mut ends, mut line) = (Vec::<Row>::new(), Vec::new(), Vec::new());
        for (index, part) in sample.iter().enumerate() {
            line.extend(part);
            match splitter.split(&line) {
                None if index - ends.last().unwrap_or(&0) < MAX_LINES_IN_ROW => line.push(b'\n'),
                row => {
                    rows.push(row.unwrap_or_default());
                    ends.push(index + 1);
                    line.clear();
                }
            }
        }
        let mut widths: Vec<_> = rows.iter().map(Vec::len).collect();
        widths.sort_unstable();
        let width = *widths.get(widths.len() / 2)?;
        if width == 0 || 2 * widths.iter().filter(|&&it| it == width).count() <= widths.len() {
            return None;
        }
        let is_header = |(index, row): &(usize, &Row)| {
            if row.len() != width {
                return false;
            }
            let below = || rows[index + 1..].iter().filter(|it| it.len() == width && it != row);
            let names_a_number = |column: usize| {
                let mut below =
                    below().map(|it| &it[column]).filter(|it| !it.is_empty()).peekable();
                below.peek().is_some() && below.all(|it| is_number_or_time(it))
            };
            let is_named = find_key_name(row.iter().map(String::as_str)).is_some_and(|key| {
                // A lone "url" or "k" is more likely the first of a list of keys.
                (width > 1 || row[key].to_ascii_lowercase().contains("key"))
                    && below().all(|it| it[key] != row[key])
            });
            let has_names = row.iter().filter(|it| !it.is_empty()).count() >= width.min(2);
            has_names
                && !row.iter().any(|field| is_number_or_time(field))
                && (is_named || width > 1 && (0..width).any(names_a_number))
        };
        let first = || rows.iter().enumerate().take(if width > 1 { MAX_TITLE_LINES } else { 1 });
        let known_names = |row: &Row| {
            let names = || row.iter().map(String::as_str);
            let found =
                [find_key_name(names()), find_action_name(names()), find_count_name(names())];
            found.iter().flatten().count()
        };
        // A title or a damaged row may pass for a header too. Of two alike, the title comes first.
        let found = first().filter(is_header).max_by_key(|(_, row)| known_names(row));
        // Short files that were joined have it more than once.
        let found = found.and_then(|(_, header)| rows.iter().position(|row| row == header));
        let title_lines = found.and_then(|index| index.checked_sub(1)).map_or(0, |it| ends[it]);
        let header_lines = found.map_or(0, |index| ends[index] - title_lines);
        let header = found.and_then(|index| rows.drain(..=index).next_back());
        rows.retain(|row| row.len() == width && !row.iter().all(String::is_empty));
        Some(Self { splitter, header, title_lines, header_lines, rows, width })
    }

    fn column(&self, index: usize) -> impl Iterator<Item = &str> {
        self.rows.iter().map(move |row| &row[index][..])
    }

    fn looks_like_a_table(&self) -> bool {
        self.header.is_some()
            || self.width > 1
                && self.rows.len() >= FEWEST_TO_GUESS
                && ((0..self.width).any(|it| self.is_clock(it))
                    || self.guess_action().is_some()
                    || self.request_line().is_some())
    }

    /// The column that has `GET /path HTTP/1.1`, in a web server's log.
    fn request_line(&self) -> Option<usize> {
        let lines = |index| self.column(index).filter(|it| it.contains(" HTTP/")).count();
        (0..self.width).find(|&index| 2 * lines(index) > self.rows.len())
    }

    /// Whether the column counts up, as times and line numbers do.
    fn is_clock(&self, index: usize) -> bool {
        let values: Vec<_> = self.column(index).map(|it| (it.parse::<f64>().ok(), it)).collect();
        let falls = values.windows(2).filter(|pair| pair[1] < pair[0]).count();
        // Threads log a little out of turn.
        self.column(index).all(is_number_or_time)
            && values.first() < values.last()
            && falls <= values.len() / 10
    }

    /// A column that mostly has operations. One with writes comes before one of hits and misses.
    fn guess_action(&self) -> Option<usize> {
        let known =
            |index| self.column(index).map(str::as_bytes).filter(|it| is_surely_an_operation(it));
        (0..self.width)
            .filter(|&it| self.width > 1 && 2 * known(it).count() > self.rows.len())
            .min_by_key(|&it| known(it).all(|name| Meaning::of(name) == Meaning::Read))
    }

    /// The one column that could be it, if there is just one.
    fn guess_key(&self) -> Option<usize> {
        let distinct = |index| self.column(index).collect::<HashSet<_>>().len();
        let action = self.guess_action();
        let count = find_count_name(self.header.iter().flatten().map(String::as_str));
        let varies = |&index: &usize| {
            let is_other = self.header.as_ref().is_some_and(|names| names_no_key(&names[index]));
            !is_other
                && !self.is_clock(index)
                && ![action, count].contains(&Some(index))
                && distinct(index) > 1
        };
        let varying: Vec<_> = (0..self.width).filter(|it| self.width == 1 || varies(it)).collect();
        let is_text = |&index: &usize| !self.column(index).all(is_number_or_time);
        // A few values, such as "hit" and "miss", are no keys.
        let texts: Vec<_> =
            varying.iter().copied().filter(|it| is_text(it) && distinct(*it) > 8).collect();
        match (&varying[..], &texts[..]) {
            ([only], _) | (_, [only]) => Some(*only),
            _ => None,
        }
    }
}

fn is_number_or_time(field: &str) -> bool {
    let field = field.trim_matches(['[', ']', '-', '+']);
    field.starts_with(|first: char| first.is_ascii_digit())
        && field.chars().all(|it| it.is_ascii_digit() || ".,:-+/ TZ".contains(it))
}

struct Splitter {
    separator: (u8, &'static str),
    reader: Box<csv_core::Reader>,
    field: Vec<u8>,
}

impl Splitter {
    fn new(separator: (u8, &'static str)) -> Self {
        let reader = ReaderBuilder::new().delimiter(separator.0).build().into();
        Self { separator, reader, field: Vec::new() }
    }

    /// `None` if the line ends within quotes.
    fn split(&mut self, line: &[u8]) -> Option<Row> {
        let line = [line, b"\n"].concat();
        let (mut rest, mut row) = (&line[..], Vec::new());
        self.reader.reset();
        self.field.resize(line.len(), 0);
        loop {
            let (result, read, len) = self.reader.read_field(rest, &mut self.field);
            let ReadFieldResult::Field { record_end } = result else { return None };
            rest = &rest[read..];
            // Escaped, so that keys in any encoding stay apart.
            let field = self.field[..len].trim_ascii();
            let field =
                str::from_utf8(field).map_or_else(|_| field.escape_ascii().to_string(), Into::into);
            if !(field.is_empty() && self.separator.0 == b' ') {
                row.push(field);
            }
            if record_end {
                return Some(row);
            }
        }
    }
}
