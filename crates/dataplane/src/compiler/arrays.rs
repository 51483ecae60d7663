//! Allocates the memory of the indirect counters, registers and meters.

use anyhow::{Result, ensure};

use super::json::{self, Named};
use super::{MAX_BITS, TOO_WIDE, unsupported};
use crate::ir::Cells;
use crate::program::{Array, Arrays};

/// The limit on that memory, 1 GiB. A counter cell takes two words, a register cell takes one word
/// for every 64 bits, and a meter counts as 16 words.
const MAX_WORDS: u64 = 1 << 27;

fn allocate(array: &Named<json::Array>, words: u32, used: &mut usize, limit: u64) -> Result<Array> {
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
            all.counters.push(allocate(counter, 2, &mut all.words, MAX_WORDS)?);
        }
        for register in &json.register_arrays {
            ensure!(register.bitwidth <= MAX_BITS, unsupported(TOO_WIDE));
            let words = register.bitwidth.div_ceil(64);
            all.registers.push(allocate(register, words, &mut all.words, MAX_WORDS)?);
        }
        for meter in &json.meter_arrays {
            ensure!(meter.rate_count == 2, unsupported("meters with other than two rates"));
            all.meters.push(allocate(meter, 1, &mut all.meter_cells, MAX_WORDS / 16)?);
        }
        Ok(all)
    }
}
