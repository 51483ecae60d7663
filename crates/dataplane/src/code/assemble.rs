//! Lays blocks out as instructions. The commonest steps get a form of their own.

use super::{Alu, Block, Cells, Label, Operand, Slot, Step, Work, order};

#[derive(Debug)]
pub struct Binary {
    pub a: Operand,
    pub b: Operand,
    pub keep: u64,
    pub to: Slot,
}

#[derive(Debug)]
pub struct Lookup {
    pub table: usize,
    /// Each part of the key, with its word and how far left it goes.
    pub parts: Box<[(Operand, usize, u8)]>,
    pub actions: Box<[Label]>,
}

impl Lookup {
    pub fn has_one_word(&self) -> bool {
        self.parts.last().is_some_and(|(_, word, _)| *word == 0)
    }
}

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
    /// These jump if the outcome of their test is `when`.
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
    /// Any other. It goes on with the next instruction in place of its first target.
    Step(Box<Step>),
    End,
}

fn plain(step: Step) -> Op {
    let to = step.outputs.first().copied().unwrap_or_default();
    match (&step.work, &step.inputs[..]) {
        (Work::Move, &[from]) => Op::Move { to, from },
        (&Work::Compute { how, keep }, &[a, b]) => Op::Compute(how, Binary { a, b, keep, to }),
        (Work::Select, &[condition, yes, no]) => Op::Select { to, condition, yes, no },
        (&Work::Count(cells), &[index]) => Op::Count { cells, index },
        (&Work::Load(cells), &[index, old]) => Op::Load { to, cells, index, old },
        (&Work::Store(cells), &[index, from]) => Op::Store { cells, index, from },
        (&Work::Extract(header), []) => Op::Extract { header, target: step.targets[1] },
        (&Work::Peek { offset, bits }, []) => {
            Op::Peek { to, offset, bits, target: step.targets[1] }
        }
        _ => Op::Step(Box::new(step)),
    }
}

/// An exit, and the block that must follow it.
fn leaving(exit: Step, next: Option<Label>) -> (Option<Op>, Option<Label>) {
    let first = exit.targets.first().copied();
    match (&exit.work, &exit.inputs[..], &exit.targets[..]) {
        (Work::End, ..) => (Some(Op::End), None),
        (Work::Jump, ..) => (None, first),
        (Work::IfEqual | Work::IfLess, &[a, b], &[yes, no]) => {
            let when = next != Some(yes);
            let (target, rest) = if when { (yes, no) } else { (no, yes) };
            let op = match exit.work {
                Work::IfLess => Op::IfLess { when, target, a, b },
                _ => Op::IfEqual { when, target, a, b },
            };
            (Some(op), Some(rest))
        }
        (Work::Apply { table, places }, inputs, actions) => {
            let parts = inputs.iter().zip(places).map(|(&part, &(word, by))| (part, word, by));
            let lookup = Lookup { table: *table, parts: parts.collect(), actions: actions.into() };
            (Some(Op::Apply(lookup)), None)
        }
        _ => (Some(plain(exit)), first),
    }
}

/// The code from `start` on, where each slot gets its number from `numbers`.
pub fn assemble(blocks: &mut [Block], start: Label, numbers: &[Slot]) -> Vec<Op> {
    let order = order(blocks, start);
    let is_end = |block: &Block| block.steps.is_empty() && block.exit.targets.is_empty();
    let ends: Vec<_> = blocks.iter().map(is_end).collect();
    let (mut code, mut addresses) = (Vec::new(), vec![0; blocks.len()]);
    for (position, &at) in order.iter().enumerate() {
        let Block { mut steps, mut exit } = std::mem::take(&mut blocks[at]);
        for step in steps.iter_mut().chain([&mut exit]) {
            let slots = step.inputs.iter_mut().map(|input| &mut input.slot);
            slots.chain(&mut step.outputs).for_each(|slot| *slot = numbers[usize::from(*slot)]);
        }
        addresses[at] = code.len() as Label;
        code.extend(steps.into_iter().map(plain));
        let next = order.get(position + 1).map(|&next| next as Label);
        let (op, rest) = leaving(exit, next);
        code.extend(op);
        let jump = |target| if ends[target as usize] { Op::End } else { Op::Jump { target } };
        code.extend(rest.filter(|_| rest != next).map(jump));
    }
    for op in &mut code {
        let targets = match op {
            Op::Jump { target }
            | Op::IfEqual { target, .. }
            | Op::IfLess { target, .. }
            | Op::Extract { target, .. }
            | Op::Peek { target, .. } => std::slice::from_mut(target),
            Op::Apply(lookup) => &mut lookup.actions,
            Op::Step(step) => &mut step.targets,
            _ => continue,
        };
        targets.iter_mut().for_each(|target| *target = addresses[*target as usize]);
    }
    code
}
