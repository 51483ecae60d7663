//! A file's text.

use std::borrow::Cow;
use std::fs::File;
use std::io::Read;
use std::path::Path;
use std::str::Utf8Error;
use std::sync::Arc;

use crate::{Edit, Place, Problem};

/// The text of a file, and the name that errors call it by.
#[derive(Debug, Clone)]
pub struct Source {
    pub(crate) name: Arc<str>,
    pub(crate) text: String,
    pub(crate) edits: Vec<Edit>,
}

impl Source {
    /// The largest file that is read.
    pub const MAX_BYTES: usize = 16 << 20;

    /// The same text, to be read with these values in place of its own.
    pub fn with_edits(self, edits: &[Edit]) -> Self {
        Self { edits: edits.into(), ..self }
    }

    pub fn new(name: &str, text: &str) -> Self {
        Self { name: name.into(), text: plain(text), edits: Vec::new() }
    }

    /// Reads a file in UTF-8 or UTF-16.
    pub fn read(path: &Path) -> Result<Self, Problem> {
        let name = path.display().to_string();
        let mut bytes = Vec::new();
        File::open(path)
            .and_then(|file| file.take(Self::MAX_BYTES as u64 + 1).read_to_end(&mut bytes))
            .map_err(|error| {
                let cause = format!("cannot read it: {error}");
                whole_file(&name).problem(cause, "check the path and its permissions")
            })?;
        Self::decode(&name, &bytes)
    }

    /// Takes the bytes of a file in UTF-8 or UTF-16.
    pub fn decode(name: &str, bytes: &[u8]) -> Result<Self, Problem> {
        check_size(name, bytes.len())?;
        decode(bytes).map(|text| Self::new(name, &text)).map_err(|start| {
            let start = Self::new(name, &start);
            let place = start.place(start.text.len());
            place.problem("this is neither UTF-8 nor UTF-16", "save the file as UTF-8")
        })
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn text(&self) -> &str {
        &self.text
    }

    /// Refuses what is too large, or is not text.
    pub(crate) fn check(&self) -> Result<(), Problem> {
        check_size(&self.name, self.text.len())?;
        let is_odd = |letter: char| letter.is_control() && !matches!(letter, '\t' | '\n' | '\r');
        self.text.char_indices().find(|(_, letter)| is_odd(*letter)).map_or(Ok(()), |(at, odd)| {
            let cause = format!("here is the control character U+{:04X}", u32::from(odd));
            Err(self.place(at).problem(cause, "remove it, or save the file as UTF-8 text"))
        })
    }

    fn place(&self, offset: usize) -> Place {
        let before = self.text[..offset].replace("\r\n", "\n");
        let lines = || before.split(['\n', '\r']);
        let column = lines().next_back().unwrap_or_default().chars().count() + 1;
        Place { file: self.name.clone(), line: lines().count() as u32, column: column as u32 }
    }
}

/// Text pasted from a page or a PDF carries spaces and marks that look like nothing special.
pub(crate) fn plain(text: &str) -> String {
    let plain = |letter| match letter {
        '\u{a0}' | '\u{2000}'..='\u{200a}' | '\u{202f}' | '\u{205f}' | '\u{3000}' => Some(' '),
        '\u{ad}' | '\u{200b}' | '\u{200e}' | '\u{200f}' | '\u{2060}' | '\u{feff}' => None,
        letter => Some(letter),
    };
    text.chars().filter_map(plain).collect()
}

fn whole_file(name: &str) -> Place {
    Place { file: name.into(), ..Place::default() }
}

fn check_size(name: &str, bytes: usize) -> Result<(), Problem> {
    if bytes <= Source::MAX_BYTES {
        return Ok(());
    }
    let cause = format!("it is larger than {} MiB", Source::MAX_BYTES >> 20);
    Err(whole_file(name).problem(cause, "check that it is the right file"))
}

/// The text, or as an error the part of it before the first byte that is not text.
fn decode(bytes: &[u8]) -> Result<Cow<'_, str>, Cow<'_, str>> {
    // YAML 1.2, section 5.2: without a byte order mark, the first character is ASCII.
    let unit = match bytes {
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => u16::from_be_bytes,
        _ => {
            let start = |error: Utf8Error| String::from_utf8_lossy(&bytes[..error.valid_up_to()]);
            return str::from_utf8(bytes).map(Cow::from).map_err(start);
        }
    };
    let (pairs, odd_byte) = bytes.as_chunks();
    let mut text = String::new();
    for letter in char::decode_utf16(pairs.iter().copied().map(unit)) {
        let Ok(letter) = letter else { return Err(text.into()) };
        text.push(letter);
    }
    if odd_byte.is_empty() { Ok(text.into()) } else { Err(text.into()) }
}
