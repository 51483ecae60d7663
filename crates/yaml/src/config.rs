//! Config files, which give values to a command's flags.

use crate::document::{self, Item};
use crate::suggest::suggest;
use crate::{FORMAT_VERSION, Located, Problems, Source};

/// The values that a key accepts.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Arity {
    /// Any spelling of a boolean, which is returned as `true` or `false`.
    Boolean,
    One,
    Many,
}

/// Reads a config file, and gives each value with the index of its key in `keys`. The `_` in a key
/// may be written as `-`, and a key with no value counts as missing.
pub fn read(
    source: &Source,
    keys: &[(&str, Arity)],
) -> Result<Vec<(usize, Located<String>)>, Problems> {
    document::read(source, |root| {
        let mut found: Vec<(usize, Located<String>)> = Vec::new();
        for (key, item) in root.entries()? {
            let name = item.key().trim_start_matches('-').replace('-', "_");
            match keys.iter().position(|(known, _)| *known == name) {
                Some(at) if found.iter().any(|(earlier, _)| *earlier == at) => {
                    key.report(format!("`{name}` is already given"), "keep one of the two");
                }
                Some(at) => found.extend(values(item, keys[at].1).into_iter().map(|it| (at, it))),
                None if name == "version" => _ = item.integer(FORMAT_VERSION..=FORMAT_VERSION),
                None => key.report(
                    format!("the file has no key `{}`", item.key()),
                    suggest(&name, keys.iter().map(|(known, _)| *known)),
                ),
            }
        }
        Some(found)
    })
}

fn values(item: Item<'_>, arity: Arity) -> Vec<Located<String>> {
    if let (Arity::One | Arity::Boolean, [_, second, ..]) = (arity, &item.items()[..]) {
        second.report(format!("`{}` takes one value", item.key()), "remove the others");
    }
    let booleans = [("true", "true"), ("false", "false"), ("yes", "true"), ("no", "false")];
    item.each(|one| {
        let text = if arity == Arity::Boolean { one.choice(&booleans) } else { one.text() };
        Some(one.located(text?.into()))
    })
}
