//! The instructions, and their assembler. Every jump goes forward, so all code ends.

use std::collections::HashMap;

/// The number of a 64-bit word in the executor's memory.
pub type Slot = u32;
/// A place in the code: a label while it is assembled, and an address afterwards.
pub type Label = u32;

/// An operation on two words. Comparisons give 0 or 1.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Alu {
    Add,
    Subtract,
    Multiply,
    /// It is 0 if the second word is.
    Remainder,
    And,
    Or,
    Xor,
    ShiftLeft,
    ShiftRight,
    ShiftRightSigned,
    /// Takes as many low bits as the second word says, as a signed number.
    SignExtend,
    Min,
    Equal,
    NotEqual,
    Less,
    LessSigned,
    LessOrEqual,
    LessOrEqualSigned,
}

impl Alu {
    #[inline]
    pub fn apply(self, a: u64, b: u64) -> u64 {
        match self {
            Self::Add => a.wrapping_add(b),
            Self::Subtract => a.wrapping_sub(b),
            Self::Multiply => a.wrapping_mul(b),
            Self::Remainder => a.checked_rem(b).unwrap_or(0),
            Self::And => a & b,
            Self::Or => a | b,
            Self::Xor => a ^ b,
            Self::ShiftLeft => a.unbounded_shl(b.min(64) as u32),
            Self::ShiftRight => a.unbounded_shr(b.min(64) as u32),
            Self::ShiftRightSigned => (a as i64 >> b.min(63)) as u64,
            Self::SignExtend => ((a << (64 - b)) as i64 >> (64 - b)) as u64,
            Self::Min => a.min(b),
            Self::Equal => (a == b).into(),
            Self::NotEqual => (a != b).into(),
            Self::Less => (a < b).into(),
            Self::LessSigned => ((a as i64) < b as i64).into(),
            Self::LessOrEqual => (a <= b).into(),
            Self::LessOrEqualSigned => (a as i64 <= b as i64).into(),
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Op {
    Move {
        to: Slot,
        from: Slot,
    },
    Compute {
        how: Alu,
        to: Slot,
        a: Slot,
        b: Slot,
    },
    Select {
        to: Slot,
        condition: Slot,
        yes: Slot,
        no: Slot,
    },
    Random {
        to: Slot,
        low: Slot,
        high: Slot,
    },
    Hash {
        to: Slot,
        calculation: u32,
    },
    Jump {
        target: Label,
    },
    JumpIfZero {
        condition: Slot,
        target: Label,
    },
    JumpIfEqual {
        a: Slot,
        b: Slot,
        target: Label,
    },
    /// Looks the key up, loads the parameters and jumps to the action.
    Apply {
        table: u32,
    },
    Count {
        counter: u32,
        index: Slot,
    },
    Load {
        to: Slot,
        register: u32,
        index: Slot,
    },
    Store {
        register: u32,
        index: Slot,
        from: Slot,
    },
    /// These two end the parser with an error if the frame is too short.
    Extract {
        header: u32,
    },
    Peek {
        to: Slot,
        offset: u32,
        bits: u32,
    },
    End,
}

#[derive(Default)]
pub struct Assembler {
    code: Vec<Op>,
    slots: Vec<u64>,
    constants: HashMap<u64, Slot>,
    /// Slots for intermediate values, and how many the current statement uses.
    scratch: Vec<Slot>,
    in_use: usize,
    addresses: Vec<Label>,
    /// Instructions before this address are behind a label, and must stay as they are.
    sealed: usize,
}

impl Assembler {
    pub fn slot(&mut self, initial: u64) -> Slot {
        self.slots.push(initial);
        self.slots.len() as Slot - 1
    }

    pub fn slot_count(&self) -> usize {
        self.slots.len()
    }

    pub fn constant(&mut self, value: u64) -> Slot {
        let slot = self.constants.get(&value).copied().unwrap_or_else(|| self.slot(value));
        self.constants.insert(value, slot);
        slot
    }

    /// A slot that keeps its value until the next statement begins.
    pub fn scratch(&mut self) -> Slot {
        if self.in_use == self.scratch.len() {
            let slot = self.slot(0);
            self.scratch.push(slot);
        }
        self.in_use += 1;
        self.scratch[self.in_use - 1]
    }

    pub fn begin_statement(&mut self) {
        (self.in_use, self.sealed) = (0, self.code.len());
    }

    pub fn emit(&mut self, op: Op) {
        self.code.push(op);
    }

    /// Copies a slot. A result that was just computed goes straight to `target` instead.
    pub fn copy(&mut self, target: Slot, from: Slot) {
        match self.code[self.sealed..].last_mut() {
            Some(Op::Compute { to, .. } | Op::Select { to, .. } | Op::Load { to, .. })
                if *to == from && self.scratch.contains(&from) =>
            {
                *to = target;
            }
            _ => self.emit(Op::Move { to: target, from }),
        }
    }

    pub fn set(&mut self, to: Slot, value: u64) {
        let from = self.constant(value);
        self.emit(Op::Move { to, from });
    }

    pub fn label(&mut self) -> Label {
        self.addresses.push(0);
        self.addresses.len() as Label - 1
    }

    pub fn place(&mut self, label: Label) {
        if self.code[self.sealed..].last() == Some(&Op::Jump { target: label }) {
            self.code.pop();
        }
        self.sealed = self.code.len();
        self.addresses[label as usize] = self.code.len() as Label;
    }

    /// The code, the slots, and the way from a label to its address.
    pub fn finish(self) -> (Vec<Op>, Vec<u64>, impl Fn(Label) -> Label) {
        let Self { mut code, slots, addresses, .. } = self;
        let address = move |label: Label| addresses[label as usize];
        for op in &mut code {
            if let Op::Jump { target }
            | Op::JumpIfZero { target, .. }
            | Op::JumpIfEqual { target, .. } = op
            {
                *target = address(*target);
            }
        }
        (code, slots, address)
    }
}
