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
    machine_code: Option<ExecutableBuffer>,
    /// The number of words of counter and register memory that the machine code may access.
    cell_words: usize,
}

/// The argument of the machine code, which accesses only the first four fields. The others are for
/// the functions that it calls.
#[repr(C)]
struct Context<'a> {
    frame: *const u8,
    frame_bytes: usize,
    /// The parser's offset, which replaces `packet.parsed` while the machine code runs.
    parsed: usize,
    length: u64,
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
    context.state.tables[table].apply(&[key], slots, context.packet, context.now) as u32
}

fn executable(bytes: &[u8]) -> Option<ExecutableBuffer> {
    let mut buffer = MutableBuffer::new(bytes.len()).ok()?;
    buffer.set_len(bytes.len());
    buffer.copy_from_slice(bytes);
    buffer.make_exec().ok()
}

impl Stage {
    pub fn new(ops: Vec<Op>, headers: &[Header]) -> Self {
        let translated = cfg!(target_arch = "x86_64").then(|| x86::translate(&ops, headers));
        let (bytes, words) = translated.flatten().unzip();
        Self {
            ops,
            machine_code: bytes.as_deref().and_then(executable),
            cell_words: words.unwrap_or(0),
        }
    }

    pub fn discard_machine_code(&mut self) {
        self.machine_code = None;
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
        let machine_code = match (&self.ops[..], &self.machine_code) {
            ([Op::End], _) => return,
            (_, Some(machine_code)) if self.cell_words <= state.cells.len() => machine_code,
            (ops, _) => return state.interpret(program, ops, slots, packet, now),
        };
        let (cells, ops, length) = (state.cells.as_mut_ptr(), &self.ops[..], packet.length());
        let (frame, frame_bytes) = (packet.frame.as_ptr(), packet.frame.len());
        let parsed = packet.parsed.min(frame_bytes);
        let mut context =
            Context { frame, frame_bytes, parsed, length, state, program, ops, packet, now };
        // SAFETY: `translate` generates a function of this type. Every slot number is in bounds,
        // and the code checks each index against the frame's length or against an array that lies
        // within `cell_words`. The functions that it calls neither move the frame nor access the
        // cells.
        unsafe {
            std::mem::transmute::<*const u8, EntryPoint>(machine_code.as_ptr())(
                &mut context,
                slots,
                cells,
            )
        };
        context.packet.parsed = context.parsed;
    }
}
