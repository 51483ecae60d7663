//! Fills a switch's tables directly, for an owner that has no P4Runtime between them.

use anyhow::{Context, Result, ensure};
use quench_targets::entries::{Entry, FLOOD_GROUP, PipelineEntries};
use quench_targets::v1model::TABLES;

use crate::Switch;
use crate::table::{Call, Field, Key, Parameter, Shape, Table};

impl Switch {
    /// Replaces what Quench's tables hold. Queues, counters and registers stay as they are.
    pub fn install(&mut self, contents: &PipelineEntries) -> Result<()> {
        let tables = &mut self.pipeline.as_mut().context("there is no program")?.state.tables;
        for table in tables.iter_mut().filter(|table| TABLES.contains(&&*table.shape.name)) {
            *table = Table::new(table.shape.clone());
        }
        for entry in &contents.entries {
            let table = tables.iter_mut().find(|table| table.shape.name == entry.table);
            let table = table.with_context(|| format!("there is no table {}", entry.table))?;
            ensure!(!table.is_full(), "the table {} is full", entry.table);
            let (key, call) = resolve(entry, &table.shape)
                .with_context(|| format!("{} does not suit the program", entry.table))?;
            table.insert(&key, &call);
        }
        let flood = contents.flood.iter().map(|&port| (port, 1)).collect();
        self.multicast_groups = [(FLOOD_GROUP, flood)].into();
        self.clone_sessions =
            contents.clone_sessions.iter().map(|&(id, port)| (id, vec![(port, 1)])).collect();
        Ok(())
    }
}

fn resolve(entry: &Entry, shape: &Shape) -> Option<(Key, Call)> {
    let matched = |field: &Field| {
        let (value, length) = named(&entry.key, &field.name)?.bits();
        Some(field.prefix(value.into(), length.unwrap_or(field.bits)))
    };
    let matches = shape.fields.iter().map(matched).collect::<Option<_>>()?;
    let action = shape.actions.iter().position(|action| action.name == entry.action)?;
    let argument = |one: &Parameter| Some(named(&entry.parameters, &one.name)?.into());
    let arguments = shape.actions[action].parameters.iter().map(argument).collect::<Option<_>>()?;
    Some((Key { matches, priority: 0 }, Call { action, arguments }))
}

fn named<T: Copy>(given: &[(&str, T)], wanted: &str) -> Option<T> {
    Some(given.iter().find(|(name, _)| *name == wanted)?.1)
}
