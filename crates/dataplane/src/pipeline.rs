//! A program with its state, and the interpreter that runs it on one packet.

use std::sync::Arc;

use quench_units::Time;
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use crate::code::{Binary, Cells, Label, Lookup, Op, Operand, Slot, Step, Work};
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

fn count(counter: &mut [u64], packet: &Packet) {
    counter[0] = counter[0].wrapping_add(1);
    counter[1] = counter[1].wrapping_add(packet.length());
}

fn color(meter: &mut Option<Box<Meter>>, counts_bytes: bool, packet: &Packet, now: Time) -> u64 {
    let cost = if counts_bytes { packet.length() } else { 1 };
    meter.as_mut().map_or(GREEN, |meter| meter.color(cost, now))
}

impl Table {
    /// Leaves the arguments in their slots, and gives the position of the action.
    #[inline(always)]
    pub fn apply(&mut self, key: &[u64], slots: &mut Slots, packet: &Packet, now: Time) -> usize {
        let row = self.lookup(key);
        slots[usize::from(HIT)] = (row != DEFAULT).into();
        if row != DEFAULT && (self.shape.has_counters || self.shape.meters_bytes.is_some()) {
            slots[usize::from(COLOR)] = self.account(row, packet, now);
        }
        let (action, arguments) = self.action(row);
        for (slot, argument) in (ARGUMENTS..).zip(arguments) {
            slots[usize::from(slot)] = *argument;
        }
        action
    }

    /// Passes an entry's own counter and meter, and gives the color.
    fn account(&mut self, row: Row, packet: &Packet, now: Time) -> u64 {
        let extras = &mut self.extras[row as usize];
        count(&mut extras.count, packet);
        color(&mut extras.meter, self.shape.meters_bytes == Some(true), packet, now)
    }
}

impl State {
    /// Runs one part of `program`.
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

    /// Gives a target unless the next instruction follows.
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
            Op::Compute(how, Binary { a, b, keep, to }) => {
                slots[at(to)] = how.apply(a.read(slots), b.read(slots)) & keep;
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
            Op::Extract { header, target } => match (&program.headers[*header], packet.rest()) {
                (header, rest) if rest.len() >= header.bytes => {
                    header.extract(rest, slots);
                    packet.parsed += header.bytes;
                }
                _ => return Some(*target),
            },
            Op::Peek { to, offset, bits, target } => {
                match peek(packet.rest(), *offset as usize, *bits) {
                    Some(value) => slots[at(to)] = value,
                    None => return Some(*target),
                }
            }
            Op::Step(step) => return self.step(program, step, slots, packet, now),
            Op::End => return Some(Label::MAX),
        }
        None
    }

    /// Gives the address of the action.
    #[inline(never)]
    fn apply(&mut self, lookup: &Lookup, slots: &mut Slots, packet: &Packet, now: Time) -> Label {
        let table = &mut self.tables[lookup.table];
        self.key.clear();
        self.key.resize(table.shape.key_words, 0);
        for &(part, word, by) in &lookup.parts {
            self.key[word] |= part.read(slots).wrapping_shl(by.into());
        }
        lookup.actions[table.apply(&self.key, slots, packet, now)]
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
