//! Finds the counters and registers that a run records.

use std::ops::Range;

use quench_dataplane::{Pipeline, Program};
use quench_scenario::Recorded;
use quench_yaml::Problem;

use crate::names;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Counter,
    Register,
}

#[derive(Debug, Clone)]
pub struct RecordedArray {
    pub name: String,
    pub kind: Kind,
    pub cells: Range<usize>,
    /// Whether `cells` are all that it has.
    pub is_whole: bool,
    /// Its position among the program's arrays of its kind.
    position: usize,
}

impl RecordedArray {
    pub(crate) fn find(
        Recorded { name, cells, location }: &Recorded,
        program: &Program,
    ) -> Result<Self, Problem> {
        let all = program.counters().iter().chain(program.registers()).map(|array| &*array.name);
        let at = names::find(name, all, ["the program", "counter or register"], location)?;
        let (kind, position, array) = match at.checked_sub(program.counters().len()) {
            Some(at) => (Kind::Register, at, &program.registers()[at]),
            None => (Kind::Counter, at, &program.counters()[at]),
        };
        let size = array.size();
        let cells =
            cells.as_ref().map_or(0..size, |it| *it.start() as usize..*it.end() as usize + 1);
        if size == 0 {
            Err(location.problem(
                format!("`{name}` is a direct counter"),
                "record a counter that has an index",
            ))
        } else if kind == Kind::Register && array.bits > u64::BITS {
            Err(location.problem(
                format!("`{name}` has more than 64 bits, which bmv2 cannot report"),
                "split the register",
            ))
        } else if cells.end > size {
            Err(location.problem(
                format!("`{name}` has {size} cells"),
                format!("name cells from 0 to {}", size - 1),
            ))
        } else {
            Ok(Self {
                name: array.name.clone(),
                kind,
                is_whole: cells.len() == size,
                cells,
                position,
            })
        }
    }

    /// Gives a register's value, or a counter's packets and bytes.
    pub fn read(&self, pipeline: &Pipeline, cell: usize) -> (u64, Option<u64>) {
        match self.kind {
            Kind::Counter => {
                let [packets, bytes] = pipeline.counter(self.position, cell);
                (packets, Some(bytes))
            }
            Kind::Register => {
                (pipeline.register(self.position, cell).iter_u64_digits().next().unwrap_or(0), None)
            }
        }
    }
}
