//! Runs instructions as the processor's own, on x86-64. The interpreter defines what each does, and
//! takes over for the rare ones.
#![allow(unsafe_code)]

#[cfg(test)]
mod tests;
mod x86;

use dynasmrt::mmap::{ExecutableBuffer, MutableBuffer};
use quench_units::Time;

use crate::code::{Label, Op};
use crate::header::Header;
use crate::packet::Packet;
use crate::pipeline::State;
use crate::program::Program;
use crate::slots::Slots;

/// The parser, ingress, egress or the deparser.
#[derive(Debug)]
pub struct Part {
    ops: Vec<Op>,
    /// There is none on another processor, or where the system forbids new executable memory.
    machine: Option<ExecutableBuffer>,
    /// How many words of counters and registers the machine code may touch.
    words: usize,
}

/// The machine code touches only the first four fields.
#[repr(C)]
struct Context<'a> {
    frame: *const u8,
    frame_bytes: usize,
    /// Stands in for the packet's.
    parsed: usize,
    length: u64,
    state: &'a mut State,
    program: &'a Program,
    ops: &'a [Op],
    packet: &'a mut Packet,
    now: Time,
}

type Entry = unsafe extern "C" fn(*mut Context<'_>, *mut Slots, *mut u64);

/// Has the interpreter carry out one instruction, and gives the address of the next.
extern "C" fn interpret(context: &mut Context<'_>, slots: &mut Slots, address: Label) -> Label {
    let Context { state, program, ops, packet, now, parsed, .. } = context;
    packet.parsed = *parsed;
    let target = state.execute(program, &ops[address as usize], slots, packet, *now);
    *parsed = packet.parsed;
    target.unwrap_or(address + 1)
}

/// Applies a table whose key is one word, and gives the position of the action.
extern "C" fn look_up(context: &mut Context<'_>, slots: &mut Slots, table: usize, key: u64) -> u32 {
    context.state.tables[table].apply(&[key], slots, context.packet, context.now) as u32
}

fn executable(bytes: &[u8]) -> Option<ExecutableBuffer> {
    let mut buffer = MutableBuffer::new(bytes.len()).ok()?;
    buffer.set_len(bytes.len());
    buffer.copy_from_slice(bytes);
    buffer.make_exec().ok()
}

impl Part {
    pub fn new(ops: Vec<Op>, headers: &[Header]) -> Self {
        let translated = cfg!(target_arch = "x86_64").then(|| x86::translate(&ops, headers));
        let (bytes, words) = translated.flatten().unzip();
        Self { ops, machine: bytes.as_deref().and_then(executable), words: words.unwrap_or(0) }
    }

    pub fn forget_machine_code(&mut self) {
        self.machine = None;
    }

    #[inline]
    pub fn run(
        &self,
        state: &mut State,
        program: &Program,
        slots: &mut Slots,
        packet: &mut Packet,
        now: Time,
    ) {
        let machine = match (&self.ops[..], &self.machine) {
            ([Op::End], _) => return,
            (_, Some(machine)) if self.words <= state.cells.len() => machine,
            (ops, _) => return state.interpret(program, ops, slots, packet, now),
        };
        let (cells, ops, length) = (state.cells.as_mut_ptr(), &self.ops[..], packet.length());
        let (frame, frame_bytes) = (packet.frame.as_ptr(), packet.frame.len());
        let parsed = packet.parsed.min(frame_bytes);
        let mut context =
            Context { frame, frame_bytes, parsed, length, state, program, ops, packet, now };
        // SAFETY: `translate` makes a function of this type. Every slot exists, and the code checks
        // each index against the frame's length or an array that lies within `words`. What it calls
        // neither moves the frame nor touches the cells.
        unsafe {
            std::mem::transmute::<*const u8, Entry>(machine.as_ptr())(&mut context, slots, cells)
        };
        context.packet.parsed = context.parsed;
    }
}
