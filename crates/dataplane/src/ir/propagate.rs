//! Copy propagation, constant propagation and jump threading.

use super::{Block, Instruction, Label, Opcode, Operand, Slot};

/// These limits keep long programs quick to compile.
const MAX_FACTS: usize = 64;
const MAX_THREADED_JUMPS: usize = 32;

/// The equalities that hold at one point of the code: the first of each pair equals the second.
#[derive(Clone, Default)]
struct Facts(Vec<(Operand, Operand)>);

impl Facts {
    fn resolve(&self, operand: Operand) -> Operand {
        let covers = |(known, _): &&(Operand, Operand)| {
            (known.slot, known.slot_mask() & operand.slot_mask())
                == (operand.slot, operand.slot_mask())
                && known.shift <= operand.shift
        };
        self.0.iter().rev().find(covers).map_or(operand, |(known, value)| {
            value.shifted((operand.shift - known.shift).into()).masked(operand.mask)
        })
    }

    fn kill(&mut self, slots: &[Slot]) {
        self.0.retain(|(a, b)| !slots.contains(&a.slot) && !slots.contains(&b.slot));
    }

    fn record(&mut self, known: Operand, value: Operand) {
        if known.as_constant().is_none() && known.slot != value.slot {
            self.0.drain(..self.0.len().saturating_sub(MAX_FACTS));
            self.0.push((known, value));
        }
    }

    /// Returns the target of a terminator, if the facts leave only one possible.
    fn known_target(&self, terminator: &Instruction) -> Option<Label> {
        let inputs = || [0, 1].map(|at| self.resolve(terminator.inputs[at]));
        let holds = match terminator.opcode {
            Opcode::Jump => true,
            Opcode::IfEqual | Opcode::IfLess if terminator.targets[0] == terminator.targets[1] => {
                true
            }
            Opcode::IfEqual => match inputs() {
                [a, b] if a == b => true,
                [a, b] if a.as_constant().is_some() && b.as_constant().is_some() => false,
                [a, b] => (b.as_constant()? & !a.mask != 0).then_some(false)?,
            },
            Opcode::IfLess => match inputs() {
                [a, b] if b.as_constant().is_some_and(|limit| a.mask < limit) => true,
                [a, b] => (a.as_constant()? >= b.mask).then_some(false)?,
            },
            _ => return None,
        };
        Some(terminator.targets[usize::from(!holds)])
    }

    /// Returns the facts that hold on the edge from `terminator` to its target at `position`.
    fn on_edge(&self, terminator: &Instruction, position: usize) -> Self {
        let mut facts = self.clone();
        match (&terminator.opcode, &terminator.inputs[..], position) {
            (Opcode::IfEqual, &[a, b], 0) if b.as_constant().is_some() => facts.record(a, b),
            (Opcode::IfEqual, &[a, b], 1)
                if a.mask == 1 && b.as_constant().is_some_and(|bit| bit <= 1) =>
            {
                facts.record(a, Operand::constant(b.mask ^ 1));
            }
            (Opcode::Extract(_), _, 0) => {
                facts.record(Operand::of(terminator.outputs[0]), Operand::ONE)
            }
            _ => {}
        }
        facts
    }

    /// Simplifies an instruction and records its effect. Returns false if it is redundant.
    fn rewrite(&mut self, instruction: &mut Instruction) -> bool {
        instruction.inputs.iter_mut().for_each(|input| *input = self.resolve(*input));
        let simplified = match (&instruction.opcode, &mut instruction.inputs[..]) {
            (Opcode::Move, [from]) => Some(*from),
            (Opcode::Compute { alu, result_mask }, [a, b]) => {
                alu.simplify(*a, *b).map(|v| v.masked(*result_mask))
            }
            (Opcode::Select, [test, yes, no]) => {
                test.as_constant().map(|t| if t != 0 { *yes } else { *no })
            }
            (Opcode::Load(cells), [index, old]) if index.mask < cells.count.into() => {
                *old = Operand::ZERO;
                None
            }
            (Opcode::Random, [low, high, old])
                if high.as_constant().is_some_and(|h| low.mask <= h) =>
            {
                *old = Operand::ZERO;
                None
            }
            _ => None,
        };
        let to = instruction.outputs.first().map(|&slot| Operand::of(slot));
        if simplified.is_some() && simplified == to.map(|to| self.resolve(to)) {
            return false;
        }
        self.kill(&instruction.outputs);
        if let Some((from, to)) = simplified.zip(to) {
            (instruction.opcode, instruction.inputs) = (Opcode::Move, vec![from]);
            self.record(to, from);
        }
        true
    }
}

/// Makes one forward pass over `blocks`. `order` must be their reverse postorder.
pub fn propagate(blocks: &mut [Block], order: &[usize]) {
    let (mut is_visited, mut is_loop_header) =
        (vec![false; blocks.len()], vec![false; blocks.len()]);
    for &block in order {
        is_visited[block] = true;
        for &target in &blocks[block].terminator.targets {
            is_loop_header[target as usize] |= is_visited[target as usize];
        }
    }
    let mut facts_in: Vec<Option<Facts>> = vec![None; blocks.len()];
    for &block in order {
        let known = if block == order[0] || is_loop_header[block] {
            Some(Facts::default())
        } else {
            facts_in[block].take()
        };
        let Some(mut facts) = known else { continue };
        blocks[block].instructions.retain_mut(|instruction| facts.rewrite(instruction));
        let mut terminator = blocks[block].terminator.clone();
        if matches!(terminator.opcode, Opcode::End) {
            continue;
        }
        facts.rewrite(&mut terminator);
        if let Some(target) = facts.known_target(&terminator) {
            terminator = Instruction::jump(target);
        }
        for position in 0..terminator.targets.len() {
            let (facts, target) =
                (facts.on_edge(&terminator, position), &mut terminator.targets[position]);
            for _ in 0..MAX_THREADED_JUMPS {
                let next = &blocks[*target as usize];
                let is_skippable =
                    next.instructions.is_empty() && !is_loop_header[*target as usize];
                let Some(later) = facts.known_target(&next.terminator).filter(|_| is_skippable)
                else {
                    break;
                };
                *target = later;
            }
            match &mut facts_in[*target as usize] {
                Some(others) => others.0.retain(|fact| facts.0.contains(fact)),
                first => *first = Some(facts),
            }
        }
        blocks[block].terminator = terminator;
    }
}
