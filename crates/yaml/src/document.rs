//! Reads typed values out of a file.
//!
//! A reader that meets a problem records it and returns `None`, and its caller goes on. One pass
//! therefore reports every problem.

mod edit;
mod fields;
mod parts;
mod syntax;
mod tree;

use std::cell::RefCell;
use std::collections::HashMap;
use std::fmt::Display;
use std::ops::RangeInclusive;
use std::str::FromStr;

pub use edit::Edit;
use edit::ForwardedEdit;
pub use fields::Fields;
use quench_units::ParseError;
use tree::{Node, Value};

use crate::suggest::suggest;
use crate::{Located, Problem, ProblemSet, Problems, Source, SourceLocation};

const MAX_NAME_CHARS: usize = 64;

/// Parses `source` and hands its root to `reader`.
pub fn read<T>(source: &Source, reader: impl FnOnce(Item<'_>) -> Option<T>) -> Result<T, Problems> {
    let mut root = Node::parse(source)?;
    let forwarded =
        source.edits.iter().filter_map(|edit| edit.apply(&mut root, source).transpose());
    let forwarded = RefCell::new(forwarded.collect::<Result<_, _>>()?);
    let document = Document { source, root: &root, forwarded, problems: RefCell::default() };
    let value = reader(Item { key: "", node: &root, view: View::Whole, document: &document });
    document.problems.into_inner().finish()?;
    if let Some(ForwardedEdit { from: (line, column), edit }) =
        document.forwarded.into_inner().pop()
    {
        let cause = format!("this is a single value, with no `{}` to set", edit.key());
        let location = SourceLocation { file: source.name.clone(), line, column };
        return Err(location.problem(cause, "write it as a mapping, or correct the key").into());
    }
    Ok(value.expect("a reader that fails records a problem"))
}

struct Document<'a> {
    source: &'a Source,
    root: &'a Node<'a>,
    /// The edits that reach into another file, and that no reader has taken yet.
    forwarded: RefCell<Vec<ForwardedEdit>>,
    problems: RefCell<ProblemSet>,
}

/// One value of a document. A reader calls a method such as [`parse`](Self::parse) or
/// [`fields`](Self::fields), which gives the typed value or records a problem at this location.
#[derive(Clone, Copy)]
pub struct Item<'a> {
    /// The closest enclosing key, by which error messages name the value.
    key: &'a str,
    node: &'a Node<'a>,
    view: View<'a>,
    document: &'a Document<'a>,
}

