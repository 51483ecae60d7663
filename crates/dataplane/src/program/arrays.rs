//! The counters, registers and meters that are indexed by number.

use anyhow::{Result, ensure};

use super::json::{self, Named};
use super::{MAX_BITS, TOO_WIDE, unsupported};
use crate::code::Cells;

/// A counter's cell takes two words, and a register's one for each 64 bits. A meter counts as 16.
const MAX_WORDS: u64 = 1 << 27;

#[derive(Debug)]
pub struct Array {
    pub name: String,
    /// A wide register's lowest words. Its higher ones follow, in runs of the same length.
    pub cells: Cells,
    /// Of a register.
    pub bits: u32,
    /// Of a meter.
    pub counts_bytes: bool,
}

/// The lists are in the JSON's order. A direct counter or meter has no cells here.
#[derive(Debug, Default)]
pub struct Arrays {
    pub counters: Vec<Array>,
    pub registers: Vec<Array>,
    pub meters: Vec<Array>,
    /// Those of all counters and registers.
    pub words: usize,
    pub meter_cells: usize,
}

impl Array {
    /// For each 64 bits of a register, the least significant first.
    pub fn runs(&self) -> impl Iterator<Item = Cells> + use<> {
        let Cells { start, count } = self.cells;
        (0..self.bits.div_ceil(64)).map(move |run| Cells { start: start + run * count, count })
    }
}

fn lay(array: &Named<json::Array>, words: u32, used: &mut usize, limit: u64) -> Result<Array> {
    let (start, count) = (*used as u64, if array.is_direct { 0 } else { array.size as u64 });
    let end = count.saturating_mul(words.max(1).into()).saturating_add(start);
    ensure!(end <= limit, unsupported("more than 1 GiB of counters and registers, or of meters"));
    *used = end as usize;
    let (name, cells) = (array.name.clone(), Cells { start: start as u32, count: count as u32 });
    Ok(Array { name, cells, bits: array.bitwidth, counts_bytes: array.unit == "bytes" })
}

impl Arrays {
    pub(super) fn new(json: &json::Program) -> Result<Self> {
        let mut all = Self::default();
        for counter in &json.counter_arrays {
            all.counters.push(lay(counter, 2, &mut all.words, MAX_WORDS)?);
        }
        for register in &json.register_arrays {
            ensure!(register.bitwidth <= MAX_BITS, unsupported(TOO_WIDE));
            let words = register.bitwidth.div_ceil(64);
            all.registers.push(lay(register, words, &mut all.words, MAX_WORDS)?);
        }
        for meter in &json.meter_arrays {
            ensure!(meter.rate_count == 2, unsupported("meters with other than two rates"));
            all.meters.push(lay(meter, 1, &mut all.meter_cells, MAX_WORDS / 16)?);
        }
        Ok(all)
    }
}
