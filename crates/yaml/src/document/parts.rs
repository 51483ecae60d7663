//! Reads lists, ranges and settings that are written in one scalar, as Quench prints them.

use std::ops::RangeInclusive;

use quench_units::split_range;

use super::{Fields, Item, View};

impl<'a> Item<'a> {
    /// Makes an item of a part of this scalar's text, at the same location.
    pub fn part(self, text: &'a str) -> Self {
        Self { view: View::Text(text.trim()), ..self }
    }

    /// Gives the rest of a scalar that starts with `words` in any letter case.
    pub fn after(self, words: &str) -> Option<Self> {
        let (start, rest) = self.as_text()?.split_at_checked(words.len())?;
        (start.eq_ignore_ascii_case(words) && rest.starts_with(' ')).then(|| self.part(rest))
    }

    /// Splits a scalar such as `h1,h2` into its values. Any other item is returned whole.
    pub fn split_at_commas(self) -> Vec<Self> {
        match self.as_text() {
            Some(text) if text.split(',').all(|part| !part.trim().is_empty()) => {
                text.split(',').map(|part| self.part(part)).collect()
            }
            _ => vec![self],
        }
    }

    /// Reads a range such as `20us..100us` or `24-31`. A single value is both ends.
    pub fn range<T: Ord + Copy>(
        self,
        read: impl Fn(Self) -> Option<T>,
    ) -> Option<RangeInclusive<T>> {
        let text = self.text()?;
        let Some((from, to)) = split_range(text) else { return read(self).map(|one| one..=one) };
        match read(self.part(from)).zip(read(self.part(to)))? {
            (low, high) if low <= high => Some(low..=high),
            _ => self.refuse(format!("the range `{text}` falls"), "write the lower end first"),
        }
    }

    /// Like [`fields`](Self::fields), where a scalar such as `dctcp, g = 1/8` may stand for the
    /// mapping. Its first value is that of the first `known` key.
    pub fn inline_fields(self, known: &[&'static str]) -> Option<Fields<'a>> {
        if self.as_text().is_none() {
            return self.fields(known);
        }
        let mut parts = self.split_at_commas().into_iter();
        let mut entries = vec![(self, Self { key: known[0], ..parts.next()? })];
        for part in parts {
            let text = part.text()?;
            let setting = text.split_once('=').map(|(key, value)| (key.trim(), value));
            let is_new = |key| entries.iter().all(|(_, earlier)| earlier.key != key);
            let Some((key, value)) = setting.filter(|(key, _)| is_new(*key)) else {
                let fix = "after each comma, write another KEY = VALUE";
                return self.refuse(format!("`{text}` is not a new setting"), fix);
            };
            entries.push((self, Self { key, ..self.part(value) }));
        }
        Some(self.fields_of(entries, known))
    }
}