/// The part of its node that an item stands for.
#[derive(Clone, Copy)]
enum View<'a> {
    Whole,
    /// A part of a scalar.
    Text(&'a str),
    /// The keys of a mapping that start with this name and a dot, such as `ecn.k` and `ecn.at`.
    Section(&'a str),
}

impl<'a> Item<'a> {
    pub fn key(self) -> &'a str {
        self.key
    }

    pub fn location(self) -> SourceLocation {
        let first_key = matches!(self.view, View::Section(_)).then(|| self.pairs().next());
        first_key.flatten().map_or(self.node, |(key, _)| key.node).location(self.document.source)
    }

    /// Takes the edits for the file that this item names by its path.
    pub fn take_edits(self) -> Vec<Edit> {
        let mut all = self.document.forwarded.borrow_mut();
        all.extract_if(.., |one| one.from == self.node.position()).map(|one| one.edit).collect()
    }

    pub fn located<T>(self, value: T) -> Located<T> {
        Located { value, location: self.location() }
    }

    pub fn record(self, problem: Problem) {
        self.document.problems.borrow_mut().push(problem);
    }

    pub fn record_all(self, problems: Problems) {
        self.document.problems.borrow_mut().absorb(problems);
    }

    /// Calls `read`, and gives its result and whether it recorded no problem.
    pub fn checked<T>(self, read: impl FnOnce() -> T) -> (T, bool) {
        let count = || self.document.problems.borrow().pushed();
        let before = count();
        (read(), count() == before)
    }

    /// Whether there are so many problems that the rest of the file is not read.
    pub fn overflowed(self) -> bool {
        self.document.problems.borrow().overflowed()
    }

    /// Records a problem at this item.
    pub fn report(self, cause: impl Into<String>, fix: impl Into<String>) {
        self.record(self.location().problem(cause, fix));
    }

    /// Records a problem at this item, and returns `None` for the reader to pass on.
    pub fn refuse<T>(self, cause: impl Into<String>, fix: impl Into<String>) -> Option<T> {
        self.report(cause, fix);
        None
    }

    /// Gives the text if this is a scalar. Unlike [`text`](Self::text), it never records a problem.
    pub fn as_text(self) -> Option<&'a str> {
        if let View::Text(part) = self.view { Some(part) } else { self.node.text() }
    }

    pub fn text(self) -> Option<&'a str> {
        self.as_text().or_else(|| match self.node.value {
            Value::Null => {
                self.refuse(format!("`{}` has no value", self.key), "give it one, or remove it")
            }
            _ => self.refuse(
                format!("`{}` takes one value", self.key),
                "remove the brackets or the indented lines",
            ),
        })
    }

    pub fn parse<T: FromStr<Err = ParseError>>(self) -> Option<T> {
        self.text()?
            .parse()
            .map_or_else(|error: ParseError| self.refuse(error.cause, error.fix), Some)
    }

    /// Reads a quantity that must lie within `range`.
    pub fn within<T>(self, range: RangeInclusive<T>) -> Option<T>
    where
        T: FromStr<Err = ParseError> + PartialOrd + Display,
    {
        self.in_range(self.parse(), range, "a value")
    }

    pub fn integer<T: TryFrom<u64> + PartialOrd + Display>(
        self,
        range: RangeInclusive<T>,
    ) -> Option<T> {
        let text = self.text()?;
        let number = match text.strip_prefix("0x") {
            Some(digits) => u64::from_str_radix(digits, 16),
            None => text.strip_suffix(".0").unwrap_or(text).parse(),
        };
        match number.ok().and_then(|number| T::try_from(number).ok()) {
            None => self.out_of_range(range, "a whole number"),
            number => self.in_range(number, range, "a whole number"),
        }
    }

    fn in_range<T: PartialOrd + Display>(
        self,
        value: Option<T>,
        range: RangeInclusive<T>,
        kind: &str,
    ) -> Option<T> {
        Some(value?)
            .filter(|value| range.contains(value))
            .or_else(|| self.out_of_range(range, kind))
    }

    fn out_of_range<T: Display>(self, range: RangeInclusive<T>, kind: &str) -> Option<T> {
        self.refuse(
            format!("`{}` cannot be `{}`", self.key, self.as_text().unwrap_or_default()),
            format!("write {kind} from {} to {}", range.start(), range.end()),
        )
    }

    /// Reads the name of a profile, a switch, a port or a host.
    pub fn name(self) -> Option<String> {
        let name = self.text()?;
        if (1..=MAX_NAME_CHARS).contains(&name.chars().count()) && !name.contains(char::is_control)
        {
            return Some(name.to_owned());
        }
        self.refuse(
            format!("`{name}` is not a name"),
            format!("use 1 to {MAX_NAME_CHARS} printable characters"),
        )
    }

    /// Reads one of the words in `choices`, in any letter case.
    pub fn choice<T: Copy>(self, choices: &[(&str, T)]) -> Option<T> {
        let word = self.text()?;
        let chosen = choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(word));
        chosen.map(|(_, value)| *value).or_else(|| {
            let fix = suggest(word, choices.iter().map(|(name, _)| *name));
            self.refuse(format!("`{}` cannot be `{word}`", self.key), fix)
        })
    }

    /// Gives the items of a list. A single value counts as a list of one.
    pub fn items(self) -> Vec<Self> {
        match &self.node.value {
            Value::Null => Vec::new(),
            Value::List(nodes) => nodes.iter().map(|node| self.child(node)).collect(),
            _ => vec![self],
        }
    }

    /// Reads every item of a list, and keeps those that are valid.
    pub fn each<T>(self, read: impl FnMut(Self) -> Option<T>) -> Vec<T> {
        self.items().into_iter().take_while(|_| !self.overflowed()).filter_map(read).collect()
    }

    /// Like [`each`](Self::each), but an empty list is a problem.
    pub fn each_non_empty<T>(self, read: impl FnMut(Self) -> Option<T>) -> Vec<T> {
        if self.items().is_empty() {
            self.report(format!("`{}` is empty", self.key), "list at least one");
        }
        self.each(read)
    }

    /// Gives the keys and values of a mapping. A repeated key is reported, and its first value is
    /// kept.
    pub fn entries(self) -> Option<Vec<(Self, Self)>> {
        if !matches!(self.node.value, Value::Null | Value::Map(_)) {
            return self.refuse(
                format!("{} must hold keys", self.title()),
                "write `key: value`, with a space after the colon",
            );
        }
        let mut lines = HashMap::new();
        let entry = |(key, value): (Self, Self)| {
            let name = key.as_text().or_else(|| {
                key.refuse("this key is not a name", "write a word before the colon, or quote it")
            })?;
            if let Some(line) = lines.insert(name, key.location().line) {
                return key.refuse(
                    format!("`{name}` is already given on line {line}"),
                    "keep one of the two",
                );
            }
            Some((key, Self { key: name, ..value }))
        };
        Some(self.pairs().take_while(|_| !self.overflowed()).filter_map(entry).collect())
    }

    /// Gives each key of a mapping with the location of its value. It never records a problem.
    pub fn locations(self) -> impl Iterator<Item = (&'a str, SourceLocation)> {
        self.pairs().filter_map(|(key, value)| Some((key.as_text()?, value.location())))
    }

    fn pairs(self) -> impl Iterator<Item = (Self, Self)> {
        let pairs = if let Value::Map(pairs) = &self.node.value { &pairs[..] } else { &[] };
        pairs.iter().filter_map(move |(key, value)| {
            let key = match (self.child(key), self.view) {
                (key, View::Section(name)) => {
                    key.part(key.as_text()?.strip_prefix(name)?.strip_prefix('.')?)
                }
                (key, _) => key,
            };
            Some((key, self.child(value)))
        })
    }

    fn child(self, node: &'a Node<'a>) -> Self {
        Self { node, view: View::Whole, ..self }
    }

    pub fn is_mapping(self) -> bool {
        matches!(self.node.value, Value::Map(_))
    }

    fn is_root(self) -> bool {
        std::ptr::eq(self.node, self.document.root)
    }

    fn title(self) -> String {
        if self.is_root() { "the file".into() } else { format!("`{}`", self.key) }
    }
}
