//! The cells of a switch's counters, as one reading found them.

use std::collections::HashMap;

use anyhow::{Context, Result};
use p4runtime_proto::v1::entity::Entity as Kind;
use p4runtime_proto::v1::{CounterData, CounterEntry, Entity, Index};

use super::ids::{Counter, CounterIds};
use crate::drivers::p4runtime::session::Session;

/// A counter and the index of one cell. With no index, all of its cells are read.
pub type CellRequest = (Counter, Option<i64>);

pub struct Cells {
    ids: CounterIds,
    /// The cells that have counted anything, by counter id and index.
    used: HashMap<(u32, i64), CounterData>,
}

impl Cells {
    pub fn new(ids: CounterIds) -> Self {
        Self { ids, used: HashMap::new() }
    }

    /// Reads more cells, and skips those of counters that the program lacks.
    pub async fn read(&mut self, session: &mut Session, cells: Vec<CellRequest>) -> Result<()> {
        let entity = |(counter, index): CellRequest| {
            let (counter_id, index) = (self.ids.of(counter)?, index.map(|index| Index { index }));
            Some(Entity::from(Kind::CounterEntry(CounterEntry { counter_id, index, data: None })))
        };
        let found = session.read(cells.into_iter().filter_map(entity).collect()).await;
        for entity in found.context("cannot read the counters")? {
            if let Some(Kind::CounterEntry(cell)) = entity.entity
                && cell.data.is_some_and(|data| data.packet_count != 0)
            {
                let key = (cell.counter_id, cell.index.unwrap_or_default().index);
                self.used.insert(key, cell.data.unwrap_or_default());
            }
        }
        Ok(())
    }

    /// Whether the program has this counter.
    pub fn has(&self, counter: Counter) -> bool {
        self.ids.of(counter).is_some()
    }

    fn get(&self, counter: Counter, index: i64) -> CounterData {
        let data = self.ids.of(counter).and_then(|id| self.used.get(&(id, index)));
        data.copied().unwrap_or_default()
    }

    pub fn packets(&self, counter: Counter, index: i64) -> u64 {
        self.get(counter, index).packet_count as u64
    }

    pub fn bytes(&self, counter: Counter, index: i64) -> u64 {
        self.get(counter, index).byte_count as u64
    }
}
