//! Compiles a table's key, and the entries that the program itself declares.

use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use num_bigint::BigUint;
use serde_json::Value as Json;

use super::json::{self, Named};
use super::layout::Field;
use super::{Compiler, actions, unsupported};
use crate::ir::Operand;
use crate::table::{
    ActionCall, Key, Match, MatchField, MatchKind, Table, TableAction, TableSchema,
};

const MAX_KEY_WORDS: usize = 64;
const MAX_TABLES: usize = 1 << 14;

/// Each part of a key, with the index of its key word and its left shift there.
type Parts = Vec<(Operand, (usize, u8))>;

fn action_call(actions: &[&Named<json::Action>], declared: &json::Call) -> Result<TableAction> {
    let action = actions.iter().position(|action| action.id == declared.action_id);
    let action = action.context("an entry's action is not one of the table's")?;
    let parameters = &actions[action].runtime_data;
    ensure!(
        parameters.len() == declared.action_data.len(),
        "an entry's arguments do not fit its action"
    );
    let given = declared.action_data.iter().zip(parameters);
    let arguments = given.map(|(text, parameter)| json::unsigned(text, parameter.bitwidth));
    Ok(TableAction::Direct(ActionCall { action, arguments: arguments.collect::<Result<_>>()? }))
}

fn field_match(field: &MatchField, declared: &Json) -> Result<Match> {
    let number = |name: &str| json::unsigned(json::text(&declared[name])?, field.bits);
    let end = |name| anyhow::Ok(number(name)?.iter_u64_digits().next().unwrap_or(0));
    Ok(match field.kind {
        MatchKind::Exact => field.exact_match(number("key")?),
        MatchKind::Lpm => {
            field.prefix(number("key")?, json::number(&declared["prefix_length"])?.min(field.bits))
        }
        MatchKind::Ternary | MatchKind::Optional => {
            Match::Masked { value: number("key")?, mask: number("mask")? }
        }
        MatchKind::Range => Match::Range(end("start")?, end("end")?),
    })
}

impl<'a> Compiler<'a> {
    pub(super) fn direct_meter(
        &self,
        table: &Named<json::Table>,
    ) -> Option<&'a Named<json::Array>> {
        self.json.meter_arrays.iter().filter(|meter| meter.is_direct).find(|meter| {
            meter.binding == table.name || table.direct_meters.as_ref() == Some(&meter.name)
        })
    }

    /// Adds the table to the program, and returns the parts of its key.
    pub(super) fn table(&mut self, node: &Named<json::Table>) -> Result<Parts> {
        ensure!(self.tables.len() < MAX_TABLES, unsupported("more than 2^14 tables"));
        let (mut fields, mut parts, mut used) = (Vec::new(), Parts::new(), 0);
        for key in &node.key {
            fields.push(self.key(key, &mut used, &mut parts)?);
            ensure!(
                used as usize <= 64 * MAX_KEY_WORDS,
                unsupported("keys of more than 4,096 bits")
            );
        }
        let actions = actions::of_table(self.json, node)?;
        let of_kind =
            |kind| Vec::from_iter((0..fields.len()).filter(|&at| fields[at].kind == kind));
        ensure!(of_kind(MatchKind::Lpm).len() <= 1, "a table can have only one `lpm` key");
        let default = node.default_entry.as_ref();
        let is_own = |profile: &actions::Profile<'_>| {
            node.action_profile.as_ref() == Some(&profile.schema.name)
        };
        let is_counted =
            |counter: &Named<json::Array>| counter.is_direct && counter.binding == node.name;
        let schema = Arc::new(TableSchema {
            name: node.name.clone(),
            capacity: node.max_size,
            key_words: used.div_ceil(64) as usize,
            ranges: of_kind(MatchKind::Range),
            fields,
            profile: self.profiles.iter().position(is_own),
            default: default.map_or(Ok(TableAction::Nothing), |it| action_call(&actions, it))?,
            actions: actions.iter().copied().map(actions::schema).collect(),
            has_const_default: default.is_some_and(|default| default.action_entry_const),
            has_idle_timeout: node.support_timeout,
            has_direct_counter: node.with_counters
                || self.json.counter_arrays.iter().any(is_counted),
            meter_counts_bytes: self.direct_meter(node).map(|meter| meter.unit == "bytes"),
        });

        let mut table = Table::new(schema.clone());
        for entry in &node.entries {
            ensure!(
                entry.match_key.len() == schema.fields.len(),
                "an entry's key is not the table's"
            );
            let matches =
                schema.fields.iter().zip(&entry.match_key).map(|(one, it)| field_match(one, it));
            // The lower priority wins in the JSON. Invert it as PI, bmv2's P4Runtime server, does.
            let priority = if schema.has_priorities() {
                (i32::MAX as u32).saturating_sub(entry.priority)
            } else {
                0
            };
            let key = Key { matches: matches.collect::<Result<_>>()?, priority };
            if table.find(&key).is_some() {
                bail!("two entries have the same key");
            }
            table.insert(&key, &action_call(&actions, &entry.action_entry)?);
        }
        self.tables.push(table);
        Ok(parts)
    }

    /// Appends one match field to the key. `used` counts the key's bits so far.
    fn key(&mut self, key: &json::Key, used: &mut u32, parts: &mut Parts) -> Result<MatchField> {
        let kind = match key.match_type.as_str() {
            "exact" | "valid" => MatchKind::Exact,
            "lpm" => MatchKind::Lpm,
            "ternary" => MatchKind::Ternary,
            "optional" => MatchKind::Optional,
            "range" => MatchKind::Range,
            other => return Err(unsupported(format_args!("the match kind `{other}`"))),
        };
        let source = match key.target.as_str() {
            Some(header) => Field::of(self.layout.instance(header)?.validity(), 1),
            None => self.layout.field(&key.target)?.clone(),
        };
        let bits = source.bits;
        ensure!(source.length.is_none() && bits != 0, unsupported("keys of no fixed width"));
        ensure!(kind != MatchKind::Range || bits <= 64, unsupported("ranges of more than 64 bits"));
        let key_mask: Option<BigUint> =
            key.mask.as_deref().map(|mask| json::unsigned(mask, bits)).transpose()?;
        if *used % 64 + bits > 64 {
            *used = used.next_multiple_of(64);
        }
        let (word, shift) = (*used as usize / 64, (*used % 64) as u8);
        for (at, part) in self.words(&source).into_iter().enumerate() {
            let kept = key_mask.as_ref().map(|mask| mask.iter_u64_digits().nth(at).unwrap_or(0));
            parts.push((part.masked(kept.unwrap_or(u64::MAX)), (word + at, shift)));
        }
        *used += bits;
        Ok(MatchField { name: key.name.clone(), kind, bits, key_mask, word, shift })
    }
}
