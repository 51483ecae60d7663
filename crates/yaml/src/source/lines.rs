//! Reads a file line by line, in bounded memory.

use std::io::{self, BufRead, BufReader, Read};

use encoding_rs_io::DecodeReaderBytesBuilder;

use super::{Source, check_characters, malformed, normalize, unreadable};
use crate::{Problem, SourceLocation};

const MAX_LINE_BYTES: usize = 64 << 10;

pub struct Lines<'a> {
    reader: BufReader<Box<dyn Read + 'a>>,
    /// The location of the line that was read last.
    location: SourceLocation,
    /// Whether that line ended in CR, so that a following LF belongs to the same line ending.
    after_return: bool,
}

impl Source {
    /// Gives each line with its location. A line ends in LF, CR or both.
    pub fn lines(&self) -> Lines<'_> {
        let decoder = DecodeReaderBytesBuilder::new().utf8_passthru(true).build(self.reader());
        let location = SourceLocation { file: self.name.clone(), line: 0, column: 1 };
        Lines { reader: BufReader::new(Box::new(decoder)), location, after_return: false }
    }
}

impl Lines<'_> {
    /// Reads the next line, but stops early once it passes `MAX_LINE_BYTES`.
    fn read_line(&mut self) -> io::Result<Option<Vec<u8>>> {
        if self.after_return && self.reader.fill_buf()?.starts_with(b"\n") {
            self.reader.consume(1);
        }
        let mut line = Vec::new();
        while line.len() <= MAX_LINE_BYTES {
            let buffer = self.reader.fill_buf()?;
            if buffer.is_empty() {
                return Ok((!line.is_empty()).then_some(line));
            }
            let end = memchr::memchr2(b'\n', b'\r', buffer);
            line.extend_from_slice(&buffer[..end.unwrap_or(buffer.len())]);
            self.after_return = end.is_some_and(|end| buffer[end] == b'\r');
            let used = end.map_or(buffer.len(), |end| end + 1);
            self.reader.consume(used);
            if end.is_some() {
                break;
            }
        }
        Ok(Some(line))
    }

    fn decode(&self, line: Vec<u8>) -> Result<String, Problem> {
        if line.len() > MAX_LINE_BYTES {
            let cause = format!("this line is longer than {} KiB", MAX_LINE_BYTES >> 10);
            return Err(self.location.problem(cause, "check that it is the right file"));
        }
        let text = String::from_utf8(line).map_err(|_| malformed(&self.location))?;
        let column = |offset| text[..offset].chars().count() as u32 + 1;
        check_characters(&text, |offset| SourceLocation {
            column: column(offset),
            ..self.location.clone()
        })?;
        Ok(if text.is_ascii() { text } else { normalize(&text) })
    }
}

impl Iterator for Lines<'_> {
    type Item = Result<(SourceLocation, String), Problem>;

    fn next(&mut self) -> Option<Self::Item> {
        let line = self.read_line().map_err(|error| unreadable(&self.location.file, &error));
        self.location.line = self.location.line.saturating_add(1);
        Some(line.transpose()?.and_then(|line| Ok((self.location.clone(), self.decode(line)?))))
    }
}
