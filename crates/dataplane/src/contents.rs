//! What a control plane writes to a switch, by the positions of a program's tables and actions.

use anyhow::{Context, Result};
use quench_targets::entries::{Entry, FLOOD_GROUP, PipelineEntries};
use quench_units::QueueId;

use crate::table::{ActionCall, Key, MatchField, Parameter, TableSchema};
use crate::{Program, ReplicaGroups};

#[derive(Debug, Clone, Default)]
pub struct Contents {
    pub writes: Vec<TableWrite>,
    pub multicast_groups: ReplicaGroups,
    pub clone_sessions: ReplicaGroups,
    /// The queue of all those sessions.
    pub clone_queue: QueueId,
}

#[derive(Debug, Clone)]
pub struct TableWrite {
    pub table: usize,
    /// The default entry has no key.
    pub key: Option<Key>,
    pub call: ActionCall,
}

impl Contents {
    pub fn of(all: &PipelineEntries, program: &Program) -> Result<Self> {
        let write = |entry: &Entry| {
            let mut tables = program.tables().enumerate();
            let write =
                tables.find(|(_, it)| it.name == entry.table).and_then(|it| resolve(entry, it));
            write.with_context(|| format!("its table {} is not that of this release", entry.table))
        };
        let flood = Some(Vec::from_iter(all.flood.iter().map(|&port| (port, 1))))
            .filter(|it| !it.is_empty());
        Ok(Self {
            writes: all.entries.iter().map(write).collect::<Result<_>>()?,
            multicast_groups: all
                .vlan_groups
                .iter()
                .cloned()
                .chain(flood.map(|it| (FLOOD_GROUP, it)))
                .collect(),
            clone_sessions: all
                .clone_sessions
                .iter()
                .map(|&(id, port)| (id, vec![(port, 1)]))
                .collect(),
            clone_queue: all.clone_queue,
        })
    }
}

fn resolve(entry: &Entry, (table, schema): (usize, &TableSchema)) -> Option<TableWrite> {
    let fits = |value: u128, bits: u32| value.unbounded_shr(bits) == 0;
    let field_match = |field: &MatchField| {
        let (value, length) = named(&entry.key, &field.name)?.bits();
        let length = length.unwrap_or(field.bits);
        (fits(value, field.bits) && length <= field.bits)
            .then(|| field.prefix(value.into(), length))
    };
    let matches = schema.fields.iter().map(field_match).collect::<Option<_>>()?;
    let action = schema.actions.iter().position(|action| action.name == entry.action)?;
    let argument = |one: &Parameter| {
        Some(named(&entry.parameters, &one.name).filter(|it| fits((*it).into(), one.bits))?.into())
    };
    let arguments =
        schema.actions[action].parameters.iter().map(argument).collect::<Option<_>>()?;
    Some(TableWrite {
        table,
        key: Some(Key { matches, priority: 0 }),
        call: ActionCall { action, arguments },
    })
}

fn named<T: Copy>(given: &[(&str, T)], wanted: &str) -> Option<T> {
    Some(given.iter().find(|(name, _)| *name == wanted)?.1)
}
