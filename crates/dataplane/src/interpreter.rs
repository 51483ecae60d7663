//! The interpreter, which defines what each operation does. It runs whole stages where there is no
//! machine code, and single operations for the JIT.

use quench_units::Time;
use rand::RngExt;

use crate::action_profile::Reference;
use crate::bigint::to_words;
use crate::header::peek;
use crate::ir::{
    ARGUMENTS, Binary, COLOR, HIT, Instruction, Label, Lookup, Op, Opcode, Operand, Slot,
};
use crate::meter::{GREEN, Meter};
use crate::packet::Packet;
use crate::pipeline::State;
use crate::program::Program;
use crate::slots::Slots;
use crate::table::{DEFAULT_ENTRY, EntryHandle, Table};

fn count(counter: &mut [u64], packet: &Packet) {
    counter[0] = counter[0].wrapping_add(1);
    counter[1] = counter[1].wrapping_add(packet.length());
}

fn color(meter: &mut Option<Box<Meter>>, counts_bytes: bool, packet: &Packet, now: Time) -> u64 {
    let cost = if counts_bytes { packet.length() } else { 1 };
    meter.as_mut().map_or(GREEN, |meter| meter.color(cost, now))
}

#[inline(always)]
fn write_arguments(arguments: &[u64], slots: &mut Slots) {
    for (slot, argument) in (ARGUMENTS..).zip(arguments) {
        slots[usize::from(slot)] = *argument;
    }
}

impl Table {
    /// Looks `key` up, writes the action's arguments to their slots, and returns the action's
    /// index.
    #[inline(never)]
    fn apply(&mut self, key: &[u64], slots: &mut Slots, packet: &Packet, now: Time) -> usize {
        let row = self.lookup(key);
        slots[usize::from(HIT)] = (row != DEFAULT_ENTRY).into();
        if row != DEFAULT_ENTRY && self.schema.has_direct_resources() {
            slots[usize::from(COLOR)] = self.update_direct_resources(row, packet, now);
        }
        let (action, arguments) = self.packed_action(row);
        write_arguments(arguments, slots);
        action
    }

    /// Updates an entry's idle timer, counter and meter, and returns the meter's color.
    fn update_direct_resources(&mut self, row: EntryHandle, packet: &Packet, now: Time) -> u64 {
        let counts_bytes = self.schema.meter_counts_bytes == Some(true);
        let entry_data = self.entry_data_mut(row);
        if let Some(timer) = &mut entry_data.idle_timer {
            timer.last_hit = now;
        }
        count(&mut entry_data.count, packet);
        color(&mut entry_data.meter, counts_bytes, packet, now)
    }
}

impl State {
    /// Interprets one stage of `program`.
    #[inline(never)]
    pub fn interpret(
        &mut self,
        program: &Program,
        ops: &[Op],
        slots: &mut Slots,
        packet: &mut Packet,
        now: Time,
    ) {
        let mut address = 0;
        while let Some(op) = ops.get(address as usize) {
            address = self.execute(program, op, slots, packet, now).unwrap_or(address + 1);
        }
    }

    /// Executes one operation. Returns the address to jump to, or `None` to fall through.
    #[inline(always)]
    pub fn execute(
        &mut self,
        program: &Program,
        op: &Op,
        slots: &mut Slots,
        packet: &mut Packet,
        now: Time,
    ) -> Option<Label> {
        let at = |slot: &Slot| usize::from(*slot);
        match op {
            Op::Move { to, from } => slots[at(to)] = from.read(slots),
            Op::Compute(alu, Binary { a, b, result_mask, to }) => {
                slots[at(to)] = alu.apply(a.read(slots), b.read(slots)) & result_mask;
            }
            Op::Select { to, condition, yes, no } => {
                slots[at(to)] = if condition.read(slots) != 0 { yes } else { no }.read(slots);
            }
            Op::Count { cells, index } => {
                let cell = cells.locate(index.read(slots), 2)?;
                count(&mut self.cells[cell..cell + 2], packet);
            }
            Op::Load { to, cells, index, old } => {
                let cell = cells.locate(index.read(slots), 1);
                slots[at(to)] = cell.map_or_else(|| old.read(slots), |cell| self.cells[cell]);
            }
            Op::Store { cells, index, from } => {
                self.cells[cells.locate(index.read(slots), 1)?] = from.read(slots);
            }
            Op::Jump { target } => return Some(*target),
            Op::IfEqual { when, target, a, b } => {
                return ((a.read(slots) == b.read(slots)) == *when).then_some(*target);
            }
            Op::IfLess { when, target, a, b } => {
                return ((a.read(slots) < b.read(slots)) == *when).then_some(*target);
            }
            Op::Apply(lookup) => return Some(self.apply(lookup, slots, packet, now)),
            Op::Extract { header, target } => {
                match (&program.headers[*header], packet.unparsed()) {
                    (header, rest) if rest.len() >= header.bytes => {
                        header.extract(rest, slots);
                        packet.parsed += header.bytes;
                    }
                    _ => return Some(*target),
                }
            }
            Op::Peek { to, offset, bits, target } => {
                match peek(packet.unparsed(), *offset as usize, *bits) {
                    Some(value) => slots[at(to)] = value,
                    None => return Some(*target),
                }
            }
            Op::Read { to, word } => {
                slots[at(to)] = peek(&packet.frame[word.range()], 0, 8 * u32::from(word.bytes))?;
            }
            Op::Write { word, from } => {
                let bytes = from.read(slots).to_be_bytes();
                packet.frame[word.range()].copy_from_slice(&bytes[8 - usize::from(word.bytes)..]);
            }
            Op::Save { position, from } => {
                packet.queued_slots[usize::from(*position)] = from.read(slots)
            }
            Op::Restore { to, position } => {
                slots[at(to)] = packet.queued_slots[usize::from(*position)]
            }
            Op::Tabulated { to, tables, indices } => {
                let entries = tables
                    .iter()
                    .zip(indices)
                    .map(|(table, index)| table[usize::from(index.read(slots) as u8)]);
                slots[at(to)] = entries.fold(0, |sum, entry| sum ^ entry).into();
            }
            Op::Generic(instruction) => {
                return self.execute_generic(program, instruction, slots, packet, now);
            }
            Op::End => return Some(Label::MAX),
        }
        None
    }

