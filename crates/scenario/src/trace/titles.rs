//! Checks a detected format against the lines above a trace's data, when none of them is a complete
//! heading.

use std::mem::discriminant;

use quench_units::Time;

use crate::columns::{Column, Row, Unit};

/// Words that stand between the names in a list, or begin one, as in `flow size and start`.
const SKIPPED_WORDS: [&str; 4] = ["and", "flow", "message", "msg"];

/// A word, with those after it that qualify it, as in `start time (us)` or `size in KB`.
struct Phrase {
    text: String,
    column: Column,
}

/// Whether a column that a title names may be the `usual` column of a format.
pub fn agrees(named: Column, usual: Column) -> bool {
    match (named, usual) {
        (Column::Unknown, _) | (Column::Size(Some(Unit::BYTE)), Column::Size(None)) => true,
        _ => named == usual,
    }
}

pub fn names_hosts(title: &Row) -> bool {
    has_hosts(&phrases(title))
}

/// Whether `title` names both hosts, or a size and a start, in a way that conflicts with `format`. A
/// list of names must match the format's order and units. A sentence conflicts only if it gives
/// another unit.
pub fn contradicts(title: &Row, format: &[Column]) -> bool {
    let phrases = phrases(title);
    let has = |is: fn(Column) -> bool| usize::from(phrases.iter().any(|it| is(it.column)));
    // A name in a unit that is not known may be either of the two.
    let has_size_and_start = has(|it| matches!(it, Column::Size(_)))
        + has(|it| matches!(it, Column::Start(_) | Column::Interarrival(_)))
        + phrases.iter().filter(|it| it.column == Column::UnknownUnit).count()
        >= 2;
    if !has_size_and_start && !has_hosts(&phrases) {
        return false;
    }
    let is_among = |it: &Phrase| format.iter().any(|usual| agrees(it.column, *usual));
    if phrases.iter().any(|it| it.has_unit() && !is_among(it)) {
        return true;
    }
    let fits = |list: &[Phrase], usual: &[Column]| {
        list.iter().zip(usual).all(|(named, usual)| agrees(named.column, *usual))
    };
    let label = phrases.iter().position(|it| it.text.ends_with(':') && !it.is_read());
    let listed = &phrases[label.map_or(0, |at| at + 1)..];
    if has_size_and_start && listed.len() == format.len() && !is_sentence(listed) {
        return !fits(listed, format);
    }
    // The names may stand within a sentence, as in `each line has src, dst, size, start`.
    let read = Vec::from_iter((0..phrases.len()).filter(|at| phrases[*at].is_read()));
    let span = &phrases[read[0]..=read[read.len() - 1]];
    let known = span.iter().filter(|it| it.column != Column::Unknown).count();
    let is_list =
        read.len() >= 3 && 2 * known > span.len() || !has_size_and_start && span.len() == 2;
    is_list && !format.windows(span.len()).any(|usual| fits(span, usual))
}

fn is_sentence(phrases: &[Phrase]) -> bool {
    let common = ["the", "are", "is", "at", "with", "for", "each", "of", "that"];
    phrases.iter().any(|it| is_one_of(&it.text, &common))
}

fn has_hosts(phrases: &[Phrase]) -> bool {
    [Column::Source, Column::Destination]
        .iter()
        .all(|end| phrases.iter().any(|it| it.column == *end))
}

fn is_one_of(word: &str, words: &[&str]) -> bool {
    let word = word.trim_matches(|letter: char| !letter.is_alphanumeric());
    words.iter().any(|one| word.eq_ignore_ascii_case(one))
}

fn phrases(title: &Row) -> Vec<Phrase> {
    let words = title.words().into_iter().flat_map(|word| word.split([',', '|']));
    let words = words.filter(|word| word.contains(char::is_alphanumeric));
    let words = Vec::from_iter(words.filter(|word| !is_one_of(word, &SKIPPED_WORDS)));
    // Unless they stand side by side, as in a heading, these are the words of `from h1 to h3`.
    let is_preposition = |word: &&str| is_one_of(word, &["from", "to"]);
    let are_hosts = words.windows(2).any(|pair| pair.iter().all(is_preposition));
    let mut phrases = Vec::<Phrase>::new();
    for word in words {
        let is_name =
            !word.contains(|it: char| it.is_ascii_digit()) && (are_hosts || !is_preposition(&word));
        let column = if is_name { Column::named(word) } else { Column::Unknown };
        let next = Phrase { text: word.into(), column };
        match phrases.last_mut().and_then(|last| Some((last.joined(&next)?, last))) {
            Some((joined, last)) if is_name => *last = joined,
            _ => phrases.push(next),
        }
    }
    phrases
}

impl Phrase {
    /// Whether the phrase names a column that a flow is read from.
    fn is_read(&self) -> bool {
        !matches!(self.column, Column::Unknown | Column::Unused | Column::Port | Column::Share)
    }

    /// Whether the phrase is a name with a unit. A lone `packet` or `stop` may be any word of a
    /// sentence.
    fn has_unit(&self) -> bool {
        match self.column {
            Column::Size(Some(_)) => {
                ["size", "len"].iter().any(|name| self.text.to_lowercase().contains(name))
            }
            Column::Start(unit) | Column::Interarrival(unit) | Column::Stop(Some(unit)) => {
                unit != Time::from_secs(1)
            }
            Column::UnknownUnit | Column::Stop(None) => self.text.contains(['_', '(', '[']),
            _ => false,
        }
    }

    /// Joins the two phrases, if `next` only qualifies this one.
    fn joined(&self, next: &Self) -> Option<Self> {
        let text = format!("{} {}", self.text, next.text);
        let column = Column::named(&text);
        let is_odd_unit = column == Column::UnknownUnit
            && next.column == Column::Unknown
            && next.text.starts_with('(');
        // Any word may follow a name whose unit is not known, and leave it so.
        let is_same = discriminant(&column) == discriminant(&self.column)
            && !matches!(column, Column::UnknownUnit | Column::Stop(None));
        (self.is_read() && (is_odd_unit || is_same)).then_some(Self { text, column })
    }
}
