//! The counters and registers of a user's own P4 program.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

/// One cell of a counter or a register, at one time.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cell {
    pub switch: Arc<str>,
    pub name: Arc<str>,
    pub index: usize,
    /// A register's value, or the packets that a counter has counted since the run began.
    pub value: u64,
    /// The bytes that a counter has counted. A register has none.
    pub bytes: Option<u64>,
}

impl Cell {
    /// Makes the cells of one array from its `readings`, and leaves out those that are 0.
    pub fn of_array(
        switch: &str,
        name: &str,
        readings: impl Iterator<Item = (usize, (u64, Option<u64>))>,
    ) -> Vec<Self> {
        let (switch, name) = (Arc::<str>::from(switch), Arc::<str>::from(name));
        let used =
            readings.filter(|(_, (value, bytes))| *value != 0 || bytes.is_some_and(|it| it != 0));
        used.map(|(index, (value, bytes))| Self {
            switch: switch.clone(),
            name: name.clone(),
            index,
            value,
            bytes,
        })
        .collect()
    }
}
