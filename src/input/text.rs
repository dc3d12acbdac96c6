//! Lines from a file as people save them: compressed or not; UTF-8 or UTF-16, with or without a
//! byte-order mark; any line ends.

use std::io::{self, BufRead, BufReader, Read};

use encoding_rs::{UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;

use super::formats::{Wanted, invalid, unpack};

const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();
/// Room for the largest value with every byte escaped in JSON.
const MAX_LINE_LEN: usize = 400 << 20;

pub struct Lines<'a> {
    source: BufReader<Box<dyn Read + 'a>>,
    line: Vec<u8>,
    number: u64,
    after_carriage_return: bool,
}

impl<'a> Lines<'a> {
    pub fn new(source: impl Read + Send + 'a) -> io::Result<Self> {
        let (start, source) = unpack(source, Wanted::Text)?;
        let mut source: Box<dyn Read + 'a> = source;
        let utf16 = match start[..] {
            [0xff, 0xfe, 0, 0, ..]
            | [0, 0, 0xfe, 0xff, ..]
            | [_, 0, 0, 0, ..]
            | [0, 0, 0, _, ..] => {
                return Err(invalid("it is UTF-32 or not text; save it as UTF-8"));
            }
            [0xff, 0xfe, ..] | [_, 0, ..] => Some(UTF_16LE),
            [0xfe, 0xff, ..] | [0, _, ..] => Some(UTF_16BE),
            _ => None,
        };
        if utf16.is_some() {
            source = Box::new(DecodeReaderBytesBuilder::new().encoding(utf16).build(source));
        }
        let source = BufReader::with_capacity(64 << 10, source);
        Ok(Self { source, line: Vec::new(), number: 0, after_carriage_return: false })
    }

    /// The next line that is not blank, with its number and without the space around it.
    pub fn next(&mut self) -> io::Result<Option<(u64, &[u8])>> {
        Ok(self.next_with_space()?.map(|(number, line)| (number, line.trim_ascii())))
    }

    /// As [`Self::next`], but untrimmed, since a tab at either end may mark an empty column.
    pub fn next_with_space(&mut self) -> io::Result<Option<(u64, &[u8])>> {
        while self.read_line()? {
            // Any line can begin with a mark, since files get concatenated.
            while self.line.starts_with(BYTE_ORDER_MARK) {
                self.line.drain(..BYTE_ORDER_MARK.len());
            }
            // DOS tools end a file with Ctrl-Z.
            if !matches!(self.line.trim_ascii(), [] | [0x1a]) {
                return Ok(Some((self.number, &self.line)));
            }
        }
        Ok(None)
    }

    fn read_line(&mut self) -> io::Result<bool> {
        self.line.clear();
        self.number += 1;
        loop {
            let buffer = self.source.fill_buf()?;
            if buffer.is_empty() {
                return Ok(!self.line.is_empty());
            }
            if std::mem::take(&mut self.after_carriage_return) && buffer[0] == b'\n' {
                self.source.consume(1);
                continue;
            }
            let end = buffer.iter().position(|byte| matches!(byte, b'\n' | b'\r' | 0));
            let text = &buffer[..end.unwrap_or(buffer.len())];
            self.line.extend_from_slice(text);
            let (len, terminator) = (text.len(), end.map(|end| buffer[end]));
            if terminator == Some(0) || self.line.len() > MAX_LINE_LEN {
                let number = self.number;
                return Err(invalid(format!(
                    "line {number} is not text: it has a NUL byte or no end"
                )));
            }
            self.source.consume(len + usize::from(terminator.is_some()));
            if terminator.is_some() {
                self.after_carriage_return = terminator == Some(b'\r');
                return Ok(true);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    fn lines(bytes: &[u8]) -> io::Result<Vec<(u64, String)>> {
        let mut lines = Lines::new(bytes)?;
        let mut all = Vec::new();
        while let Some((number, line)) = lines.next()? {
            all.push((number, String::from_utf8(line.to_vec()).unwrap()));
        }
        Ok(all)
    }

    #[test]
    fn every_encoding_and_line_end_gives_the_same_lines() {
        for mark in ["", "\u{feff}"] {
            for end in ["\n", "\r\n", "\r"] {
                let text = format!("{mark}a{end}{end} \t{end} é😀 {end}z");
                let little: Vec<_> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
                let big: Vec<_> = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
                for bytes in [text.as_bytes(), &little, &big] {
                    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), Default::default());
                    gzip.write_all(bytes).unwrap();
                    for file in [bytes, &gzip.finish().unwrap()] {
                        let expected = [(1, "a".into()), (4, "é😀".into()), (5, "z".into())];
                        assert_eq!(lines(file).unwrap(), expected, "{file:?}");
                    }
                }
            }
        }
    }

    #[test]
    fn what_is_not_text_is_refused_by_name() {
        let error = |bytes| lines(bytes).unwrap_err().to_string();
        assert!(error(b"\xff\xfe\0\0a\0\0\0").contains("UTF-32"));
        assert!(error(b"one\ntwo\0").contains("line 2"));
    }
}
