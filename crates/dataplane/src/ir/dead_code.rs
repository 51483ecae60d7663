//! Dead-code elimination, by a backward liveness analysis.

use fixedbitset::FixedBitSet;

use super::{Block, Instruction, Label, Opcode};

/// The set of slots whose values may still be read.
pub type LiveSet = FixedBitSet;

/// Updates `live` backward across one instruction. Returns false if the instruction is dead.
fn transfer(instruction: &Instruction, live: &mut LiveSet) -> bool {
    use Opcode::{BigExpr, Compute, Extract, Hash, Load, Move, Read, Select, Tabulated};
    let is_pure = matches!(
        instruction.opcode,
        Move | Compute { .. } | Select | Hash(_) | BigExpr(_) | Load(_) | Read(_) | Tabulated(_)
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

/// Whether a terminator only chooses among targets that are all the same.
fn is_dead_branch(terminator: &Instruction, live: &LiveSet) -> bool {
    let Instruction { opcode, outputs, targets, .. } = terminator;
    matches!(opcode, Opcode::IfEqual | Opcode::IfLess | Opcode::Apply { is_pure: true, .. })
        && targets.first().is_some_and(|first| targets.iter().all(|target| target == first))
        && !outputs.iter().any(|&slot| live[slot.into()])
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
    // A block that does nothing stands for the one that it jumps to.
    let mut stands_for = Vec::from_iter(0..blocks.len() as Label);
    for &at in order.iter().rev() {
        let Block { instructions, terminator } = &mut blocks[at];
        let mut live = LiveSet::with_capacity(live_out.len());
        for target in &mut terminator.targets {
            *target = stands_for[*target as usize];
            live.union_with(live_in[*target as usize].as_ref().unwrap_or(&ever_read));
        }
        if is_dead_branch(terminator, &live) {
            *terminator = Instruction::jump(terminator.targets[0]);
        }
        if terminator.targets.is_empty() {
            live.union_with(live_out);
        }
        transfer(terminator, &mut live);
        instructions.reverse();
        instructions.retain(|instruction| transfer(instruction, &mut live));
        instructions.reverse();
        if instructions.is_empty() && matches!(terminator.opcode, Opcode::Jump) {
            stands_for[at] = terminator.targets[0];
        }
        live_in[at] = Some(live);
    }
    live_in[order[0]].take().unwrap_or_default()
}
