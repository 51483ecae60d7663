//! Ties the ids of a P4Info to the parts of a program.

use std::collections::BTreeMap;

use anyhow::{Context, Result, ensure};
use p4runtime_proto::config::action_ref::Scope;
use p4runtime_proto::config::{self, P4Info};
use p4runtime_proto::p4info::Object;

use crate::Program;
use crate::table::{Input, Table};

/// Each map goes from an id to a position in the program.
pub struct Schema {
    pub tables: BTreeMap<u32, TableIds>,
    pub counters: BTreeMap<u32, usize>,
}

/// The lists are in the program's order.
pub struct TableIds {
    pub position: usize,
    pub keys: Vec<u32>,
    pub actions: Vec<ActionIds>,
}

pub struct ActionIds {
    pub id: u32,
    pub scope: Scope,
    pub parameters: Vec<u32>,
}

impl Schema {
    pub fn new(info: &P4Info, program: &Program) -> Result<Self> {
        let mut schema = Self { tables: BTreeMap::new(), counters: BTreeMap::new() };
        for table in &info.tables {
            let position = program.tables.iter().position(|own| own.name == table.name());
            let position = position.with_context(|| mismatch("table", table.name()))?;
            let ids = TableIds::new(position, &program.tables[position], table, info);
            schema.tables.insert(table.id(), ids.with_context(|| mismatch("table", table.name()))?);
        }
        for counter in &info.counters {
            let position = program.counters.iter().position(|(name, _)| name == counter.name());
            let position = position.with_context(|| mismatch("counter", counter.name()))?;
            schema.counters.insert(counter.id(), position);
        }
        Ok(schema)
    }
}

fn mismatch(kind: &str, name: &str) -> String {
    format!("the P4Info and the program differ in the {kind} `{name}`; compile the two together")
}

impl TableIds {
    fn new(position: usize, own: &Table, table: &config::Table, info: &P4Info) -> Result<Self> {
        let mut actions = Vec::new();
        for action in &own.actions {
            let described: &config::Action = info.by_name(&action.name)?;
            let reference = table.action_refs.iter().find(|r| r.id == described.id());
            let parameters = described.params.iter().map(|p| (p.id, &*p.name, p.bitwidth));
            actions.push(ActionIds {
                id: described.id(),
                scope: reference.with_context(|| format!("it lacks `{}`", action.name))?.scope(),
                parameters: ids(&action.parameters, parameters.collect())?,
            });
        }
        let keys = table.match_fields.iter().map(|field| (field.id, &*field.name, field.bitwidth));
        Ok(Self { position, keys: ids(&own.keys, keys.collect())?, actions })
    }
}

fn ids(inputs: &[Input], described: Vec<(u32, &str, i32)>) -> Result<Vec<u32>> {
    ensure!(inputs.len() == described.len(), "the numbers of keys or parameters differ");
    let id = |input: &Input| {
        let same =
            |(_, name, bits): &&(u32, &str, i32)| *name == input.name && *bits as u32 == input.bits;
        let found = described.iter().find(same).map(|(id, ..)| *id);
        found.with_context(|| format!("it lacks `{}` of {} bits", input.name, input.bits))
    };
    inputs.iter().map(id).collect()
}
