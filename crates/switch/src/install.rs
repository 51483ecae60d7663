//! Fills a switch's tables directly, for an owner that has no P4Runtime between them.

use anyhow::{Context, Result, ensure};
use quench_policy::pipeline::{Contents, Entry, FLOOD_GROUP, TABLES};

use crate::Switch;
use crate::table::{Call, Entries, Input, Key, Table};

impl Switch {
    /// Replaces what Quench's tables hold. Queues, counters and registers stay as they are.
    pub fn install(&mut self, contents: &Contents) -> Result<()> {
        let tables = &mut self.pipeline.as_mut().context("there is no program")?.program.tables;
        for table in tables.iter_mut().filter(|table| TABLES.contains(&&*table.name)) {
            table.entries = Entries::default();
        }
        for entry in &contents.entries {
            let table = tables.iter_mut().find(|table| table.name == entry.table);
            let table = table.with_context(|| format!("there is no table {}", entry.table))?;
            ensure!(!table.is_full(), "the table {} is full", entry.table);
            let (key, call) = resolve(entry, table)
                .with_context(|| format!("{} does not suit the program", entry.table))?;
            table.set(&key, call);
        }
        let flood = contents.flood.iter().map(|&port| (port, 1)).collect();
        self.multicast_groups = [(FLOOD_GROUP, flood)].into();
        self.clone_sessions =
            contents.clone_sessions.iter().map(|&(id, port)| (id, vec![(port, 1)])).collect();
        Ok(())
    }
}

fn resolve(entry: &Entry, table: &Table) -> Option<(Key, Call)> {
    let fields = in_order(&table.keys, &entry.key)?;
    let prefix_length = fields.iter().find_map(|field| field.bits().1).unwrap_or(0);
    let values = fields.iter().map(|field| field.bits().0).collect();
    let action = table.actions.iter().position(|action| action.name == entry.action)?;
    let arguments = in_order(&table.actions[action].parameters, &entry.parameters)?.into();
    Some((Key { values, prefix_length }, Call { action, arguments }))
}

fn in_order<T: Copy>(inputs: &[Input], given: &[(&str, T)]) -> Option<Vec<T>> {
    let value = |input: &Input| Some(given.iter().find(|(name, _)| *name == input.name)?.1);
    inputs.iter().map(value).collect()
}
