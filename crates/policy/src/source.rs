//! A file's text.

use std::fs::File;
use std::io::Read;
use std::path::Path;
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

    /// Reads a file in UTF-8, or in UTF-16 with a byte order mark.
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

    /// Takes the bytes of a file in UTF-8, or in UTF-16 with a byte order mark.
    pub fn decode(name: &str, bytes: &[u8]) -> Result<Self, Problem> {
        check_size(name, bytes.len())?;
        let (text, _, is_malformed) = encoding_rs::UTF_8.decode(bytes);
        let source = Self::new(name, &text);
        if is_malformed {
            let place = source.place(source.text.find(char::REPLACEMENT_CHARACTER).unwrap_or(0));
            let cause = "this is neither UTF-8 nor UTF-16 with a byte order mark";
            return Err(place.problem(cause, "save the file as UTF-8"));
        }
        Ok(source)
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
        check_characters(&self.text, |offset| self.place(offset))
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

/// Refuses a control character. `place` says where an offset into `text` is.
pub(crate) fn check_characters(text: &str, place: impl Fn(usize) -> Place) -> Result<(), Problem> {
    let is_odd = |letter: char| letter.is_control() && !matches!(letter, '\t' | '\n' | '\r');
    let Some((at, odd)) = text.char_indices().find(|(_, letter)| is_odd(*letter)) else {
        return Ok(());
    };
    let hint = if odd == '\0' { ", as in UTF-16 without a byte order mark" } else { "" };
    let cause = format!("here is the control character U+{:04X}{hint}", u32::from(odd));
    Err(place(at).problem(cause, "save the file as UTF-8 text, or remove it"))
}
