//! Describes the indirect counters, meters and registers of a compiled program.

use crate::ir::Cells;

/// An indirect counter, meter or register, whose cells are addressed by index.
#[derive(Debug, Clone)]
pub struct Array {
    pub name: String,
    /// For a register wider than 64 bits, these cells hold the lowest words. The higher words
    /// follow in runs of the same length.
    pub(crate) cells: Cells,
    /// The width of a register.
    pub bits: u32,
    /// Whether a meter counts bytes rather than packets.
    pub(crate) counts_bytes: bool,
}

/// All arrays of a program, in the JSON's order. A direct counter or meter is listed with no cells.
#[derive(Debug, Clone, Default)]
pub struct Arrays {
    pub counters: Vec<Array>,
    pub registers: Vec<Array>,
    pub meters: Vec<Array>,
    /// The total number of words of the counters and registers.
    pub words: usize,
    pub meter_cells: usize,
}

impl Arrays {
    /// Finds the words of the register that `p4/include/quench/port_state.p4` declares.
    pub fn port_state(&self) -> Option<std::ops::Range<usize>> {
        let is_it = |it: &&Array| it.name == "quench_port_state" && it.bits == 64 && it.size() == 3;
        Some(self.registers.iter().find(is_it)?.cells.range(1))
    }
}

impl Array {
    /// Returns the number of cells.
    pub fn size(&self) -> usize {
        self.cells.count as usize
    }

    /// Returns the cells of each 64-bit word of a register, least significant first.
    pub(crate) fn runs(&self) -> impl Iterator<Item = Cells> + use<> {
        let Cells { start, count } = self.cells;
        (0..self.bits.div_ceil(64)).map(move |run| Cells { start: start + run * count, count })
    }
}