    /// Applies a table, and returns the address of the action's code.
    #[inline(never)]
    fn apply(&mut self, lookup: &Lookup, slots: &mut Slots, packet: &Packet, now: Time) -> Label {
        let mut key = std::mem::take(&mut self.key);
        key.clear();
        key.resize(self.tables[lookup.table].schema.key_words, 0);
        for &(part, word, by) in &lookup.parts {
            key[word] |= part.read(slots).wrapping_shl(by.into());
        }
        let action = self.apply_table(lookup.table, &key, slots, packet, now);
        self.key = key;
        lookup.actions[action]
    }

    /// Like [`Table::apply`], in the table's frozen form if it has one.
    #[inline(always)]
    pub(crate) fn apply_table(
        &mut self,
        table: usize,
        key: &[u64],
        slots: &mut Slots,
        packet: &Packet,
        now: Time,
    ) -> usize {
        let Some(frozen) = self.frozen.get(table) else {
            return self.tables[table].apply(key, slots, packet, now);
        };
        let (action, is_hit, arguments) = frozen.lookup(key[0]);
        slots[usize::from(HIT)] = is_hit;
        write_arguments(&arguments[..self.tables[table].schema.argument_words()], slots);
        action
    }

    /// Executes a rare instruction that has no [`Op`] of its own. Returns as `execute` does.
    #[inline(never)]
    fn execute_generic(
        &mut self,
        program: &Program,
        instruction: &Instruction,
        slots: &mut Slots,
        packet: &mut Packet,
        now: Time,
    ) -> Option<Label> {
        let read = |operand: &Operand| operand.read(slots);
        let input = |position: usize| read(&instruction.inputs[position]);
        let result = match &instruction.opcode {
            Opcode::Hash(calculation) => {
                let pairs = instruction.inputs.as_chunks().0.iter();
                let parts = pairs.map(|[value, present]| (read(present) != 0).then(|| read(value)));
                calculation.value(parts, packet.unparsed(), &mut self.hash_input)
            }
            Opcode::Random if input(0) <= input(1) => self.random.random_range(input(0)..=input(1)),
            Opcode::Random => input(2),
            Opcode::Meter(meter) => {
                let array = &program.arrays.meters[*meter];
                let meter = array.cells.locate(input(0), 1).map(|cell| &mut self.meters[cell]);
                meter.map_or(input(1), |meter| color(meter, array.counts_bytes, packet, now))
            }
            Opcode::InValueSet(set) => {
                let pairs = instruction.inputs.as_chunks().0.iter();
                self.value_sets[*set]
                    .matches(pairs.map(|[key, mask]| (read(key), read(mask))))
                    .into()
            }
            Opcode::SelectMember(profile) => {
                let (reference, hash) = (Reference::unpack(input(0)), input(1) as u32);
                let Some((action, arguments)) = self.profiles[*profile].select(reference, hash)
                else {
                    return instruction.targets.last().copied();
                };
                write_arguments(arguments, slots);
                return Some(instruction.targets[action]);
            }
            Opcode::BigExpr(expr) => {
                let value = expr.value(&Vec::from_iter(instruction.inputs.iter().map(read)));
                let words =
                    instruction.outputs.iter().zip(to_words(&value, instruction.outputs.len()));
                words.for_each(|(&slot, word)| slots[usize::from(slot)] = word);
                return None;
            }
            Opcode::Advance if input(0) <= packet.unparsed().len() as u64 => {
                packet.parsed += input(0) as usize;
                return None;
            }
            Opcode::Extract(header) => {
                let header = &program.headers[*header];
                let length = (input(0) as usize).saturating_add(header.fixed_bytes());
                match packet.unparsed().get(..length) {
                    None => return Some(instruction.targets[1]),
                    Some(_) if length > header.bytes => return Some(instruction.targets[2]),
                    Some(bytes) => header.extract_variable(bytes, slots),
                }
                packet.parsed += length;
                return None;
            }
            _ => return instruction.targets.last().copied(),
        };
        slots[usize::from(instruction.outputs[0])] = result;
        None
    }
}
