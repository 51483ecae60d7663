//! Replaces the slots that stay at 0 by that constant.

use super::{Block, Instruction, Label, LiveSet, Opcode, Operand, block_order, instructions};

fn is_zeroing(instruction: &Instruction) -> bool {
    matches!(instruction.opcode, Opcode::Move) && instruction.inputs == [Operand::ZERO]
}

/// Adds the slots to which the code after `start` may write anything but 0.
pub fn written_slots(blocks: &[Block], start: Label, written: &mut LiveSet) {
    let writes = instructions(blocks, start).filter(|it| !is_zeroing(it));
    written.extend(writes.flat_map(|it| &it.outputs).map(|&slot| usize::from(slot)));
}

/// Takes every slot but those in `written` to hold 0, and so neither reads nor writes it.
pub fn fold_zeros(blocks: &mut [Block], start: Label, written: &LiveSet) {
    for at in block_order(blocks, start) {
        let Block { instructions, terminator } = &mut blocks[at];
        instructions.retain(|it| !is_zeroing(it) || written[it.outputs[0].into()]);
        let terminator = Some(terminator).filter(|it| !matches!(it.opcode, Opcode::End));
        let inputs = instructions.iter_mut().chain(terminator).flat_map(|it| &mut it.inputs);
        for input in inputs.filter(|it| it.as_constant().is_none() && !written[it.slot.into()]) {
            *input = Operand::ZERO;
        }
    }
}
