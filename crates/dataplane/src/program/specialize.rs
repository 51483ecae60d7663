//! Specializes a program to the table entries that it will have, and to the arrays that anyone reads.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::OnceLock;

use super::{Array, Arrays, Interface, Program, Source};
use crate::ir::{
    ARGUMENTS, Block, Cells, HIT, Instruction, Label, Opcode, Operand, Slot, fold_zeros, optimize,
    remove_dead_code, written_slots,
};
use crate::table::Table;

const FAST_PATHS: usize = 4;
/// Each round can find more slots that stay at 0.
const ROUNDS: usize = 3;

/// What the tables of one program hold, on all its switches and at all times.
#[derive(Debug, Clone, Default)]
pub struct Usage(Vec<TableUsage>);

#[derive(Debug, Clone, Default)]
struct TableUsage {
    has_entries: bool,
    /// Each action that is in use, and those of its arguments that are always the same.
    actions: BTreeMap<usize, Vec<Option<u64>>>,
}

impl Usage {
    /// Adds all the tables of one switch.
    pub(crate) fn add(&mut self, tables: &[Table]) {
        self.0.resize_with(tables.len(), TableUsage::default);
        for (usage, table) in self.0.iter_mut().zip(tables) {
            for (position, (action, arguments)) in table.packed_actions().enumerate() {
                usage.has_entries |= position != 0;
                let first = || arguments.iter().copied().map(Some).collect();
                let constants = usage.actions.entry(action).or_insert_with(first).iter_mut();
                constants.zip(arguments).for_each(|(known, own)| _ = known.take_if(|it| it != own));
            }
        }
    }
}

impl Program {
    /// Makes a program that forwards exactly as this one does while its tables are within `usage`.
    ///
    /// It sends no digest. It has only the counters and registers that affect a packet, and those
    /// that are `observed`, by their names. The others have no cells.
    pub fn specialize(&self, usage: &Usage, observed: &[&str]) -> Self {
        let interface = Interface { digests: HashMap::new(), ..self.interface.clone() };
        let mut source = self.source.clone();
        (0..source.blocks.len()).for_each(|at| narrow_lookup(&mut source.blocks, at, usage));
        fold_constants(&mut source, &interface);
        let live = self.live_arrays(&source, &interface, observed);
        remove_writes(&mut source, &live);
        fold_constants(&mut source, &interface);
        let arrays = relocate(&self.arrays, &live, &mut source);
        source.blocks.iter_mut().flat_map(|block| &mut block.instructions).for_each(tabulate);
        let [parser, ingress, egress, deparser] = source.stages(&self.headers);
        Self {
            parser,
            ingress,
            egress,
            deparser,
            fast_paths: (0..FAST_PATHS).map(|_| OnceLock::new()).collect(),
            source,
            interface,
            headers: self.headers.clone(),
            emitted: self.emitted.clone(),
            tables: self.tables.clone(),
            profiles: self.profiles.clone(),
            value_sets: self.value_sets.clone(),
            port_state: arrays.port_state(),
            arrays,
            drop_port: self.drop_port,
        }
    }

    /// Finds the starts of the arrays that matter. A register that feeds only itself does not, so this
    /// begins with the `observed` ones, and adds those that the remaining code loads.
    fn live_arrays(
        &self,
        source: &Source,
        interface: &Interface,
        observed: &[&str],
    ) -> BTreeSet<u32> {
        let all = self.arrays.counters.iter().chain(&self.arrays.registers);
        let observed = all.filter(|array| observed.contains(&&*array.name) && array.size() != 0);
        let mut live = BTreeSet::from_iter(observed.map(|array| array.cells.start));
        loop {
            let mut trial = source.clone();
            remove_writes(&mut trial, &live);
            trial.simplify(interface, remove_dead_code);
            let before = live.len();
            live.extend(trial.instructions().filter_map(|it| match it.opcode {
                Opcode::Load(cells) => Some(cells.start),
                _ => None,
            }));
            // The words of a wide register stay together.
            for array in &self.arrays.registers {
                if array.runs().any(|run| live.contains(&run.start)) {
                    live.extend(array.runs().map(|run| run.start));
                }
            }
            if live.len() == before {
                return live;
            }
        }
    }
}

