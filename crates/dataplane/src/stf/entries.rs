//! The STF commands `add` and `setdefault`, which write table entries.

use anyhow::{Context, Result, ensure};
use num_bigint::BigUint;

use crate::table::{
    ActionCall, DEFAULT_ENTRY, Key, Match, MatchField, MatchKind, Table, TableAction,
};

/// Parses a number, and also returns the mask of the digits that are written as `*`.
pub fn number(text: &str) -> Result<(BigUint, BigUint)> {
    let (radix, top, digits) = match text.split_at_checked(2) {
        Some(("0x", digits)) => (16, "f", digits),
        Some(("0b", digits)) => (2, "1", digits),
        _ => (10, "9", text),
    };
    let stars: String = digits.chars().map(|digit| if digit == '*' { top } else { "0" }).collect();
    let [value, any] =
        [digits.replace('*', "0"), stars].map(|it| BigUint::parse_bytes(it.as_bytes(), radix));
    value.zip(any).with_context(|| format!("`{text}` is not a number"))
}

/// Finds a name. A script may give only its suffix, `a$0` for `a[0]`, and `valid` for `$valid$`.
fn position<'a>(names: impl Iterator<Item = &'a str>, wanted: &str) -> Result<usize> {
    let plain = |name: &str| name.replace("$valid$", "valid").replace('[', "$").replace(']', "");
    let (names, end): (Vec<_>, _) = (names.map(plain).collect(), plain(wanted));
    let ending = |end: &str| names.iter().position(|name| name.ends_with(end));
    let found = names.iter().position(|name| *name == end).or_else(|| ending(&format!(".{end}")));
    found.or_else(|| ending(&end)).with_context(|| format!("there is no `{wanted}`"))
}

/// Parses the match of one field. The range syntax `LOW..HIGH` is an extension of this runner.
fn field_match(field: &MatchField, text: &str) -> Result<Match> {
    if field.kind == MatchKind::Range {
        let (low, high) = text.split_once("..").unwrap_or((text, text));
        return Ok(Match::Range(super::number(low)?, super::number(high)?));
    }
    let (text, length) = text.split_once('/').map_or((text, None), |(text, it)| (text, Some(it)));
    let (value, any) = number(text)?;
    Ok(match length {
        Some(length) => field.prefix(value, super::number::<u32>(length)?.min(field.bits)),
        None => Match::Masked { value, mask: field.all_bits() ^ (any & field.all_bits()) },
    })
}

/// Writes an entry. `words` holds an optional priority, the key, the action and its arguments.
pub fn write(tables: &mut [Table], name: &str, words: &[&str], is_default: bool) -> Result<()> {
    let table = &mut tables[position(tables.iter().map(|table| &*table.schema.name), name)?];
    let (schema, priority) =
        (table.schema.clone(), words.first().and_then(|it| it.parse::<u32>().ok()));
    let mut words = words[priority.iter().len()..].iter();
    let unnamed = |field: &MatchField| {
        if field.kind == MatchKind::Exact {
            field.exact_match(BigUint::ZERO)
        } else {
            field.wildcard()
        }
    };
    let mut matches: Vec<_> = schema.fields.iter().map(unnamed).collect();
    let action = loop {
        let word = words.next().context("the action is missing")?;
        let Some((name, value)) = word.rsplit_once(':') else {
            break position(schema.actions.iter().map(|action| &*action.name), word)?;
        };
        let at = position(schema.fields.iter().map(|field| &*field.name), name)?;
        matches[at] = field_match(&schema.fields[at], value)?;
    };
    let parameters = &schema.actions[action].parameters;
    let mut arguments = vec![BigUint::ZERO; parameters.len()];
    for word in words {
        let (name, value) = word.split_once(':').context("an argument is NAME:VALUE")?;
        let at = position(parameters.iter().map(|parameter| &*parameter.name), name)?;
        arguments[at] = number(value)?.0;
        ensure!(arguments[at].bits() <= parameters[at].bits.into(), "`{word}` is too large");
    }
    let priority = priority.filter(|_| schema.has_priorities()).unwrap_or(0);
    let key = Key { matches, priority };
    let action = TableAction::Direct(ActionCall { action, arguments });
    if is_default {
        table.set_action(DEFAULT_ENTRY, &action);
    } else if table.find(&key).is_none() {
        table.insert(&key, &action);
    }
    Ok(())
}
