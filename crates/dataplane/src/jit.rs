//! The just-in-time compiler, which runs a pipeline stage as machine code on x86-64.
//!
//! The interpreter defines what each operation does. The machine code calls back into it for the
//! rare operations.
#![allow(unsafe_code)]

#[cfg(test)]
mod tests;
mod x86;

use dynasmrt::mmap::{ExecutableBuffer, MutableBuffer};
use quench_units::Time;

use crate::header::Header;
use crate::ir::{Label, Op};
use crate::packet::Packet;
use crate::pipeline::State;
use crate::program::Program;
use crate::slots::Slots;

/// One compiled stage of the pipeline: the parser, ingress, egress or the deparser.
#[derive(Debug)]
pub struct Stage {
    ops: Vec<Op>,
    /// This is `None` on other processors, and where the system forbids new executable memory. The
    /// stage is then interpreted.
    machine_code: Option<(ExecutableBuffer, EntryPoint)>,
    /// The number of words of counter and register memory that the machine code may access.
    cell_words: usize,
    /// How far into the frame the stage reads and writes without a check.
    frame_bytes: usize,
    /// How many of a packet's queued words and of a switch's tables it uses.
    queued_words: usize,
    tables: usize,
}

/// The argument of the machine code, which accesses only the first six fields. The others are for
/// the functions that it calls.
#[repr(C)]
struct Context<'a> {
    frame: *mut u8,
    frame_bytes: usize,
    /// The parser's offset, which replaces `packet.parsed` while the machine code runs.
    parsed: usize,
    length: u64,
    queued: *mut u64,
    frozen: *const usize,
    state: &'a mut State,
    program: &'a Program,
    ops: &'a [Op],
    packet: &'a mut Packet,
    now: Time,
}

type EntryPoint = unsafe extern "C" fn(*mut Context<'_>, *mut Slots, *mut u64);

/// Interprets the operation at `address` for the machine code, and returns the next address.
extern "C" fn interpret(context: &mut Context<'_>, slots: &mut Slots, address: Label) -> Label {
    let Context { state, program, ops, packet, now, parsed, .. } = context;
    packet.parsed = *parsed;
    let target = state.execute(program, &ops[address as usize], slots, packet, *now);
    *parsed = packet.parsed;
    target.unwrap_or(address + 1)
}

/// Applies a table with a one-word key for the machine code, and returns the action's index.
extern "C" fn look_up(context: &mut Context<'_>, slots: &mut Slots, table: usize, key: u64) -> u32 {
    context.state.apply_table(table, &[key], slots, context.packet, context.now) as u32
}

/// Gives the function, and the memory that must outlive each call of it.
fn executable(bytes: &[u8]) -> Option<(ExecutableBuffer, EntryPoint)> {
    let mut buffer = MutableBuffer::new(bytes.len()).ok()?;
    buffer.set_len(bytes.len());
    buffer.copy_from_slice(bytes);
    let buffer = buffer.make_exec().ok()?;
    // SAFETY: `translate` generates a function of this type.
    let entry_point = unsafe { std::mem::transmute::<*const u8, EntryPoint>(buffer.as_ptr()) };
    Some((buffer, entry_point))
}

impl Stage {
    pub fn new(ops: Vec<Op>, headers: &[Header]) -> Self {
        let translated = cfg!(target_arch = "x86_64").then(|| x86::translate(&ops, headers));
        let (bytes, words) = translated.flatten().unzip();
        let extent = |op: &Op| match op {
            Op::Read { word, .. } | Op::Write { word, .. } => [word.range().end, 0, 0],
            Op::Save { position, .. } | Op::Restore { position, .. } => {
                [0, usize::from(*position) + 1, 0]
            }
            Op::Apply(lookup) => [0, 0, lookup.table + 1],
            _ => [0; 3],
        };
        let [frame_bytes, queued_words, tables] =
            [0, 1, 2].map(|at| ops.iter().map(|op| extent(op)[at]).max().unwrap_or(0));
        Self {
            frame_bytes,
            queued_words,
            tables,
            ops,
            machine_code: bytes.as_deref().and_then(executable),
            cell_words: words.unwrap_or(0),
        }
    }

    pub fn discard_machine_code(&mut self) {
        self.machine_code = None;
    }

    #[inline(always)]
    pub fn run(
        &self,
        state: &mut State,
        program: &Program,
        slots: &mut Slots,
        packet: &mut Packet,
        now: Time,
    ) {
        let fits = self.cell_words <= state.cells.len()
            && self.frame_bytes <= packet.frame.len()
            && self.queued_words <= packet.queued_slots.len()
            && self.tables <= state.frozen.addresses().len();
        let (Some((_, machine_code)), true) = (&self.machine_code, fits) else {
            return state.interpret(program, &self.ops, slots, packet, now);
        };
        let (cells, ops, length) = (state.cells.as_mut_ptr(), &self.ops[..], packet.length());
        let (frame, frame_bytes) = (packet.frame.as_mut_ptr(), packet.frame.len());
        let (queued, frozen) =
            (packet.queued_slots.as_mut_ptr(), state.frozen.addresses().as_ptr());
        let parsed = packet.parsed.min(frame_bytes);
        let mut context = Context {
            frame,
            frame_bytes,
            parsed,
            length,
            queued,
            frozen,
            state,
            program,
            ops,
            packet,
            now,
        };
        // SAFETY: Every slot number is in bounds. The code checks each index against the frame's length,
        // or against an array that lies within `cell_words`. Its fixed offsets are those that `fits`
        // has checked. A hash's tables, which `ops` keeps alive, have an index of one byte. A frozen
        // table has offsets only to its own words, and a last level that ends every search. The
        // functions that the code calls move neither the frame nor the queued words, and do not access
        // the cells.
        unsafe { machine_code(&mut context, slots, cells) };
        context.packet.parsed = context.parsed;
    }
}