/// If a block ends in a lookup, cuts it off from the actions that no entry has, and tells each other
/// action what its entries have in common.
fn narrow_lookup(blocks: &mut Vec<Block>, at: usize, usage: &Usage) {
    let Opcode::Apply { table, .. } = blocks[at].terminator.opcode else { return };
    let (usage, targets) = (&usage.0[table], blocks[at].terminator.targets.clone());
    let mut edges = BTreeMap::new();
    for (&action, constants) in &usage.actions {
        let known = constants
            .iter()
            .zip(ARGUMENTS..)
            .filter_map(|(value, slot): (_, Slot)| Some((slot, (*value)?)));
        let known = known.chain((!usage.has_entries).then_some((HIT, 0)));
        let instructions =
            known.map(|(slot, value)| Instruction::copy(slot, Operand::constant(value))).collect();
        edges.insert(action, blocks.len() as Label);
        blocks.push(Block { instructions, terminator: Instruction::jump(targets[action]) });
    }
    let Some(first) = edges.values().next() else { return };
    let narrowed = (0..targets.len()).map(|action| *edges.get(&action).unwrap_or(first));
    blocks[at].terminator.targets = narrowed.collect();
}

fn fold_constants(source: &mut Source, interface: &Interface) {
    let own = &interface.intrinsics;
    let set_by_switch =
        own.set_on_arrival().into_iter().chain(own.set_at_dequeue()).chain(own.set_in_copies());
    let set_by_switch = source.slots(set_by_switch);
    for _ in 0..ROUNDS {
        source.simplify(interface, optimize);
        let mut written = set_by_switch.clone();
        source.starts.iter().for_each(|&start| written_slots(&source.blocks, start, &mut written));
        source.starts.iter().for_each(|&start| fold_zeros(&mut source.blocks, start, &written));
    }
    source.simplify(interface, optimize);
}

/// Removes the writes to all arrays but those that start at one of `live`.
fn remove_writes(source: &mut Source, live: &BTreeSet<u32>) {
    for block in &mut source.blocks {
        block.instructions.retain(|it| match it.opcode {
            Opcode::Count(cells) | Opcode::Store(cells) => live.contains(&cells.start),
            _ => true,
        });
    }
}

/// Moves the `live` arrays together, so that a switch has no memory for the others.
fn relocate(arrays: &Arrays, live: &BTreeSet<u32>, source: &mut Source) -> Arrays {
    let (mut moved, mut starts) = (Arrays { words: 0, ..arrays.clone() }, HashMap::new());
    let counters = moved.counters.iter_mut().map(|array| (array, true));
    for (array, is_counter) in
        counters.chain(moved.registers.iter_mut().map(|array| (array, false)))
    {
        let (Array { cells: old, bits, .. }, start) = (array.clone(), moved.words as u32);
        array.cells = Cells { start, count: if live.contains(&old.start) { old.count } else { 0 } };
        let runs = if is_counter { 1 } else { bits.div_ceil(64) };
        if array.size() != 0 {
            starts.extend(
                (0..runs).map(|run| (old.start + run * old.count, start + run * old.count)),
            );
            moved.words += array.size() * if is_counter { 2 } else { runs as usize };
        }
    }
    for instruction in source.blocks.iter_mut().flat_map(|block| &mut block.instructions) {
        if let Opcode::Count(cells) | Opcode::Load(cells) | Opcode::Store(cells) =
            &mut instruction.opcode
        {
            *cells = starts
                .get(&cells.start)
                .map_or(Cells::default(), |&start| Cells { start, ..*cells });
        }
    }
    moved
}

/// Replaces a short CRC, whose parts are all present, by a lookup for each byte.
pub(super) fn tabulate(instruction: &mut Instruction) {
    let Opcode::Hash(calculation) = &instruction.opcode else { return };
    let parts = instruction.inputs.as_chunks().0;
    let is_whole = parts.iter().all(|[_, present]| *present == Operand::ONE);
    if let Some((bytes, tables)) = is_whole.then(|| calculation.tabulate()).flatten() {
        let byte = |(part, shift): (usize, u8)| parts[part][0].shifted(shift.into()).masked(0xff);
        instruction.inputs = bytes.into_iter().map(byte).collect();
        instruction.opcode = Opcode::Tabulated(tables.into());
    }
}
