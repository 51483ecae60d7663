//! Reads mappings whose keys are fixed, and reports unknown and missing keys.

use super::{Item, View};
use crate::suggest::{nearest, suggest};

/// The values of a mapping, by key.
pub struct Fields<'a> {
    owner: Item<'a>,
    values: Vec<Item<'a>>,
    /// The keys that were written as `key:value`, without the space, so that YAML sees no value.
    missing_space: Vec<&'a str>,
    has_unknown_keys: bool,
}

impl<'a> Item<'a> {
    /// Opens a mapping that may hold only the `known` keys.
    ///
    /// A misspelt key is reported, and then read as the one that was meant.
    pub fn fields(self, known: &[&'static str]) -> Option<Fields<'a>> {
        Some(self.fields_of(self.entries()?, known))
    }

    /// Like [`fields`](Self::fields), where `ecn.k: 20 pkt` may stand for `ecn: {k: 20 pkt}`.
    pub fn dotted_fields(self, known: &[&'static str]) -> Option<Fields<'a>> {
        let section = |(_, value): &(Self, Self)| {
            value.key.split_once('.').map(|(name, _)| name).filter(|name| known.contains(name))
        };
        let (dotted, mut entries): (Vec<_>, Vec<_>) =
            self.entries()?.into_iter().partition(|entry| section(entry).is_some());
        for &name in known {
            let Some((key, first)) = dotted.iter().find(|entry| section(entry) == Some(name))
            else {
                continue;
            };
            if entries.iter().any(|(_, value)| value.key == name) {
                let fix = format!("move it under `{name}`");
                key.report(format!("`{}` cannot stand beside `{name}`", first.key), fix);
            } else {
                entries.push((*key, Self { key: name, view: View::Section(name), ..self }));
            }
        }
        Some(self.fields_of(entries, known))
    }

    pub(super) fn fields_of(
        self,
        entries: Vec<(Self, Self)>,
        known: &[&'static str],
    ) -> Fields<'a> {
        let (entries, mut unknown): (Vec<_>, Vec<_>) =
            entries.into_iter().partition(|(_, value)| known.contains(&value.key));
        if self.is_root() {
            // Editors read `$schema`, and keys that start with `x-` are a place to define anchors.
            unknown.retain(|(_, value)| value.key != "$schema" && !value.key.starts_with("x-"));
        }
        let values = entries.into_iter().map(|(_, value)| value).collect();
        let mut fields =
            Fields { owner: self, values, missing_space: Vec::new(), has_unknown_keys: false };
        for (key, value) in unknown.into_iter().take_while(|_| !self.overflowed()) {
            let fix = fields.take_unknown(value, known);
            key.report(format!("{} has no key `{}`", self.title(), value.key), fix);
        }
        fields
    }
}

impl<'a> Fields<'a> {
    /// Keeps the value of a misspelt key under the key that was meant, and returns the fix.
    fn take_unknown(&mut self, value: Item<'a>, known: &[&'static str]) -> String {
        if let Some((key, rest)) = value.key.split_once(':') {
            self.missing_space.push(key);
            return format!("put a space after the colon: `{key}: {rest}`");
        }
        match nearest(value.key, known.iter().copied()) {
            Some(key) if self.get(key).is_none() => self.values.push(Item { key, ..value }),
            _ => self.has_unknown_keys = true,
        }
        match value.key.starts_with(|letter: char| letter.is_ascii_digit()) {
            true => "a comma ends a value: put a list in brackets, and no comma in a number".into(),
            false => suggest(value.key, known.iter().copied()),
        }
    }

    pub fn get(&self, key: &str) -> Option<Item<'a>> {
        self.values.iter().find(|value| value.key == key).copied()
    }

    /// Whether `key` is missing, but may have been written under a name that was not recognized. A
    /// reader then skips the checks that would report the same mistake again.
    pub fn may_be_misspelled(&self, key: &str) -> bool {
        self.get(key).is_none() && (self.has_unknown_keys || self.missing_space.contains(&key))
    }

    /// Reads a key that may be left out.
    pub fn read<T>(&self, key: &str, read: impl FnOnce(Item<'a>) -> Option<T>) -> Option<T> {
        self.get(key).and_then(read)
    }

    /// Reads a key that has a default. It is `None` only if the value is wrong.
    pub fn read_or<T>(
        &self,
        key: &str,
        default: T,
        read: impl FnOnce(Item<'a>) -> Option<T>,
    ) -> Option<T> {
        match self.get(key) {
            Some(item) => read(item),
            None => (!self.missing_space.contains(&key)).then_some(default),
        }
    }

    /// Gives a required key, and reports it if it is missing. `example` is a valid value to
    /// suggest.
    pub fn require(&self, key: &str, example: &str) -> Option<Item<'a>> {
        if self.get(key).is_none() && !self.missing_space.contains(&key) {
            let cause = format!("{} lacks `{key}`", self.owner.title());
            self.owner.report(cause, format!("add `{key}: {example}`"));
        }
        self.get(key)
    }

    /// Refuses each of `keys` that is present, because of `reason`.
    pub fn forbid(&self, keys: &[&str], reason: &str) {
        for item in keys.iter().filter_map(|key| self.get(key)) {
            item.report(format!("`{}` {reason}", item.key), "remove it");
        }
    }
}
