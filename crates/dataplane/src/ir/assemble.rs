//! Lowers basic blocks to a flat list of [`Op`]s, which the interpreter and the JIT run. The most
//! common instructions get a specialized operation.

use std::sync::Arc;

use super::{
    ARGUMENTS, Alu, Block, Cells, FrameWord, Instruction, Label, Opcode, Operand, Slot, block_order,
};

#[derive(Debug)]
pub struct Binary {
    pub a: Operand,
    pub b: Operand,
    pub result_mask: u64,
    pub to: Slot,
}

#[derive(Debug)]
pub struct Lookup {
    pub table: usize,
    /// Each part of the key, with the index of its key word and its left shift there.
    pub parts: Box<[(Operand, usize, u8)]>,
    pub actions: Box<[Label]>,
    /// How many words of arguments the lookup writes.
    pub arguments: u16,
}

impl Lookup {
    pub fn has_one_word(&self) -> bool {
        self.parts.last().is_some_and(|(_, word, _)| *word == 0)
    }
}

/// An executable operation. A target is an index into the stage's list of operations.
#[derive(Debug)]
#[repr(u8)]
pub enum Op {
    Move {
        to: Slot,
        from: Operand,
    },
    Compute(Alu, Binary),
    Select {
        to: Slot,
        condition: Operand,
        yes: Operand,
        no: Operand,
    },
    Count {
        cells: Cells,
        index: Operand,
    },
    Load {
        to: Slot,
        cells: Cells,
        index: Operand,
        old: Operand,
    },
    Store {
        cells: Cells,
        index: Operand,
        from: Operand,
    },
    Jump {
        target: Label,
    },
    /// `IfEqual` and `IfLess` jump if the result of their test equals `when`.
    IfEqual {
        when: bool,
        target: Label,
        a: Operand,
        b: Operand,
    },
    IfLess {
        when: bool,
        target: Label,
        a: Operand,
        b: Operand,
    },
    Apply(Lookup),
    Extract {
        header: usize,
        target: Label,
    },
    Peek {
        to: Slot,
        offset: u32,
        bits: u32,
        target: Label,
    },
    Read {
        to: Slot,
        word: FrameWord,
    },
    Write {
        word: FrameWord,
        from: Operand,
    },
    Save {
        position: u16,
        from: Operand,
    },
    Restore {
        to: Slot,
        position: u16,
    },
    Tabulated {
        to: Slot,
        tables: Arc<[[u32; 256]]>,
        indices: Box<[Operand]>,
    },
    /// Any other instruction. It falls through instead of jumping to its first target.
    Generic(Box<Instruction>),
    End,
}

impl Op {
    /// Gives the addresses to which the operation may jump.
    pub fn targets(&self) -> &[Label] {
        match self {
            Self::Jump { target }
            | Self::IfEqual { target, .. }
            | Self::IfLess { target, .. }
            | Self::Extract { target, .. }
            | Self::Peek { target, .. } => std::slice::from_ref(target),
            Self::Apply(lookup) => &lookup.actions,
            Self::Generic(instruction) => &instruction.targets,
            _ => &[],
        }
    }
}

fn lower(instruction: Instruction) -> Op {
    let to = instruction.outputs.first().copied().unwrap_or_default();
    match (&instruction.opcode, &instruction.inputs[..]) {
        (Opcode::Move, &[from]) => Op::Move { to, from },
        (&Opcode::Compute { alu, result_mask }, &[a, b]) => {
            Op::Compute(alu, Binary { a, b, result_mask, to })
        }
        (Opcode::Select, &[condition, yes, no]) => Op::Select { to, condition, yes, no },
        (&Opcode::Count(cells), &[index]) => Op::Count { cells, index },
        (&Opcode::Load(cells), &[index, old]) => Op::Load { to, cells, index, old },
        (&Opcode::Store(cells), &[index, from]) => Op::Store { cells, index, from },
        (&Opcode::Extract(header), []) => Op::Extract { header, target: instruction.targets[1] },
        (&Opcode::Peek { offset, bits }, []) => {
            Op::Peek { to, offset, bits, target: instruction.targets[1] }
        }
        (&Opcode::Read(word), []) => Op::Read { to, word },
        (&Opcode::Write(word), &[from]) => Op::Write { word, from },
        (&Opcode::Save(position), &[from]) => Op::Save { position, from },
        (&Opcode::Restore(position), []) => Op::Restore { to, position },
        (Opcode::Tabulated(tables), indices) => {
            Op::Tabulated { to, tables: tables.clone(), indices: indices.into() }
        }
        _ => Op::Generic(Box::new(instruction)),
    }
}

/// Lowers a terminator. Also returns the block that control falls through to, if there is one.
fn lower_terminator(terminator: Instruction, next: Option<Label>) -> (Option<Op>, Option<Label>) {
    let first = terminator.targets.first().copied();
    match (&terminator.opcode, &terminator.inputs[..], &terminator.targets[..]) {
        (Opcode::End, ..) => (Some(Op::End), None),
        (Opcode::Jump, ..) => (None, first),
        (Opcode::IfEqual | Opcode::IfLess, &[a, b], &[yes, no]) => {
            let when = next != Some(yes);
            let (target, fallthrough) = if when { (yes, no) } else { (no, yes) };
            let op = match terminator.opcode {
                Opcode::IfLess => Op::IfLess { when, target, a, b },
                _ => Op::IfEqual { when, target, a, b },
            };
            (Some(op), Some(fallthrough))
        }
        (Opcode::Apply { table, places, .. }, inputs, actions) => {
            let parts = inputs.iter().zip(places).map(|(&part, &(word, by))| (part, word, by));
            let arguments =
                terminator.outputs.iter().filter(|slot| **slot >= ARGUMENTS).count() as u16;
            let lookup = Lookup {
                table: *table,
                parts: parts.collect(),
                actions: actions.into(),
                arguments,
            };
            (Some(Op::Apply(lookup)), None)
        }
        _ => (Some(lower(terminator)), first),
    }
}

/// Assembles the code that is reachable from `start`.
pub fn assemble(blocks: &[Block], start: Label) -> Vec<Op> {
    let order = block_order(blocks, start);
    let is_end =
        |block: &Block| block.instructions.is_empty() && block.terminator.targets.is_empty();
    let ends: Vec<_> = blocks.iter().map(is_end).collect();
    let (mut code, mut addresses) = (Vec::new(), vec![0; blocks.len()]);
    for (position, &at) in order.iter().enumerate() {
        let Block { instructions, terminator } = blocks[at].clone();
        addresses[at] = code.len() as Label;
        code.extend(instructions.into_iter().map(lower));
        let next = order.get(position + 1).map(|&next| next as Label);
        let (op, fallthrough) = lower_terminator(terminator, next);
        code.extend(op);
        let jump = |target| if ends[target as usize] { Op::End } else { Op::Jump { target } };
        code.extend(fallthrough.filter(|_| fallthrough != next).map(jump));
    }
    for op in &mut code {
        let targets = match op {
            Op::Jump { target }
            | Op::IfEqual { target, .. }
            | Op::IfLess { target, .. }
            | Op::Extract { target, .. }
            | Op::Peek { target, .. } => std::slice::from_mut(target),
            Op::Apply(lookup) => &mut lookup.actions,
            Op::Generic(instruction) => &mut instruction.targets,
            _ => continue,
        };
        targets.iter_mut().for_each(|target| *target = addresses[*target as usize]);
    }
    code
}
