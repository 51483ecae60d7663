//! What is wrong with a file, and where.

use std::collections::BTreeSet;
use std::fmt;
use std::ops::Deref;
use std::sync::Arc;

use serde::{Serialize, Serializer};

/// A position in a file. Lines and columns count from 1, and line 0 means the whole file.
#[derive(Debug, Clone, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct SourceLocation {
    pub file: Arc<str>,
    pub line: u32,
    pub column: u32,
}

impl SourceLocation {
    pub fn problem(&self, cause: impl Into<String>, fix: impl Into<String>) -> Problem {
        Problem { location: self.clone(), cause: cause.into(), fix: fix.into() }
    }
}

impl fmt::Display for SourceLocation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.line {
            0 => write!(f, "{}", self.file),
            line => write!(f, "{}:{line}:{}", self.file, self.column),
        }
    }
}

impl Serialize for SourceLocation {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

/// A value that remembers where it was written. The location is not serialized.
#[derive(Debug, Clone)]
pub struct Located<T> {
    pub value: T,
    pub location: SourceLocation,
}

impl<T> Deref for Located<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.value
    }
}

impl<T: Serialize> Serialize for Located<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.value.serialize(serializer)
    }
}

/// One mistake in a file: where it is, what is wrong, and how to fix it.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct Problem {
    #[serde(rename = "place")]
    pub location: SourceLocation,
    pub cause: String,
    pub fix: String,
}

impl Problem {
    /// Formats the problem on one line, as warnings are printed.
    pub fn in_one_line(&self) -> String {
        self.joined("; ")
    }

    fn joined(&self, before_fix: &str) -> String {
        const MAX_CHARS: usize = 600;
        let parts = [&self.location.to_string(), &self.cause, &self.fix];
        let [location, cause, fix] = parts.map(|part| printable(part, MAX_CHARS));
        format!("{location}: {cause}{before_fix}{fix}")
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.joined("\n  fix: "))
    }
}

/// Escapes control characters and truncates, so that text from a file or a peer can neither control
/// the terminal nor flood it.
pub fn printable(text: &str, max_chars: usize) -> String {
    let mut shown = String::new();
    for letter in text.chars().take(max_chars) {
        match letter.is_control() {
            true => shown.extend(letter.escape_default()),
            false => shown.push(letter),
        }
    }
    shown + if text.chars().nth(max_chars).is_some() { "..." } else { "" }
}

/// Every problem that was found, in the order of the files. There is at least one.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Problems {
    list: Vec<Problem>,
    overflowed: bool,
}

impl Problems {
    /// Reading stops once there are more problems than this.
    pub const MAX: usize = 1000;

    /// Returns an error if `problems` is not empty.
    pub fn of(problems: impl IntoIterator<Item = Problem>) -> Result<(), Self> {
        let mut all = ProblemSet::default();
        problems.into_iter().for_each(|problem| all.push(problem));
        all.finish()
    }

    /// Combines both lists in order, without duplicates.
    #[must_use]
    pub fn merge(self, other: Self) -> Self {
        let mut all = ProblemSet::default();
        all.absorb(self);
        all.absorb(other);
        all.finish().expect_err("there is at least one problem")
    }
}

impl Deref for Problems {
    type Target = [Problem];

    fn deref(&self) -> &[Problem] {
        &self.list
    }
}

impl From<Problem> for Problems {
    fn from(problem: Problem) -> Self {
        Self { list: vec![problem], overflowed: false }
    }
}

impl fmt::Display for Problems {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut lines: Vec<_> = self.iter().map(Problem::to_string).collect();
        if self.overflowed {
            lines.push(format!("and more: reading stops after {} problems", Self::MAX));
        }
        f.write_str(&lines.join("\n"))
    }
}

impl std::error::Error for Problems {}

/// Collects problems while a file is read, without duplicates and up to [`Problems::MAX`].
#[derive(Default)]
pub struct ProblemSet {
    distinct: BTreeSet<Problem>,
    /// The number of problems that were pushed, duplicates included.
    pushed: usize,
    overflowed: bool,
}

impl ProblemSet {
    pub fn push(&mut self, problem: Problem) {
        self.pushed += 1;
        if self.overflowed {
            return;
        }
        self.overflowed = self.distinct.len() == Problems::MAX && !self.distinct.contains(&problem);
        if !self.overflowed {
            self.distinct.insert(problem);
        }
    }

    pub fn absorb(&mut self, problems: Problems) {
        problems.list.into_iter().for_each(|problem| self.push(problem));
        self.overflowed |= problems.overflowed;
    }

    pub fn pushed(&self) -> usize {
        self.pushed
    }

    /// Whether the limit has been passed, so that further problems are dropped.
    pub fn overflowed(&self) -> bool {
        self.overflowed
    }

    /// Returns an error if any problem was pushed.
    pub fn finish(self) -> Result<(), Problems> {
        let list = Vec::from_iter(self.distinct);
        if list.is_empty() { Ok(()) } else { Err(Problems { list, overflowed: self.overflowed }) }
    }
}
