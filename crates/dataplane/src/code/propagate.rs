//! Replaces copies and constants by their sources, and jumps past tests whose outcome is known.

use super::{Block, Label, Operand, Slot, Step, Work};

/// More would make long programs slow to compile.
const MAX_FACTS: usize = 64;
const MAX_HOPS: usize = 32;

/// In each pair, the first has the value of the second.
#[derive(Clone, Default)]
struct Facts(Vec<(Operand, Operand)>);

impl Facts {
    fn resolve(&self, operand: Operand) -> Operand {
        let covers = |(known, _): &&(Operand, Operand)| {
            (known.slot, known.footprint() & operand.footprint())
                == (operand.slot, operand.footprint())
                && known.shift <= operand.shift
        };
        self.0.iter().rev().find(covers).map_or(operand, |(known, value)| {
            value.shifted((operand.shift - known.shift).into()).masked(operand.mask)
        })
    }

    fn forget(&mut self, slots: &[Slot]) {
        self.0.retain(|(a, b)| !slots.contains(&a.slot) && !slots.contains(&b.slot));
    }

    fn learn(&mut self, known: Operand, value: Operand) {
        if known.known().is_none() && known.slot != value.slot {
            self.0.drain(..self.0.len().saturating_sub(MAX_FACTS));
            self.0.push((known, value));
        }
    }

    /// The only target that an exit can take.
    fn outcome(&self, exit: &Step) -> Option<Label> {
        let inputs = || [0, 1].map(|at| self.resolve(exit.inputs[at]));
        let holds = match exit.work {
            Work::Jump => true,
            Work::IfEqual | Work::IfLess if exit.targets[0] == exit.targets[1] => true,
            Work::IfEqual => match inputs() {
                [a, b] if a == b => true,
                [a, b] if a.known().is_some() && b.known().is_some() => false,
                [a, b] => (b.known()? & !a.mask != 0).then_some(false)?,
            },
            Work::IfLess => match inputs() {
                [a, b] if b.known().is_some_and(|limit| a.mask < limit) => true,
                [a, b] => (a.known()? >= b.mask).then_some(false)?,
            },
            _ => return None,
        };
        Some(exit.targets[usize::from(!holds)])
    }

    /// What holds once `exit` has gone to its target at `position`.
    fn after(&self, exit: &Step, position: usize) -> Self {
        let mut facts = self.clone();
        match (&exit.work, &exit.inputs[..], position) {
            (Work::IfEqual, &[a, b], 0) if b.known().is_some() => facts.learn(a, b),
            (Work::IfEqual, &[a, b], 1) if a.mask == 1 && b.known().is_some_and(|bit| bit <= 1) => {
                facts.learn(a, Operand::constant(b.mask ^ 1));
            }
            (Work::Extract(_), _, 0) => facts.learn(Operand::of(exit.outputs[0]), Operand::ONE),
            _ => {}
        }
        facts
    }

    /// Gives false if the step changes nothing.
    fn pass(&mut self, step: &mut Step) -> bool {
        step.inputs.iter_mut().for_each(|input| *input = self.resolve(*input));
        let plain = match (&step.work, &mut step.inputs[..]) {
            (Work::Move, [from]) => Some(*from),
            (Work::Compute { how, keep }, [a, b]) => how.shortcut(*a, *b).map(|v| v.masked(*keep)),
            (Work::Select, [test, yes, no]) => {
                test.known().map(|t| if t != 0 { *yes } else { *no })
            }
            (Work::Load(cells), [index, old]) if index.mask < cells.count.into() => {
                *old = Operand::ZERO;
                None
            }
            (Work::Random, [low, high, old]) if high.known().is_some_and(|h| low.mask <= h) => {
                *old = Operand::ZERO;
                None
            }
            _ => None,
        };
        let to = step.outputs.first().map(|&slot| Operand::of(slot));
        if plain.is_some() && plain == to.map(|to| self.resolve(to)) {
            return false;
        }
        self.forget(&step.outputs);
        if let Some((from, to)) = plain.zip(to) {
            (step.work, step.inputs) = (Work::Move, vec![from]);
            self.learn(to, from);
        }
        true
    }
}

pub fn propagate(blocks: &mut [Block], order: &[usize]) {
    let (mut is_passed, mut starts_loop) = (vec![false; blocks.len()], vec![false; blocks.len()]);
    for &block in order {
        is_passed[block] = true;
        for &target in &blocks[block].exit.targets {
            starts_loop[target as usize] |= is_passed[target as usize];
        }
    }
    let mut arriving: Vec<Option<Facts>> = vec![None; blocks.len()];
    for &block in order {
        let known = if block == order[0] || starts_loop[block] {
            Some(Facts::default())
        } else {
            arriving[block].take()
        };
        let Some(mut facts) = known else { continue };
        blocks[block].steps.retain_mut(|step| facts.pass(step));
        let mut exit = blocks[block].exit.clone();
        facts.pass(&mut exit);
        if let Some(target) = facts.outcome(&exit) {
            exit = Step { work: Work::Jump, targets: vec![target], ..Step::default() };
        }
        for position in 0..exit.targets.len() {
            let (facts, target) = (facts.after(&exit, position), &mut exit.targets[position]);
            for _ in 0..MAX_HOPS {
                let next = &blocks[*target as usize];
                let is_open = next.steps.is_empty() && !starts_loop[*target as usize];
                let Some(later) = facts.outcome(&next.exit).filter(|_| is_open) else { break };
                *target = later;
            }
            match &mut arriving[*target as usize] {
                Some(others) => others.0.retain(|fact| facts.0.contains(fact)),
                first => *first = Some(facts),
            }
        }
        blocks[block].exit = exit;
    }
}
