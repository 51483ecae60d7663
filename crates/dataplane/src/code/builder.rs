//! Collects steps into blocks.

use super::{Alu, Block, Label, ONES, Operand, Slot, Step, Work};

/// These keep a compilation below a few seconds and 200 MB.
const MAX_SLOTS: usize = 1 << 14;
const MAX_STEPS: usize = 1 << 17;

#[derive(Default)]
pub struct Builder {
    pub blocks: Vec<Block>,
    /// The block that has no exit yet.
    open: Option<Label>,
    slots: usize,
    /// Slots for intermediate values, and how many the current statement uses.
    scratch: Vec<Slot>,
    in_use: usize,
    steps: usize,
}

impl Builder {
    /// Past the limit slots repeat, and [`excess`](Self::excess) says so.
    pub fn slot(&mut self) -> Slot {
        self.slots += 1;
        ONES + self.slots.min(MAX_SLOTS) as Slot
    }

    pub fn slot_count(&self) -> usize {
        self.slots + 1
    }

    /// The limit that the code has passed, if any.
    pub fn excess(&self) -> Option<&'static str> {
        let slots = (self.slots >= MAX_SLOTS).then_some("more than 2^14 words of fields");
        slots.or((self.steps > MAX_STEPS).then_some("programs of more than 2^17 instructions"))
    }

    /// A slot that keeps its value until the next statement begins.
    pub fn scratch(&mut self) -> Slot {
        if self.in_use == self.scratch.len() {
            let slot = self.slot();
            self.scratch.push(slot);
        }
        self.in_use += 1;
        self.scratch[self.in_use - 1]
    }

    pub fn begin_statement(&mut self) {
        self.in_use = 0;
    }

    pub fn label(&mut self) -> Label {
        self.steps += 1;
        self.blocks.push(Block::default());
        self.blocks.len() as Label - 1
    }

    /// Goes on in the block `label`.
    pub fn place(&mut self, label: Label) {
        self.jump(label);
        self.open = Some(label);
    }

    /// A step that nothing leads to is left out.
    pub fn emit(&mut self, work: Work, inputs: &[Operand], outputs: &[Slot]) {
        self.steps += 1 + inputs.len() / 4;
        if let Some(open) = self.open.filter(|_| self.steps <= MAX_STEPS) {
            let (inputs, outputs) = (inputs.to_vec(), outputs.to_vec());
            self.blocks[open as usize].steps.push(Step { work, inputs, outputs, targets: vec![] });
        }
    }

    pub fn exit(&mut self, work: Work, inputs: &[Operand], outputs: &[Slot], targets: &[Label]) {
        self.steps += (inputs.len() + outputs.len()) / 4;
        if let Some(open) = self.open.take() {
            let (inputs, outputs, targets) = (inputs.to_vec(), outputs.to_vec(), targets.to_vec());
            self.blocks[open as usize].exit = Step { work, inputs, outputs, targets };
        }
    }

    /// An exit whose first target is what follows.
    pub fn attempt(&mut self, work: Work, inputs: &[Operand], outputs: &[Slot], others: &[Label]) {
        let next = self.label();
        self.exit(work, inputs, outputs, &[&[next], others].concat());
        self.place(next);
    }

    /// Goes on if the two are equal.
    pub fn require(&mut self, a: Operand, b: Operand, otherwise: Label) {
        self.attempt(Work::IfEqual, &[a, b], &[], &[otherwise]);
    }

    pub fn jump(&mut self, target: Label) {
        self.exit(Work::Jump, &[], &[], &[target]);
    }

    pub fn end(&mut self) {
        self.exit(Work::End, &[], &[], &[]);
    }

    pub fn result(&mut self, work: Work, inputs: &[Operand]) -> Operand {
        let to = self.scratch();
        self.emit(work, inputs, &[to]);
        Operand::of(to)
    }

    pub fn compute(&mut self, how: Alu, a: Operand, b: Operand) -> Operand {
        let work = Work::Compute { how, keep: u64::MAX };
        how.shortcut(a, b).unwrap_or_else(|| self.result(work, &[a, b]))
    }

    pub fn update(&mut self, slot: Slot, how: Alu, by: Operand) {
        self.emit(Work::Compute { how, keep: u64::MAX }, &[Operand::of(slot), by], &[slot]);
    }

    pub fn copy(&mut self, to: Slot, from: Operand) {
        self.emit(Work::Move, &[from], &[to]);
    }

    /// Like [`copy`](Self::copy), for the last use of `from`. A result that was just computed goes
    /// straight to its place.
    pub fn deliver(&mut self, to: Slot, from: Operand) {
        let is_fresh = from.shift == 0 && self.scratch[..self.in_use].last() == Some(&from.slot);
        let last = self.open.and_then(|open| self.blocks[open as usize].steps.last_mut());
        let Some(last) = last.filter(|last| is_fresh && last.outputs == [from.slot]) else {
            return self.copy(to, from);
        };
        match &mut last.work {
            Work::Compute { keep, .. } => *keep &= from.mask,
            Work::Select => {
                last.inputs[1..].iter_mut().for_each(|one| *one = one.masked(from.mask))
            }
            _ => return self.copy(to, from),
        }
        last.outputs[0] = to;
    }
}
