//! A file's text.

use std::fs::File;
use std::io::Read;
use std::path::Path;
use std::sync::Arc;

use crate::{Place, Problem};

/// The text of a file, and the name that errors call it by.
#[derive(Debug, Clone)]
pub struct Source {
    pub(crate) name: Arc<str>,
    pub(crate) text: String,
}

impl Source {
    /// The largest file that is read.
    pub const MAX_BYTES: usize = 16 << 20;

    pub fn new(name: &str, text: &str) -> Self {
        // Text pasted from a page or a PDF carries spaces and marks that look like nothing special.
        let text = text
            .replace(['\u{a0}', '\u{2007}', '\u{2009}', '\u{202f}'], " ")
            .replace(['\u{feff}', '\u{200b}'], "");
        Self { name: name.into(), text }
    }

    /// Reads a file in UTF-8, or in UTF-16 with a byte order mark.
    pub fn read(path: &Path) -> Result<Self, Problem> {
        let name = path.display().to_string();
        let whole_file = Place { file: name.as_str().into(), ..Place::default() };
        let mut bytes = Vec::new();
        File::open(path)
            .and_then(|file| file.take(Self::MAX_BYTES as u64 + 1).read_to_end(&mut bytes))
            .map_err(|error| {
                whole_file.problem(
                    format!("cannot read it: {error}"),
                    "check the path and its permissions",
                )
            })?;
        if bytes.len() > Self::MAX_BYTES {
            return Err(
                whole_file.problem("it is larger than 16 MiB", "check that it is the right file")
            );
        }
        let text = decode(&bytes).map_err(|line| {
            Place { line, column: 1, ..whole_file }
                .problem("this line is neither UTF-8 nor UTF-16", "save the file as UTF-8")
        })?;
        Ok(Self::new(&name, &text))
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn text(&self) -> &str {
        &self.text
    }
}

/// The text, or the line at which it stops being text.
fn decode(bytes: &[u8]) -> Result<String, u32> {
    let last_line = |text: &[u8]| text.iter().filter(|&&byte| byte == b'\n').count() as u32 + 1;
    let unit = match bytes {
        [0xff, 0xfe, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] => u16::from_be_bytes,
        _ => {
            let text =
                str::from_utf8(bytes).map_err(|error| last_line(&bytes[..error.valid_up_to()]))?;
            return Ok(text.to_owned());
        }
    };
    let (pairs, odd_byte) = bytes.as_chunks();
    let mut text = String::new();
    for letter in char::decode_utf16(pairs.iter().copied().map(unit)) {
        text.push(letter.map_err(|_| last_line(text.as_bytes()))?);
    }
    if odd_byte.is_empty() { Ok(text) } else { Err(last_line(text.as_bytes())) }
}
