//! A program with its state, and how it is run on one packet.

use std::sync::Arc;

use quench_congestion::units::Time;
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use crate::code::{Alu, Binary, Cells, Label, Lookup, Op, Operand, Slot, Step, Work};
use crate::formula::to_words;
use crate::header::peek;
use crate::meter::{GREEN, Meter};
use crate::packet::Packet;
use crate::program::{ARGUMENTS, COLOR, HIT, Program};
use crate::slots::Slots;
use crate::table::{DEFAULT, Row, Table};

pub struct Pipeline {
    pub program: Arc<Program>,
    pub state: State,
}

pub struct State {
    pub tables: Vec<Table>,
    /// The counters and the registers. Their pages are unmapped until they are written.
    pub cells: Vec<u64>,
    pub meters: Vec<Option<Box<Meter>>>,
    random: Xoshiro256PlusPlus,
    /// Room for a key and for a hash's input.
    key: Vec<u64>,
    hashed: Vec<u8>,
}

impl Cells {
    /// The first word of a cell that has `words`.
    #[inline(always)]
    pub fn locate(self, index: u64, words: usize) -> Option<usize> {
        (index < self.count.into()).then(|| self.start as usize + words * index as usize)
    }
}

impl Pipeline {
    pub fn new(program: Arc<Program>, seed: u64) -> Self {
        let state = State {
            tables: program.tables.clone(),
            cells: vec![0; program.arrays.words],
            meters: vec![None; program.arrays.meter_cells],
            random: Xoshiro256PlusPlus::seed_from_u64(seed),
            key: Vec::new(),
            hashed: Vec::new(),
        };
        Self { program, state }
    }
}

#[inline(always)]
fn compute(how: Alu, &Binary { a, b, keep, to }: &Binary, slots: &mut Slots) {
    slots[usize::from(to)] = how.apply(a.read(slots), b.read(slots)) & keep;
}

fn count(counter: &mut [u64], packet: &Packet) {
    counter[0] = counter[0].wrapping_add(1);
    counter[1] = counter[1].wrapping_add(packet.length());
}

fn color(meter: &mut Option<Box<Meter>>, counts_bytes: bool, packet: &Packet, now: Time) -> u64 {
    let cost = if counts_bytes { packet.length() } else { 1 };
    meter.as_mut().map_or(GREEN, |meter| meter.color(cost, now))
}

impl State {
    /// Runs one part of `program`.
    pub fn run(
        &mut self,
        program: &Program,
        code: &[Op],
        slots: &mut Slots,
        packet: &mut Packet,
        now: Time,
    ) {
        let at = |slot: &Slot| usize::from(*slot);
        let from = |target: Label| code[target as usize..].iter();
        let mut next = code.iter();
        while let Some(op) = next.next() {
            match op {
                Op::Set { to, value } => slots[at(to)] = *value,
                Op::Move { to, from } => slots[at(to)] = from.read(slots),
                Op::Add(binary) => compute(Alu::Add, binary, slots),
                Op::Subtract(binary) => compute(Alu::Subtract, binary, slots),
                Op::Multiply(binary) => compute(Alu::Multiply, binary, slots),
                Op::Or(shift, binary) => compute(Alu::Or(*shift), binary, slots),
                Op::Compute(how, binary) => compute(*how, binary, slots),
                Op::Select { to, condition, yes, no } => {
                    slots[at(to)] = if condition.read(slots) != 0 { yes } else { no }.read(slots);
                }
                Op::Count { cells, index } => {
                    if let Some(cell) = cells.locate(index.read(slots), 2) {
                        count(&mut self.cells[cell..cell + 2], packet);
                    }
                }
                Op::Load { to, cells, index, old } => {
                    let cell = cells.locate(index.read(slots), 1);
                    slots[at(to)] = cell.map_or_else(|| old.read(slots), |cell| self.cells[cell]);
                }
                Op::Store { cells, index, from } => {
                    if let Some(cell) = cells.locate(index.read(slots), 1) {
                        self.cells[cell] = from.read(slots);
                    }
                }
                Op::Jump { target } => next = from(*target),
                Op::IfMasked { when, slot, target, mask, value } => {
                    if (slots[at(slot)] & mask == *value) == *when {
                        next = from(*target);
                    }
                }
                Op::IfEqual { when, target, a, b } => {
                    if (a.read(slots) == b.read(slots)) == *when {
                        next = from(*target);
                    }
                }
                Op::IfLess { when, target, a, b } => {
                    if (a.read(slots) < b.read(slots)) == *when {
                        next = from(*target);
                    }
                }
                Op::Apply(lookup) => next = from(self.apply(lookup, slots, packet, now)),
                Op::Extract { header, target } => {
                    match (&program.headers[*header], packet.rest()) {
                        (header, rest) if rest.len() >= header.bytes => {
                            header.extract(rest, slots);
                            packet.parsed += header.bytes;
                        }
                        _ => next = from(*target),
                    }
                }
                Op::Peek { to, offset, bits, target } => {
                    match peek(packet.rest(), *offset as usize, *bits) {
                        Some(value) => slots[at(to)] = value,
                        None => next = from(*target),
                    }
                }
                Op::Step(step) => {
                    if let Some(target) = self.step(program, step, slots, packet, now) {
                        next = from(target);
                    }
                }
                Op::End => return,
            }
        }
    }

