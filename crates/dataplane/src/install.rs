//! Installs table entries without P4Runtime, for the simulator.

use std::sync::Arc;

use foldhash::HashSet;
use quench_units::QueueId;

use crate::contents::{Contents, TableWrite};
use crate::table::{DEFAULT_ENTRY, FrozenTable, FrozenTables, Table, TableAction, TableSchema};
use crate::{Program, ReplicaGroups, Switch, Usage};

/// The tables of many switches with one program. Those that are alike share their memory.
#[derive(Default)]
pub struct SharedTables {
    frozen: HashSet<FrozenTable>,
    /// What all the installations so far have in their tables.
    pub usage: Usage,
}

/// All the table entries, multicast groups and clone sessions of one switch.
pub struct Installation {
    /// The first table of the program that it is for.
    schema: Option<Arc<TableSchema>>,
    tables: Vec<Result<FrozenTable, Box<Table>>>,
    multicast_groups: ReplicaGroups,
    clone_sessions: ReplicaGroups,
    clone_queues: Vec<(u32, QueueId)>,
}

impl Installation {
    /// No two of the `parts` may have the same entry.
    pub fn new(
        program: &Program,
        parts: &[&Contents],
        shared: &mut SharedTables,
    ) -> anyhow::Result<Self> {
        let mut tables = program.tables.clone();
        for TableWrite { table, key, call } in parts.iter().flat_map(|part| &part.writes) {
            let (table, action) = (&mut tables[*table], TableAction::Direct(call.clone()));
            match key {
                Some(_) if table.is_full() => {
                    anyhow::bail!("the table {} is full", table.schema.name)
                }
                Some(key) => _ = table.insert(key, &action),
                None => table.set_action(DEFAULT_ENTRY, &action),
            }
        }
        shared.usage.add(&tables);
        let freeze = |table: Table| {
            let frozen = table.frozen().ok_or_else(|| Box::new(table))?;
            let known = shared.frozen.get(&frozen).cloned().unwrap_or(frozen);
            shared.frozen.insert(known.clone());
            Ok(known)
        };
        let queues = parts
            .iter()
            .flat_map(|part| part.clone_sessions.keys().map(|&id| (id, part.clone_queue)));
        Ok(Self {
            schema: program.tables.first().map(|table| table.schema.clone()),
            tables: tables.into_iter().map(freeze).collect(),
            multicast_groups: parts.iter().flat_map(|part| part.multicast_groups.clone()).collect(),
            clone_sessions: parts.iter().flat_map(|part| part.clone_sessions.clone()).collect(),
            clone_queues: queues.collect(),
        })
    }
}

impl Switch {
    /// Replaces all entries. Queues, counters and registers are left as they are. The control plane
    /// can neither read nor change the entries afterwards.
    pub fn install(&mut self, installation: Installation) {
        let Installation { schema, tables, multicast_groups, clone_sessions, clone_queues } =
            installation;
        clone_queues.into_iter().for_each(|(id, queue)| self.set_clone_queue(id, queue));
        (self.multicast_groups, self.clone_sessions) = (multicast_groups, clone_sessions);
        let Some(state) = self.pipeline.as_mut().map(|pipeline| &mut pipeline.state) else {
            return;
        };
        // Machine code trusts a frozen table to have the arguments of its own program's.
        let own = state.tables.first().map(|table| Arc::as_ptr(&table.schema));
        assert!(own == schema.as_ref().map(Arc::as_ptr), "the entries are for another program");
        let places = tables.into_iter().zip(&mut state.tables);
        let frozen = places.map(|(table, place)| table.map_err(|table| *place = *table).ok());
        state.frozen = FrozenTables::new(frozen.collect());
    }
}
