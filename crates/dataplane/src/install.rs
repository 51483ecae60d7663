//! Installs Quench's table entries without P4Runtime, for the simulator.

use anyhow::{Context, Result, ensure};
use quench_targets::entries::{Entry, FLOOD_GROUP, PipelineEntries};
use quench_targets::v1model::TABLES;

use crate::Switch;
use crate::table::{ActionCall, Key, MatchField, Parameter, Table, TableAction, TableSchema};

impl Switch {
    /// Replaces the entries of Quench's tables, the multicast groups and the clone sessions.
    /// Queues, counters and registers are left as they are.
    pub fn install(&mut self, contents: &PipelineEntries) -> Result<()> {
        let tables = &mut self.pipeline.as_mut().context("there is no program")?.state.tables;
        for table in tables.iter_mut().filter(|table| TABLES.contains(&&*table.schema.name)) {
            *table = Table::new(table.schema.clone());
        }
        for entry in &contents.entries {
            let table = tables.iter_mut().find(|table| table.schema.name == entry.table);
            let table = table.with_context(|| format!("there is no table {}", entry.table))?;
            ensure!(!table.is_full(), "the table {} is full", entry.table);
            let (key, action_call) = resolve(entry, &table.schema)
                .with_context(|| format!("{} does not suit the program", entry.table))?;
            table.insert(&key, &TableAction::Direct(action_call));
        }
        let flood = contents.flood.iter().map(|&port| (port, 1)).collect();
        self.multicast_groups =
            contents.vlan_groups.iter().cloned().chain([(FLOOD_GROUP, flood)]).collect();
        self.clone_sessions =
            contents.clone_sessions.iter().map(|&(id, port)| (id, vec![(port, 1)])).collect();
        for &(id, _) in &contents.clone_sessions {
            self.set_clone_queue(id, contents.clone_queue);
        }
        Ok(())
    }
}

fn resolve(entry: &Entry, schema: &TableSchema) -> Option<(Key, ActionCall)> {
    let field_match = |field: &MatchField| {
        let (value, length) = named(&entry.key, &field.name)?.bits();
        Some(field.prefix(value.into(), length.unwrap_or(field.bits)))
    };
    let matches = schema.fields.iter().map(field_match).collect::<Option<_>>()?;
    let action = schema.actions.iter().position(|action| action.name == entry.action)?;
    let argument = |one: &Parameter| Some(named(&entry.parameters, &one.name)?.into());
    let arguments =
        schema.actions[action].parameters.iter().map(argument).collect::<Option<_>>()?;
    Some((Key { matches, priority: 0 }, ActionCall { action, arguments }))
}

fn named<T: Copy>(given: &[(&str, T)], wanted: &str) -> Option<T> {
    Some(given.iter().find(|(name, _)| *name == wanted)?.1)
}
