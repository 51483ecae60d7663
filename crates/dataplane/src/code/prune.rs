//! Removes the steps whose results nothing reads.

use fixedbitset::FixedBitSet;

use super::{Block, Step, Work};

/// The slots whose values may still be read.
pub type Live = FixedBitSet;

/// Goes back over one step, and gives whether it is needed.
fn pass(step: &Step, live: &mut Live) -> bool {
    use Work::{Compute, Extract, Formula, Hash, Load, Move, Select};
    let is_pure =
        matches!(step.work, Move | Compute { .. } | Select | Hash(_) | Formula(_) | Load(_));
    if is_pure && !step.outputs.iter().any(|&slot| live[slot.into()]) {
        return false;
    }
    // An extraction that fails writes nothing.
    if !matches!(step.work, Extract(_)) {
        step.outputs.iter().for_each(|&slot| live.remove(slot.into()));
    }
    live.extend(step.inputs.iter().map(|input| input.slot.into()));
    true
}

/// Gives what is live at the start.
pub fn prune(blocks: &mut [Block], order: &[usize], needed: &Live) -> Live {
    // Whatever is read anywhere counts as live around a loop, and so one pass is enough.
    let mut ever_read = needed.clone();
    for block in order.iter().map(|&block| &blocks[block]) {
        let inputs = block.steps.iter().chain([&block.exit]).flat_map(|step| &step.inputs);
        ever_read.extend(inputs.map(|input| input.slot.into()));
    }
    let mut at_start: Vec<Option<Live>> = vec![None; blocks.len()];
    for &at in order.iter().rev() {
        let Block { steps, exit } = &mut blocks[at];
        let mut live = Live::with_capacity(needed.len());
        for &target in &exit.targets {
            live.union_with(at_start[target as usize].as_ref().unwrap_or(&ever_read));
        }
        if exit.targets.is_empty() {
            live.union_with(needed);
        }
        pass(exit, &mut live);
        steps.reverse();
        steps.retain(|step| pass(step, &mut live));
        steps.reverse();
        at_start[at] = Some(live);
    }
    at_start[order[0]].take().unwrap_or_default()
}
