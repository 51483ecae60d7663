//! Builds the basic blocks of the intermediate representation.

use super::{Alu, Block, Instruction, Label, ONES, Opcode, Operand, Slot};

/// These limits keep a compilation below a few seconds and 200 MB.
const MAX_SLOTS: usize = 1 << 14;
const MAX_INSTRUCTIONS: usize = 1 << 17;

/// Collects instructions into blocks. Create a block with [`label`](Self::label), enter it with
/// [`start_block`](Self::start_block), [`emit`](Self::emit) instructions, and then
/// [`terminate`](Self::terminate) it.
#[derive(Default)]
pub struct Builder {
    pub blocks: Vec<Block>,
    /// The block that is being filled, which has no terminator yet.
    current: Option<Label>,
    slots: usize,
    /// The slots for temporary values. The current statement uses the first `in_use` of them.
    scratch: Vec<Slot>,
    in_use: usize,
    instructions: usize,
}

impl Builder {
    /// Makes a builder that adds to these blocks, and allocates no slot.
    pub fn extending(blocks: Vec<Block>) -> Self {
        Self { blocks, ..Self::default() }
    }

    /// Allocates a slot. Past the limit it repeats the last one, which
    /// [`exceeded_limit`](Self::exceeded_limit) reports.
    pub fn slot(&mut self) -> Slot {
        self.slots += 1;
        ONES + self.slots.min(MAX_SLOTS) as Slot
    }

    pub fn slot_count(&self) -> usize {
        self.slots + 1
    }

    /// Describes the size limit that the code has exceeded, if any.
    pub fn exceeded_limit(&self) -> Option<&'static str> {
        let slots = (self.slots >= MAX_SLOTS).then_some("more than 2^14 words of fields");
        slots.or((self.instructions > MAX_INSTRUCTIONS)
            .then_some("programs of more than 2^17 instructions"))
    }

    /// Allocates a temporary slot, which keeps its value until the next statement begins.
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
        self.instructions += 1;
        self.blocks.push(Block::default());
        self.blocks.len() as Label - 1
    }

    /// Makes `label` the current block. An unterminated block before it falls through to it.
    pub fn start_block(&mut self, label: Label) {
        self.jump(label);
        self.current = Some(label);
    }

    /// Appends an instruction to the current block. Unreachable code has no block, and is left out.
    pub fn emit(&mut self, opcode: Opcode, inputs: &[Operand], outputs: &[Slot]) {
        self.instructions += 1 + inputs.len() / 4;
        if let Some(current) = self.current.filter(|_| self.instructions <= MAX_INSTRUCTIONS) {
            let (inputs, outputs) = (inputs.to_vec(), outputs.to_vec());
            self.blocks[current as usize].instructions.push(Instruction {
                opcode,
                inputs,
                outputs,
                targets: vec![],
            });
        }
    }

    pub fn terminate(
        &mut self,
        opcode: Opcode,
        inputs: &[Operand],
        outputs: &[Slot],
        targets: &[Label],
    ) {
        self.instructions += (inputs.len() + outputs.len()) / 4;
        if let Some(current) = self.current.take() {
            let (inputs, outputs, targets) = (inputs.to_vec(), outputs.to_vec(), targets.to_vec());
            self.blocks[current as usize].terminator =
                Instruction { opcode, inputs, outputs, targets };
        }
    }

    /// Emits a terminator that continues in a new block on success, and otherwise goes to `others`.
    pub fn emit_fallible(
        &mut self,
        opcode: Opcode,
        inputs: &[Operand],
        outputs: &[Slot],
        others: &[Label],
    ) {
        let next = self.label();
        self.terminate(opcode, inputs, outputs, &[&[next], others].concat());
        self.start_block(next);
    }

    /// Continues if `a` equals `b`, and jumps to `otherwise` if not.
    pub fn require_equal(&mut self, a: Operand, b: Operand, otherwise: Label) {
        self.emit_fallible(Opcode::IfEqual, &[a, b], &[], &[otherwise]);
    }

    pub fn jump(&mut self, target: Label) {
        self.terminate(Opcode::Jump, &[], &[], &[target]);
    }

    pub fn end(&mut self) {
        self.terminate(Opcode::End, &[], &[], &[]);
    }

    pub fn emit_value(&mut self, opcode: Opcode, inputs: &[Operand]) -> Operand {
        let to = self.scratch();
        self.emit(opcode, inputs, &[to]);
        Operand::of(to)
    }

    pub fn compute(&mut self, alu: Alu, a: Operand, b: Operand) -> Operand {
        let opcode = Opcode::Compute { alu, result_mask: u64::MAX };
        alu.simplify(a, b).unwrap_or_else(|| self.emit_value(opcode, &[a, b]))
    }

    pub fn update(&mut self, slot: Slot, alu: Alu, by: Operand) {
        self.emit(
            Opcode::Compute { alu, result_mask: u64::MAX },
            &[Operand::of(slot), by],
            &[slot],
        );
    }

    pub fn copy(&mut self, to: Slot, from: Operand) {
        self.emit(Opcode::Move, &[from], &[to]);
    }

    /// Like [`copy`](Self::copy), for the last use of `from`. If the previous instruction computed
    /// `from`, it is changed to write to `to` directly.
    pub fn copy_last_use(&mut self, to: Slot, from: Operand) {
        let is_fresh = from.shift == 0 && self.scratch[..self.in_use].last() == Some(&from.slot);
        let last =
            self.current.and_then(|current| self.blocks[current as usize].instructions.last_mut());
        let Some(last) = last.filter(|last| is_fresh && last.outputs == [from.slot]) else {
            return self.copy(to, from);
        };
        match &mut last.opcode {
            Opcode::Compute { result_mask, .. } => *result_mask &= from.mask,
            Opcode::Select => {
                last.inputs[1..].iter_mut().for_each(|one| *one = one.masked(from.mask))
            }
            _ => return self.copy(to, from),
        }
        last.outputs[0] = to;
    }
}