    /// Gives the address of the action.
    #[inline(never)]
    fn apply(&mut self, lookup: &Lookup, slots: &mut Slots, packet: &Packet, now: Time) -> Label {
        let table = &mut self.tables[lookup.table];
        let parts = lookup
            .parts
            .iter()
            .map(|(part, word, by)| (*word, part.read(slots).wrapping_shl((*by).into())));
        let row = if lookup.parts.last().is_some_and(|(_, word, _)| *word == 0) {
            table.lookup(&[parts.fold(0, |key, (_, part)| key | part)])
        } else {
            self.key.clear();
            self.key.resize(table.shape.key_words, 0);
            parts.for_each(|(word, part)| self.key[word] |= part);
            table.lookup(&self.key)
        };
        slots[usize::from(HIT)] = (row != DEFAULT).into();
        if row != DEFAULT && (table.shape.has_counters || table.shape.meters_bytes.is_some()) {
            slots[usize::from(COLOR)] = Self::account(table, row, packet, now);
        }
        let (action, arguments) = table.action(row);
        for (slot, argument) in (ARGUMENTS..).zip(arguments) {
            slots[usize::from(slot)] = *argument;
        }
        lookup.actions[action]
    }

    /// Passes an entry's own counter and meter, and gives the color.
    fn account(table: &mut Table, row: Row, packet: &Packet, now: Time) -> u64 {
        let extras = &mut table.extras[row as usize];
        count(&mut extras.count, packet);
        color(&mut extras.meter, table.shape.meters_bytes == Some(true), packet, now)
    }

    /// The rarer steps. It gives a target unless the next instruction follows.
    #[inline(never)]
    fn step(
        &mut self,
        program: &Program,
        step: &Step,
        slots: &mut Slots,
        packet: &mut Packet,
        now: Time,
    ) -> Option<Label> {
        let read = |operand: &Operand| operand.read(slots);
        let input = |position: usize| read(&step.inputs[position]);
        let result = match &step.work {
            Work::Hash(calculation) => {
                let pairs = step.inputs.as_chunks().0.iter();
                let parts = pairs.map(|[value, present]| (read(present) != 0).then(|| read(value)));
                calculation.value(parts, packet.rest(), &mut self.hashed)
            }
            Work::Random if input(0) <= input(1) => self.random.random_range(input(0)..=input(1)),
            Work::Random => input(2),
            Work::Meter(meter) => {
                let array = &program.arrays.meters[*meter];
                let meter = array.cells.locate(input(0), 1).map(|cell| &mut self.meters[cell]);
                meter.map_or(input(1), |meter| color(meter, array.counts_bytes, packet, now))
            }
            Work::Formula(formula) => {
                let value = formula.value(&Vec::from_iter(step.inputs.iter().map(read)));
                let words = step.outputs.iter().zip(to_words(&value, step.outputs.len()));
                words.for_each(|(&slot, word)| slots[usize::from(slot)] = word);
                return None;
            }
            Work::Advance if input(0) <= packet.rest().len() as u64 => {
                packet.parsed += input(0) as usize;
                return None;
            }
            Work::Extract(header) => {
                let header = &program.headers[*header];
                let length = (input(0) as usize).saturating_add(header.fixed_bytes());
                match packet.rest().get(..length) {
                    None => return Some(step.targets[1]),
                    Some(_) if length > header.bytes => return Some(step.targets[2]),
                    Some(bytes) => header.extract_variable(bytes, slots),
                }
                packet.parsed += length;
                return None;
            }
            _ => return step.targets.last().copied(),
        };
        slots[usize::from(step.outputs[0])] = result;
        None
    }
}
