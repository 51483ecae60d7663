//! Config files, which give values to a command's flags.

use crate::document::{self, Item};
use crate::suggest::suggest;
use crate::{FORMAT_VERSION, Located, Problems, Source};

/// What a key takes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Takes {
    /// `true` or `false`, which is how any spelling of them is given.
    YesOrNo,
    One,
    Many,
}

/// Gives each value with the position of its key in `keys`. A key's `_` may be written `-`, and one
/// with no value counts as left out.
pub fn read(
    source: &Source,
    keys: &[(&str, Takes)],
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

fn values(item: Item<'_>, takes: Takes) -> Vec<Located<String>> {
    if let (Takes::One | Takes::YesOrNo, [_, second, ..]) = (takes, &item.items()[..]) {
        second.report(format!("`{}` takes one value", item.key()), "remove the others");
    }
    let truths = [("true", "true"), ("false", "false"), ("yes", "true"), ("no", "false")];
    item.each(|one| {
        let text = if takes == Takes::YesOrNo { one.choice(&truths) } else { one.text() };
        Some(one.located(text?.into()))
    })
}
