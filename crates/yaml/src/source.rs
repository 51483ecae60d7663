//! Loads and decodes the text of a file.

mod disk;
mod lines;
mod memo;

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::path::Path;
use std::sync::Arc;

use disk::LargeFile;
pub use disk::ReadAt;
use memo::Memo;
use sha2::{Digest, Sha256};

use crate::{Edit, Problem, SourceLocation};

/// The text of a file, and the name that errors call it by.
#[derive(Debug, Clone)]
pub struct Source {
    pub name: Arc<str>,
    pub text: Arc<str>,
    /// The open file, if it is too large to load into `text`. See [`open`](Self::open).
    pub large: Option<Arc<LargeFile>>,
    pub memo: Memo,
    pub edits: Vec<Edit>,
}

impl Source {
    /// The largest file that is held in memory. Only a trace may be larger.
    pub const MAX_BYTES: usize = 16 << 20;

    /// Sets the overrides that are applied when the text is parsed.
    pub fn with_edits(self, edits: &[Edit]) -> Self {
        Self { edits: edits.into(), ..self }
    }

    pub fn new(name: &str, text: &str) -> Self {
        let (name, text) = (name.into(), normalize(text).into());
        Self { name, text, large: None, memo: Memo::default(), edits: Vec::new() }
    }

    /// Reads a file in UTF-8, or in UTF-16 with a byte order mark.
    pub fn read(path: &Path) -> Result<Self, Problem> {
        Self::open(path)?.in_memory()
    }

    /// Refuses a file that has no [`text`](Self::text) because it is too large.
    pub fn in_memory(self) -> Result<Self, Problem> {
        self.check_size().map(|()| self)
    }

    /// Like [`read`](Self::read), for a file that may be a trace. One that is larger than
    /// [`MAX_BYTES`](Self::MAX_BYTES) stays on disk, and has only a [`reader`](Self::reader) and no
    /// [`text`](Self::text). Parsing it as anything but a trace refuses it.
    pub fn open(path: &Path) -> Result<Self, Problem> {
        let name = path.display().to_string();
        let open = || {
            let file = File::open(path)?;
            let metadata = file.metadata()?;
            if metadata.len() > Self::MAX_BYTES as u64 {
                let large = Some(LargeFile { file, metadata }.into());
                return Ok(Ok(Self { large, ..Self::new(&name, "") }));
            }
            let mut bytes = Vec::new();
            file.take(Self::MAX_BYTES as u64 + 1).read_to_end(&mut bytes)?;
            Ok(Self::decode(&name, &bytes))
        };
        open().map_err(|error| unreadable(&name, &error))?
    }

    /// Takes the bytes of a file in UTF-8, or in UTF-16 with a byte order mark.
    pub fn decode(name: &str, bytes: &[u8]) -> Result<Self, Problem> {
        if bytes.len() > Self::MAX_BYTES {
            return Err(too_large(name));
        }
        let (text, _, is_malformed) = encoding_rs::UTF_8.decode(bytes);
        let source = Self::new(name, &text);
        if is_malformed {
            let location =
                source.location(source.text.find(char::REPLACEMENT_CHARACTER).unwrap_or(0));
            return Err(malformed(&location));
        }
        Ok(source)
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn text(&self) -> &str {
        &self.text
    }

    /// Reads all of the file's bytes, from memory or from disk.
    pub fn reader(&self) -> Box<dyn Read + '_> {
        match &self.large {
            Some(file) => Box::new(file.reader()),
            None => Box::new(self.text.as_bytes()),
        }
    }

    /// Hashes the bytes that [`reader`](Self::reader) gives. The result is cached.
    pub fn sha256(&self) -> io::Result<[u8; 32]> {
        self.memo.get_or_try_insert((), || {
            let (mut reader, mut hash) = (BufReader::new(self.reader()), Sha256::new());
            while let block @ [_, ..] = reader.fill_buf()? {
                hash.update(block);
                let length = block.len();
                reader.consume(length);
            }
            Ok(hash.finalize().into())
        })
    }

    /// Gives the location that stands for the whole file.
    pub fn whole(&self) -> SourceLocation {
        whole_file(&self.name)
    }

    fn check_size(&self) -> Result<(), Problem> {
        let fits = self.large.is_none() && self.text.len() <= Self::MAX_BYTES;
        if fits { Ok(()) } else { Err(too_large(&self.name)) }
    }

    /// Refuses what is too large, or is not text.
    pub fn check(&self) -> Result<(), Problem> {
        self.check_size()?;
        check_characters(&self.text, |offset| self.location(offset))
    }

    fn location(&self, offset: usize) -> SourceLocation {
        let before = self.text[..offset].replace("\r\n", "\n");
        let lines = || before.split(['\n', '\r']);
        let column = lines().next_back().unwrap_or_default().chars().count() + 1;
        SourceLocation {
            file: self.name.clone(),
            line: lines().count() as u32,
            column: column as u32,
        }
    }
}

/// Normalizes the special spaces and invisible marks that come with text pasted from a web page or
/// a PDF.
pub fn normalize(text: &str) -> String {
    let normalize = |letter| match letter {
        '\u{a0}' | '\u{2000}'..='\u{200a}' | '\u{202f}' | '\u{205f}' | '\u{3000}' => Some(' '),
        '\u{ad}' | '\u{200b}' | '\u{200e}' | '\u{200f}' | '\u{2060}' | '\u{feff}' => None,
        letter => Some(letter),
    };
    text.chars().filter_map(normalize).collect()
}

fn whole_file(name: &str) -> SourceLocation {
    SourceLocation { file: name.into(), ..SourceLocation::default() }
}

fn too_large(name: &str) -> Problem {
    let cause = format!("it is larger than {} MiB", Source::MAX_BYTES >> 20);
    let fix = "check that it is the right file; only a trace may be larger, and not through a pipe";
    whole_file(name).problem(cause, fix)
}

fn unreadable(name: &str, error: &io::Error) -> Problem {
    whole_file(name)
        .problem(format!("cannot read it: {error}"), "check the path and its permissions")
}

fn malformed(location: &SourceLocation) -> Problem {
    location.problem(
        "this is neither UTF-8 nor UTF-16 with a byte order mark",
        "save the file as UTF-8",
    )
}

/// Refuses a control character. `location` says where an offset into `text` is.
fn check_characters(text: &str, location: impl Fn(usize) -> SourceLocation) -> Result<(), Problem> {
    let is_forbidden = |letter: char| letter.is_control() && !matches!(letter, '\t' | '\n' | '\r');
    let Some((at, odd)) = text.char_indices().find(|(_, letter)| is_forbidden(*letter)) else {
        return Ok(());
    };
    let hint = if odd == '\0' { ", as in UTF-16 without a byte order mark" } else { "" };
    let cause = format!("here is the control character U+{:04X}{hint}", u32::from(odd));
    Err(location(at).problem(cause, "save the file as UTF-8 text, or remove it"))
}
