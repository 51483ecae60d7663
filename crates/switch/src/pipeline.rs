//! Executes a program on one packet at a time.

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use crate::bits;
use crate::program::Program;
use crate::program::code::{Alu, Label, Op, Slot};
use crate::program::layout::{Field, mask};

/// What goes along with a frame in a simulation, unseen by the program.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Cargo {
    /// The bytes that follow the frame's given ones. They take time, and no memory.
    pub unseen: u32,
    /// The owner's own. A clone has none.
    pub tag: Option<u32>,
}

#[derive(Debug, Clone, Default)]
pub struct Packet {
    /// The packet's part of the slots.
    pub fields: Vec<u64>,
    /// The frame as it arrived, and how much of it the parser took.
    pub frame: Vec<u8>,
    pub parsed: usize,
    pub cargo: Cargo,
}

impl Packet {
    pub fn length(&self) -> u64 {
        self.frame.len() as u64 + u64::from(self.cargo.unseen)
    }

    pub fn get(&self, field: Field) -> u64 {
        self.fields[field.slot as usize]
    }

    pub fn set(&mut self, field: Field, value: u64) {
        self.fields[field.slot as usize] = value & mask(field.bits);
    }
}

/// Packets and bytes. As a tuple, `vec!` leaves its pages unmapped until they are counted in.
pub type Count = (u64, u64);

/// A program and its state.
pub struct Pipeline {
    pub program: Program,
    pub counters: Vec<Vec<Count>>,
    registers: Vec<Vec<u64>>,
    slots: Vec<u64>,
    /// Room for a table and for a hash to work in.
    key: Vec<u64>,
    hashed: Vec<u8>,
    random: Xoshiro256PlusPlus,
}

impl Pipeline {
    pub fn new(program: Program, seed: u64) -> Self {
        Self {
            counters: program
                .counters
                .iter()
                .map(|(_, size)| vec![Count::default(); *size])
                .collect(),
            registers: program.registers.iter().map(|size| vec![0; *size]).collect(),
            slots: program.slots.clone(),
            key: Vec::new(),
            hashed: Vec::new(),
            random: Xoshiro256PlusPlus::seed_from_u64(seed),
            program,
        }
    }

    /// The fields of a packet before it is parsed.
    pub fn blank(&self) -> &[u64] {
        &self.program.slots[..self.program.layout.size]
    }

    /// Runs the parts of the program that begin at `starts`.
    pub fn run(&mut self, starts: &[Label], packet: &mut Packet) {
        let size = packet.fields.len();
        self.slots[..size].copy_from_slice(&packet.fields);
        for &start in starts {
            if self.execute(start, packet).is_none() {
                let layout = &self.program.layout;
                let error = layout.standard.parser_error;
                self.slots[error.slot as usize] = layout.too_short & mask(error.bits);
            }
        }
        packet.fields.copy_from_slice(&self.slots[..size]);
    }

    /// Gives `None` if the frame was too short. An index out of range reads 0 and writes nothing.
    fn execute(&mut self, mut next: Label, packet: &mut Packet) -> Option<()> {
        let (program, slots) = (&self.program, self.slots.as_mut_slice());
        let at = |slot: Slot| slot as usize;
        loop {
            let op = program.code[next as usize];
            next += 1;
            match op {
                Op::Move { to, from } => slots[at(to)] = slots[at(from)],
                Op::Compute { how, to, a, b } => {
                    slots[at(to)] = how.apply(slots[at(a)], slots[at(b)]);
                }
                Op::Select { to, condition, yes, no } => {
                    slots[at(to)] = slots[at(if slots[at(condition)] != 0 { yes } else { no })];
                }
                Op::Random { to, low, high } => {
                    let (low, high) = (slots[at(low)], slots[at(high)]);
                    slots[at(to)] = self.random.random_range(low..=high.max(low));
                }
                Op::Hash { to, calculation } => {
                    slots[at(to)] =
                        program.calculations[at(calculation)].value(slots, &mut self.hashed);
                }
                Op::Jump { target } => next = target,
                Op::JumpIfZero { condition, target } if slots[at(condition)] == 0 => next = target,
                Op::JumpIfEqual { a, b, target } if slots[at(a)] == slots[at(b)] => next = target,
                Op::JumpIfZero { .. } | Op::JumpIfEqual { .. } => {}
                Op::Apply { table } => next = program.tables[at(table)].apply(slots, &mut self.key),
                Op::Count { counter, index } => {
                    if let Some(cell) =
                        self.counters[at(counter)].get_mut(slots[at(index)] as usize)
                    {
                        cell.0 = cell.0.wrapping_add(1);
                        cell.1 = cell.1.wrapping_add(packet.length());
                    }
                }
                Op::Load { to, register, index } => {
                    let cell = self.registers[at(register)].get(slots[at(index)] as usize);
                    slots[at(to)] = cell.copied().unwrap_or(0);
                }
                Op::Store { register, index, from } => {
                    if let Some(cell) =
                        self.registers[at(register)].get_mut(slots[at(index)] as usize)
                    {
                        *cell = slots[at(from)];
                    }
                }
                Op::Extract { header } => {
                    let header = &program.layout.headers[at(header)];
                    let (bytes, mut offset) = (&packet.frame[packet.parsed..], 0);
                    bytes.get(..header.bytes)?;
                    for &Field { slot, bits, signed } in &header.pieces {
                        let value = bits::read(bytes, offset, bits);
                        slots[at(slot)] =
                            if signed { Alu::SignExtend.apply(value, bits.into()) } else { value };
                        offset += bits as usize;
                    }
                    slots[at(header.valid)] = 1;
                    packet.parsed += header.bytes;
                }
                Op::Peek { to, offset, bits } => {
                    let (bytes, offset) = (&packet.frame[packet.parsed..], offset as usize);
                    bytes.get(..(offset + bits as usize).div_ceil(8))?;
                    slots[at(to)] = bits::read(bytes, offset, bits);
                }
                Op::End => return Some(()),
            }
        }
    }

    /// Writes the frame that `packet` has become.
    pub fn deparse(&self, packet: &Packet, frame: &mut Vec<u8>) -> Cargo {
        let layout = &self.program.layout;
        frame.clear();
        let headers = self.program.emitted.iter().map(|&header| &layout.headers[header]);
        let valid = headers.filter(|header| packet.fields[header.valid as usize] != 0);
        let pieces = valid.flat_map(|header| &header.pieces);
        bits::pack(pieces.map(|&piece| (packet.get(piece), piece.bits)), frame);
        frame.extend_from_slice(&packet.frame[packet.parsed..]);
        let limit = packet.fields[layout.length_limit as usize];
        frame.truncate(limit.try_into().unwrap_or(usize::MAX));
        let unseen = (limit - frame.len() as u64).min(packet.cargo.unseen.into()) as u32;
        Cargo { unseen, ..packet.cargo }
    }
}
