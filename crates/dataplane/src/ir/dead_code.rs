//! Dead-code elimination, by a backward liveness analysis.

use fixedbitset::FixedBitSet;

use super::{Block, Instruction, Opcode};

/// The set of slots whose values may still be read.
pub type LiveSet = FixedBitSet;

/// Updates `live` backward across one instruction. Returns false if the instruction is dead.
fn transfer(instruction: &Instruction, live: &mut LiveSet) -> bool {
    use Opcode::{BigExpr, Compute, Extract, Hash, Load, Move, Select};
    let is_pure = matches!(
        instruction.opcode,
        Move | Compute { .. } | Select | Hash(_) | BigExpr(_) | Load(_)
    );
    if is_pure && !instruction.outputs.iter().any(|&slot| live[slot.into()]) {
        return false;
    }
    // An extraction that fails writes nothing, so its outputs stay live.
    if !matches!(instruction.opcode, Extract(_)) {
        instruction.outputs.iter().for_each(|&slot| live.remove(slot.into()));
    }
    live.extend(instruction.inputs.iter().map(|input| input.slot.into()));
    true
}

/// Removes dead instructions, and returns the slots that are live on entry.
pub fn eliminate_dead_code(blocks: &mut [Block], order: &[usize], live_out: &LiveSet) -> LiveSet {
    // Across a back edge, every slot that is read anywhere counts as live, so one pass is enough.
    let mut ever_read = live_out.clone();
    for block in order.iter().map(|&block| &blocks[block]) {
        let inputs = block
            .instructions
            .iter()
            .chain([&block.terminator])
            .flat_map(|instruction| &instruction.inputs);
        ever_read.extend(inputs.map(|input| input.slot.into()));
    }
    let mut live_in: Vec<Option<LiveSet>> = vec![None; blocks.len()];
    for &at in order.iter().rev() {
        let Block { instructions, terminator } = &mut blocks[at];
        let mut live = LiveSet::with_capacity(live_out.len());
        for &target in &terminator.targets {
            live.union_with(live_in[target as usize].as_ref().unwrap_or(&ever_read));
        }
        if terminator.targets.is_empty() {
            live.union_with(live_out);
        }
        transfer(terminator, &mut live);
        instructions.reverse();
        instructions.retain(|instruction| transfer(instruction, &mut live));
        instructions.reverse();
        live_in[at] = Some(live);
    }
    live_in[order[0]].take().unwrap_or_default()
}
