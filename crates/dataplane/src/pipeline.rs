//! A loaded program with its mutable state, and the control plane's access to that state.

use std::ops::Range;
use std::sync::Arc;

use num_bigint::BigUint;
use rand::SeedableRng;
use rand::rngs::Xoshiro256PlusPlus;

use crate::action_profile::ActionProfile;
use crate::bigint::from_words;
use crate::meter::Meter;
use crate::program::Program;
use crate::table::{FrozenTables, Table};
use crate::value_set::ValueSet;

/// A program that is loaded on a switch, with its table entries, counters, meters and registers.
///
/// Every object is addressed by its index in the lists of [`Program`]. An accessor panics
/// if that index or a cell's index is out of range.
pub struct Pipeline {
    pub(crate) program: Arc<Program>,
    pub(crate) state: State,
}

/// Everything that packets and the control plane can change.
pub struct State {
    pub tables: Vec<Table>,
    /// The entries of the tables that an [`Installation`](crate::Installation) has frozen. They take
    /// the place of those in `tables`.
    pub frozen: FrozenTables,
    pub profiles: Vec<ActionProfile>,
    pub value_sets: Vec<ValueSet>,
    /// The memory of all counters and registers. The kernel maps its pages only when they are
    /// written.
    pub cells: Vec<u64>,
    pub meters: Vec<Option<Box<Meter>>>,
    /// How many frames have arrived that no fast path took.
    pub general_frames: u64,
    pub random: Xoshiro256PlusPlus,
    /// Scratch space for a lookup key and for the input of a hash.
    pub key: Vec<u64>,
    pub hash_input: Vec<u8>,
}

impl Pipeline {
    pub(crate) fn new(program: Arc<Program>, seed: u64) -> Self {
        let state = State {
            tables: program.tables.clone(),
            frozen: FrozenTables::new(vec![None; program.tables.len()]),
            profiles: program.profiles.iter().cloned().map(ActionProfile::new).collect(),
            value_sets: program.value_sets.clone(),
            cells: vec![0; program.arrays.words],
            meters: vec![None; program.arrays.meter_cells],
            general_frames: 0,
            random: Xoshiro256PlusPlus::seed_from_u64(seed),
            key: Vec::new(),
            hash_input: Vec::new(),
        };
        Self { program, state }
    }

    pub fn program(&self) -> &Program {
        &self.program
    }

    pub fn table(&self, index: usize) -> &Table {
        &self.state.tables[index]
    }

    pub fn table_mut(&mut self, index: usize) -> &mut Table {
        &mut self.state.tables[index]
    }

    pub fn profile(&self, index: usize) -> &ActionProfile {
        &self.state.profiles[index]
    }

    pub fn profile_mut(&mut self, index: usize) -> &mut ActionProfile {
        &mut self.state.profiles[index]
    }

    pub fn value_set(&self, index: usize) -> &ValueSet {
        &self.state.value_sets[index]
    }

    pub fn value_set_mut(&mut self, index: usize) -> &mut ValueSet {
        &mut self.state.value_sets[index]
    }

    /// Returns the packets and the bytes of one counter cell.
    #[inline]
    pub fn counter(&self, array: usize, index: usize) -> [u64; 2] {
        self.state.cells[self.program.counters()[array].cells.range(2)].as_chunks().0[index]
    }

    /// Sets the packets and the bytes of a range of counter cells.
    pub fn set_counters(&mut self, array: usize, indices: Range<usize>, count: [u64; 2]) {
        let words = &mut self.state.cells[self.program.counters()[array].cells.range(2)];
        words.as_chunks_mut().0[indices].fill(count);
    }

    /// Returns one meter cell, or `None` if it is not configured and so marks every packet green.
    #[inline]
    pub fn meter(&self, array: usize, index: usize) -> Option<&Meter> {
        self.state.meters[self.program.meters()[array].cells.range(1)][index].as_deref()
    }

    /// Gives each meter cell in a range its own copy of `meter`.
    pub fn set_meters(&mut self, array: usize, indices: Range<usize>, meter: Option<Box<Meter>>) {
        self.state.meters[self.program.meters()[array].cells.range(1)][indices].fill(meter);
    }

    /// Returns the value of one register cell.
    pub fn register(&self, array: usize, index: usize) -> BigUint {
        let runs = self.program.registers()[array].runs();
        from_words(runs.map(|run| self.state.cells[run.range(1)][index]))
    }

    /// Sets a range of register cells to `value`, which must fit the register's width.
    pub fn set_registers(&mut self, array: usize, indices: Range<usize>, value: &BigUint) {
        let words = value.iter_u64_digits().chain(std::iter::repeat(0));
        for (run, word) in self.program.registers()[array].runs().zip(words) {
            self.state.cells[run.range(1)][indices.clone()].fill(word);
        }
    }
}
