//! What is wrong with a file, and where.

use std::fmt;
use std::ops::Deref;
use std::sync::Arc;

use serde::{Serialize, Serializer};

/// A position in a file. Lines and columns count from 1, and line 0 means the whole file.
#[derive(Debug, Clone, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Place {
    pub file: Arc<str>,
    pub line: u32,
    pub column: u32,
}

impl Place {
    pub fn problem(&self, cause: impl Into<String>, fix: impl Into<String>) -> Problem {
        Problem { place: self.clone(), cause: cause.into(), fix: fix.into() }
    }
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.line {
            0 => write!(f, "{}", self.file),
            line => write!(f, "{}:{line}:{}", self.file, self.column),
        }
    }
}

/// A value that remembers where it was written. The place is not serialized.
#[derive(Debug, Clone)]
pub struct Placed<T> {
    pub value: T,
    pub place: Place,
}

impl<T> Deref for Placed<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.value
    }
}

impl<T: Serialize> Serialize for Placed<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.value.serialize(serializer)
    }
}

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Problem {
    pub place: Place,
    pub cause: String,
    pub fix: String,
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { place, cause, fix } = self;
        write!(
            f,
            "{}: {}\n  fix: {}",
            printable(&place.to_string()),
            printable(cause),
            printable(fix)
        )
    }
}

/// Keeps text that was quoted from a file from driving the terminal, or flooding it.
fn printable(text: &str) -> String {
    const MAX_LETTERS: usize = 600;
    let mut shown = String::new();
    for letter in text.chars().take(MAX_LETTERS) {
        match letter.is_control() {
            true => shown.extend(letter.escape_default()),
            false => shown.push(letter),
        }
    }
    shown + if text.chars().nth(MAX_LETTERS).is_some() { "..." } else { "" }
}

/// Every problem that was found, in the order of the files. There is at least one.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Problems(Vec<Problem>);

impl Problems {
    /// The problems of both, in order, and each only once.
    #[must_use]
    pub fn merge(mut self, other: Self) -> Self {
        self.0.extend(other.0);
        Self::ordered(self.0)
    }

    /// An error if there is any problem.
    pub(crate) fn check(found: Vec<Problem>) -> Result<(), Self> {
        if found.is_empty() { Ok(()) } else { Err(Self::ordered(found)) }
    }

    fn ordered(mut found: Vec<Problem>) -> Self {
        found.sort();
        found.dedup();
        Self(found)
    }
}

impl Deref for Problems {
    type Target = [Problem];

    fn deref(&self) -> &[Problem] {
        &self.0
    }
}

impl From<Problem> for Problems {
    fn from(problem: Problem) -> Self {
        Self(vec![problem])
    }
}

impl fmt::Display for Problems {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const MAX_SHOWN: usize = 20;
        let mut lines: Vec<_> = self.iter().take(MAX_SHOWN).map(Problem::to_string).collect();
        if self.len() > MAX_SHOWN {
            lines.push(format!("and {} more", self.len() - MAX_SHOWN));
        }
        f.write_str(&lines.join("\n"))
    }
}

impl std::error::Error for Problems {}

/// A fix for an unknown `name`: the nearest of `known`, or a list of them.
pub(crate) fn suggest<'a>(name: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    const MAX_LISTED: usize = 14;
    let known: Vec<&str> = known.into_iter().collect();
    let name: String = name.to_lowercase().chars().take(80).collect();
    let distance = |other: &str| strsim::osa_distance(&name, &other.to_lowercase());
    let nearest = known.iter().map(|other| (distance(other), other)).min_by_key(|(d, _)| *d);
    match nearest {
        Some((distance, nearest)) if distance <= name.len() / 3 => {
            format!("did you mean `{nearest}`?")
        }
        Some(_) => {
            let listed: Vec<_> =
                known.iter().take(MAX_LISTED).map(|name| format!("`{name}`")).collect();
            let more = if known.len() > MAX_LISTED { ", ..." } else { "" };
            format!("use one of {}{more}", listed.join(", "))
        }
        None => "define it first, or remove this".into(),
    }
}
