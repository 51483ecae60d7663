//! The steps that a program compiles to, from their first form to what the executor runs.
//!
//! A [`Builder`] collects blocks of [`Step`]s over numbered 64-bit slots. [`optimize`] shortens
//! them, and [`assemble`] lays them out as [`Op`]s.

mod alu;
mod assemble;
mod builder;
mod operand;
mod propagate;
mod prune;

pub use alu::Alu;
pub use assemble::{Binary, Lookup, Op, assemble};
pub use builder::Builder;
pub use operand::{ONES, Operand, Slot, mask};
pub use prune::Live;

use crate::formula::Formula;
use crate::hash::Calculation;

/// The number of a block, and after [`assemble`] the address of an instruction.
pub type Label = u32;

/// Where an array's cells begin among all of the program's, and how many it has.
#[derive(Debug, Clone, Copy, Default)]
pub struct Cells {
    pub start: u32,
    pub count: u32,
}

/// What a step does. Where an index is out of range nothing is written, and `old` is the result.
#[derive(Debug, Clone, Default)]
pub enum Work {
    Move,
    /// Of the result, the bits of `keep` are kept.
    Compute {
        how: Alu,
        keep: u64,
    },
    /// It takes a condition, and the values for true and for false.
    Select,
    /// It takes the least, the greatest and `old`.
    Random,
    /// It takes each part of the input, and whether that is present.
    Hash(Calculation),
    Formula(Formula),
    Count(Cells),
    /// It takes an index and `old`.
    Load(Cells),
    Store(Cells),
    /// It takes an index and `old`.
    Meter(usize),

    // The others end a block.
    Jump,
    /// To the first target if the two inputs are equal, and else to the second.
    IfEqual,
    IfLess,
    /// Each input goes to a word of the key, shifted left. The targets are the table's actions.
    Apply {
        table: usize,
        places: Vec<(usize, u8)>,
    },
    /// These go to the second target if the frame is too short. For a header with a `varbit`, the
    /// input is that field's bytes, and the third target is for when they are too many.
    Extract(usize),
    Peek {
        offset: u32,
        bits: u32,
    },
    Advance,
    #[default]
    End,
}

#[derive(Debug, Clone, Default)]
pub struct Step {
    pub work: Work,
    pub inputs: Vec<Operand>,
    pub outputs: Vec<Slot>,
    pub targets: Vec<Label>,
}

#[derive(Debug, Default)]
pub struct Block {
    pub steps: Vec<Step>,
    pub exit: Step,
}

/// Shortens the code from `start` on, of which only `needed` is read afterwards. Gives the slots
/// whose first values it needs.
pub fn optimize(blocks: &mut [Block], start: Label, needed: &Live) -> Live {
    let round = |_| {
        propagate::propagate(blocks, &order(blocks, start));
        prune::prune(blocks, &order(blocks, start), needed)
    };
    // Each round empties blocks, which the next one can jump past.
    (0..3).map(round).reduce(|_, last| last).unwrap_or_default()
}

/// The blocks that can be reached, each before those that follow it, except around a loop.
fn order(blocks: &[Block], start: Label) -> Vec<usize> {
    let (mut seen, mut order) = (vec![false; blocks.len()], Vec::new());
    let mut stack = vec![(start as usize, false)];
    while let Some((block, is_leaving)) = stack.pop() {
        if is_leaving {
            order.push(block);
        } else if !std::mem::replace(&mut seen[block], true) {
            stack.push((block, true));
            stack.extend(blocks[block].exit.targets.iter().map(|&next| (next as usize, false)));
        }
    }
    order.reverse();
    order
}
