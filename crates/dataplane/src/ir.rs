//! The intermediate representation (IR) that programs compile to, and its optimizer.
//!
//! A [`Builder`] collects basic blocks of [`Instruction`]s, which work on numbered 64-bit slots.
//! [`optimize`] simplifies the blocks, and [`assemble`] lowers them to a flat list of [`Op`]s.

mod alu;
mod assemble;
mod builder;
mod dead_code;
mod operand;
mod propagate;
mod zeros;

use std::ops::Range;
use std::sync::Arc;

pub use alu::Alu;
pub use assemble::{Binary, Lookup, Op, assemble};
pub use builder::Builder;
pub use dead_code::LiveSet;
pub use operand::{ARGUMENTS, COLOR, HIT, ONES, Operand, Slot, mask};
pub use zeros::{fold_zeros, written_slots};

use crate::bigint::BigExpr;
use crate::graph::reverse_postorder;
use crate::hash::Calculation;

/// The index of a block, or after [`assemble`] the address of an operation.
pub type Label = u32;

/// The offset of an array in the pipeline's memory, and its number of cells.
#[derive(Debug, Clone, Copy, Default)]
pub struct Cells {
    pub start: u32,
    pub count: u32,
}

/// Up to eight bytes at a fixed offset in a frame.
#[derive(Debug, Clone, Copy)]
pub struct FrameWord {
    pub start: u16,
    pub bytes: u8,
}

/// What an instruction does. If an index is out of range, nothing is written, and the result is the
/// input `old`, which is the destination's previous value.
#[derive(Debug, Clone, Default)]
pub enum Opcode {
    Move,
    /// Applies an ALU operation to the two inputs, and masks the result.
    Compute {
        alu: Alu,
        result_mask: u64,
    },
    /// The inputs are a condition, the value if it is true, and the value if it is false.
    Select,
    /// The inputs are the minimum, the maximum and `old`.
    Random,
    /// The inputs are pairs of a value and a flag for its presence.
    Hash(Calculation),
    BigExpr(BigExpr),
    Count(Cells),
    /// The inputs are an index and `old`.
    Load(Cells),
    Store(Cells),
    /// The inputs are an index and `old`.
    Meter(usize),
    /// Gives 1 if a value set has a key, and else 0. The inputs are pairs of a word of the key and
    /// a word of the mask, least significant first.
    InValueSet(usize),
    /// Gives the XOR of one entry of each table, which the table's input selects.
    Tabulated(Arc<[[u32; 256]]>),
    /// These two load and store a word of a header that is known to be in the frame.
    Read(FrameWord),
    Write(FrameWord),
    /// These two store and load one of the words that go with a packet through its queue.
    Save(u16),
    Restore(u16),

    // The remaining opcodes are terminators, which end a block.
    Jump,
    /// Goes to the first target if the two inputs are equal, and otherwise to the second.
    IfEqual,
    IfLess,
    /// Applies a table. `places` gives each input's key word and left shift, and the targets are
    /// the table's actions. The lookup has no other effect if the table `is_pure`.
    Apply {
        table: usize,
        is_pure: bool,
        places: Vec<(usize, u8)>,
    },
    /// Selects a member of an action profile, and writes its arguments to their slots. The inputs
    /// are the entry's reference and the packet's hash. The targets are the profile's actions, and
    /// a last one for a group that has no member to select.
    SelectMember(usize),
    /// `Extract`, `Peek` and `Advance` go to the second target if the frame is too short. For a
    /// header with a `varbit`, the input is that field's length in bytes, and the third target is
    /// taken if that is too long.
    Extract(usize),
    Peek {
        offset: u32,
        bits: u32,
    },
    Advance,
    /// The inputs are slots that are read after this exit, beside those that are read after any.
    #[default]
    End,
}

/// One instruction of the IR. Only a terminator has targets.
#[derive(Debug, Clone, Default)]
pub struct Instruction {
    pub opcode: Opcode,
    pub inputs: Vec<Operand>,
    pub outputs: Vec<Slot>,
    pub targets: Vec<Label>,
}

/// A basic block.
#[derive(Debug, Clone, Default)]
pub struct Block {
    pub instructions: Vec<Instruction>,
    pub terminator: Instruction,
}

/// Optimizes the code that is reachable from `start`, given the slots that are read after it.
/// Returns the slots that are live on entry.
pub fn optimize(blocks: &mut [Block], start: Label, live_out: &LiveSet) -> LiveSet {
    let round = |_| {
        propagate::propagate(blocks, &block_order(blocks, start));
        remove_dead_code(blocks, start, live_out)
    };
    // Each round empties some blocks, which the next round can thread jumps through.
    (0..3).map(round).reduce(|_, last| last).unwrap_or_default()
}

/// Removes the code whose results are never read, and returns the slots that are live on entry.
pub fn remove_dead_code(blocks: &mut [Block], start: Label, live_out: &LiveSet) -> LiveSet {
    dead_code::eliminate_dead_code(blocks, &block_order(blocks, start), live_out)
}

/// Lists the instructions and the terminators that are reachable from `start`.
pub fn instructions(blocks: &[Block], start: Label) -> impl Iterator<Item = &Instruction> {
    let blocks = block_order(blocks, start).into_iter().map(|at| &blocks[at]);
    blocks.flat_map(|block| block.instructions.iter().chain([&block.terminator]))
}

/// Returns the blocks that are reachable from `start`, in reverse postorder.
pub fn block_order(blocks: &[Block], start: Label) -> Vec<usize> {
    reverse_postorder(start as usize, |block| {
        blocks[block].terminator.targets.iter().map(|&next| next as usize)
    })
}

impl Instruction {
    pub fn jump(target: Label) -> Self {
        Self { opcode: Opcode::Jump, targets: vec![target], ..Self::default() }
    }

    pub fn copy(to: Slot, from: Operand) -> Self {
        Self { opcode: Opcode::Move, inputs: vec![from], outputs: vec![to], targets: Vec::new() }
    }
}

impl FrameWord {
    pub fn range(self) -> Range<usize> {
        self.start.into()..usize::from(self.start) + usize::from(self.bytes)
    }
}

impl Cells {
    /// Returns the offsets of the whole array, where each cell takes `words` words.
    #[inline]
    pub fn range(self, words: usize) -> Range<usize> {
        self.start as usize..self.start as usize + words * self.count as usize
    }

    /// Returns the offset of the cell at `index`, where each cell takes `words` words.
    #[inline(always)]
    pub fn locate(self, index: u64, words: usize) -> Option<usize> {
        (index < self.count.into()).then(|| self.start as usize + words * index as usize)
    }
}
