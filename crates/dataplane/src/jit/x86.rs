//! Translates operations to x86-64 machine code, one at a time.
//!
//! `r12` points to the context, `rbx` to the slots and `r13` to the cells. No other register keeps
//! its value from one operation to the next.
#![allow(clippy::useless_conversion, reason = "the assembler's macro has them")]

use std::mem::offset_of;

use dynasmrt::x64::X64Relocation;
use dynasmrt::{DynamicLabel, DynasmApi, DynasmLabelApi, VecAssembler};

use super::{Context, interpret, look_up};
use crate::header::Header;
use crate::ir::{Alu, Binary, Cells, Label, Lookup, ONES, Op, Operand, Slot, mask};

const RAX: u8 = 0;
const RCX: u8 = 1;
const RDX: u8 = 2;

const FRAME: i32 = offset_of!(Context<'_>, frame) as i32;
const FRAME_BYTES: i32 = offset_of!(Context<'_>, frame_bytes) as i32;
const PARSED: i32 = offset_of!(Context<'_>, parsed) as i32;
const LENGTH: i32 = offset_of!(Context<'_>, length) as i32;

macro_rules! asm {
    ($emitter:ident $($line:tt)*) => {{
        let code = &mut $emitter.code;
        dynasmrt::dynasm!(code ; .arch x64 $($line)*);
    }};
}

struct Emitter {
    code: VecAssembler<X64Relocation>,
    /// One label for each operation's address, and one for the end.
    labels: Vec<DynamicLabel>,
    cell_words: usize,
}

fn slot_offset(slot: Slot) -> i32 {
    8 * i32::from(slot)
}

/// Returns the code of an [`EntryPoint`](super::EntryPoint), and the number of words of cells that
/// it may access.
pub fn translate(ops: &[Op], headers: &[Header]) -> Option<(Vec<u8>, usize)> {
    let mut code = VecAssembler::new(0);
    let labels = (0..=ops.len()).map(|_| code.new_dynamic_label()).collect();
    let mut emitter = Emitter { code, labels, cell_words: 0 };
    asm!(emitter ; push rbx ; push r12 ; push r13 ; mov r12, rdi ; mov rbx, rsi ; mov r13, rdx);
    for (op, address) in ops.iter().chain([&Op::End]).zip(0..) {
        let label = emitter.label(address);
        asm!(emitter ; =>label);
        emitter.op(op, address, headers)?;
    }
    Some((emitter.code.finalize().ok()?, emitter.cell_words))
}

impl Emitter {
    fn label(&self, address: Label) -> DynamicLabel {
        self.labels[address as usize]
    }

    fn op(&mut self, op: &Op, address: Label, headers: &[Header]) -> Option<()> {
        match *op {
            Op::Move { to, from } => {
                self.read(RAX, from);
                asm!(self ; mov [rbx + slot_offset(to)], rax);
            }
            Op::Compute(alu, ref binary) => self.compute(alu, binary, address),
            Op::Select { to, condition, yes, no } => {
                self.read_all([yes, no, condition]);
                asm!(self ; test rdx, rdx ; cmovz rax, rcx ; mov [rbx + slot_offset(to)], rax);
            }
            Op::Count { cells, index } => {
                let start = self.locate(cells, index, 2)?;
                asm!(self ; shl rcx, 4 ; mov rax, [r12 + LENGTH] ; add QWORD [r13 + rcx + start], 1);
                asm!(self ; add [r13 + rcx + start + 8], rax ; outside:);
            }
            Op::Load { to, cells, index, old } => {
                self.read(RAX, old);
                let start = self.locate(cells, index, 1)?;
                asm!(self ; mov rax, [r13 + rcx * 8 + start] ; outside: ; mov [rbx + slot_offset(to)], rax);
            }
            Op::Store { cells, index, from } => {
                self.read(RAX, from);
                let start = self.locate(cells, index, 1)?;
                asm!(self ; mov [r13 + rcx * 8 + start], rax ; outside:);
            }
            Op::Jump { target } => {
                let target = self.label(target);
                asm!(self ; jmp =>target);
            }
            Op::IfEqual { when, target, a, b } => match self.compare(a, b, target) {
                target if when => asm!(self ; je =>target),
                target => asm!(self ; jne =>target),
            },
            Op::IfLess { when, target, a, b } => match self.compare(a, b, target) {
                target if when => asm!(self ; jb =>target),
                target => asm!(self ; jae =>target),
            },
            Op::Apply(ref lookup) if lookup.has_one_word() => self.look_up(lookup),
            Op::Apply(ref lookup) => self.interpret(address, &lookup.actions),
            Op::Extract { header, target } => self.extract(&headers[header], target)?,
            Op::Peek { to, offset, bits, target } if offset % 8 + bits <= 64 => {
                let bytes = i32::try_from(offset.checked_add(bits)?.div_ceil(8)).ok()?;
                self.check_length(bytes, target);
                self.load_bits(to, offset, bits, bytes)?;
            }
            Op::Peek { target, .. } => self.interpret(address, &[target]),
            Op::Generic(ref instruction) => self.interpret(address, &instruction.targets),
            Op::End => asm!(self ; pop r13 ; pop r12 ; pop rbx ; ret),
        }
        Some(())
    }

    fn constant(&mut self, register: u8, value: u64) {
        match u32::try_from(value) {
            Ok(small) => asm!(self ; mov Rd(register), small.cast_signed()),
            Err(_) => asm!(self ; mov Rq(register), QWORD value.cast_signed()),
        }
    }

    /// Masks a register. This method and `read` may clobber `rsi`.
    fn mask(&mut self, register: u8, mask: u64) {
        match i32::try_from(mask.cast_signed()) {
            Ok(-1) => {}
            Ok(small) => asm!(self ; and Rq(register), small),
            Err(_) if mask == u64::from(u32::MAX) => asm!(self ; mov Rd(register), Rd(register)),
            Err(_) => asm!(self ; mov rsi, QWORD mask.cast_signed() ; and Rq(register), rsi),
        }
    }

    fn read(&mut self, register: u8, Operand { mask, slot, shift }: Operand) {
        let (shift, left) = (shift % 64, u64::MAX.wrapping_shr(shift.into()));
        if slot == ONES {
            return self.constant(register, left & mask);
        }
        asm!(self ; mov Rq(register), [rbx + slot_offset(slot)]);
        if shift != 0 {
            asm!(self ; shr Rq(register), shift.cast_signed());
        }
        if left & !mask != 0 {
            self.mask(register, mask);
        }
    }

    /// Reads the operands into `rax`, `rcx` and `rdx`.
    fn read_all<const N: usize>(&mut self, operands: [Operand; N]) {
        operands.into_iter().zip([RAX, RCX, RDX]).for_each(|(from, to)| self.read(to, from));
    }

    fn compute(&mut self, alu: Alu, &Binary { a, b, result_mask, to }: &Binary, address: Label) {
        self.read_all([a, b]);
        match (alu, b.as_constant()) {
            (Alu::Add, _) => asm!(self ; add rax, rcx),
            (Alu::Subtract, _) => asm!(self ; sub rax, rcx),
            (Alu::Multiply, _) => asm!(self ; imul rax, rcx),
            (Alu::And, _) => asm!(self ; and rax, rcx),
            (Alu::Or(shift), _) => asm!(self ; shl rcx, shift.cast_signed() ; or rax, rcx),
            (Alu::Xor, _) => asm!(self ; xor rax, rcx),
            (Alu::ShiftLeft, Some(..64)) => asm!(self ; shl rax, cl),
            (Alu::SignExtend, Some(1..=64)) => asm!(self ; neg ecx ; shl rax, cl ; sar rax, cl),
            (Alu::Max, _) => asm!(self ; cmp rax, rcx ; cmovb rax, rcx),
            (Alu::Equal, _) => asm!(self ; cmp rax, rcx ; sete al ; movzx eax, al),
            (Alu::Less, _) => asm!(self ; cmp rax, rcx ; setb al ; movzx eax, al),
            (Alu::LessSigned, _) => asm!(self ; cmp rax, rcx ; setl al ; movzx eax, al),
            _ => return self.interpret(address, &[]),
        }
        self.mask(RAX, result_mask);
        asm!(self ; mov [rbx + slot_offset(to)], rax);
    }

    fn compare(&mut self, a: Operand, b: Operand, target: Label) -> DynamicLabel {
        self.read_all([a, b]);
        asm!(self ; cmp rax, rcx);
        self.label(target)
    }

    /// Leaves the index in `rcx`, or jumps to `outside` if it is out of range. Returns the array's
    /// byte offset in the cells.
    fn locate(
        &mut self,
        Cells { start, count }: Cells,
        index: Operand,
        words: usize,
    ) -> Option<i32> {
        let end = start as usize + words * count as usize;
        i32::try_from(8 * end + 8).ok()?;
        self.cell_words = self.cell_words.max(end);
        self.read(RCX, index);
        asm!(self ; cmp rcx, count.cast_signed() ; jae >outside);
        Some(8 * start.cast_signed())
    }

    /// Points `rcx` at the unparsed part of the frame, or jumps to `target` if that is shorter than
    /// `bytes`.
    fn check_length(&mut self, bytes: i32, target: Label) {
        let target = self.label(target);
        asm!(self ; mov rcx, [r12 + PARSED] ; lea rdx, [rcx + bytes]);
        asm!(self ; cmp rdx, [r12 + FRAME_BYTES] ; ja =>target ; add rcx, [r12 + FRAME]);
    }

    /// Loads `bits` bits at the bit offset `offset` from `rcx` into a slot. It reads no memory
    /// beyond the first `bytes` bytes.
    fn load_bits(&mut self, to: Slot, offset: u32, bits: u32, bytes: i32) -> Option<()> {
        let (first, end) = ((offset / 8).cast_signed(), (offset + bits).cast_signed());
        (bits != 0 && (end - 1) / 8 < bytes).then_some(())?;
        let past = if bytes >= 8 { bytes.min(first + 8) } else { (end + 7) / 8 };
        if bytes >= 8 {
            asm!(self ; mov rax, [rcx + past - 8] ; bswap rax);
        } else {
            asm!(self ; movzx eax, BYTE [rcx + first]);
            (first + 1..past).for_each(|at| asm!(self ; shl rax, 8 ; mov al, [rcx + at]));
        }
        asm!(self ; shr rax, (8 * past - end) as i8);
        self.mask(RAX, mask(bits));
        asm!(self ; mov [rbx + slot_offset(to)], rax);
        Some(())
    }

    fn extract(&mut self, header: &Header, target: Label) -> Option<()> {
        let bytes = i32::try_from(header.bytes).ok()?;
        self.check_length(bytes, target);
        asm!(self ; mov [r12 + PARSED], rdx ; mov QWORD [rbx + slot_offset(header.valid)], 1);
        header.words.iter().zip(header.valid + 1..).try_for_each(|(&(start, unused_bits), slot)| {
            self.load_bits(
                slot,
                8 * u32::from(start),
                64u32.checked_sub(unused_bits.into())?,
                bytes,
            )
        })
    }

    /// Calls `function` with the context, the slots, `argument` and `rcx`, and then jumps to the
    /// case that matches its result.
    fn call(&mut self, function: *const (), argument: u64, cases: &[(u32, Label)]) {
        self.constant(RDX, argument);
        self.constant(RAX, function as u64);
        asm!(self ; mov rdi, r12 ; mov rsi, rbx ; call rax);
        for &(number, target) in cases {
            let target = self.label(target);
            asm!(self ; cmp eax, number.cast_signed() ; je =>target);
        }
    }

    fn interpret(&mut self, address: Label, targets: &[Label]) {
        let cases = Vec::from_iter(targets.iter().map(|&target| (target, target)));
        self.call(interpret as *const (), address.into(), &cases);
    }

    fn look_up(&mut self, Lookup { table, parts, actions }: &Lookup) {
        self.constant(RCX, 0);
        for &(part, _, by) in parts {
            self.read(RAX, part);
            asm!(self ; shl rax, by.cast_signed() ; or rcx, rax);
        }
        let cases = Vec::from_iter((0..).zip(actions.iter().copied()));
        self.call(look_up as *const (), *table as u64, &cases);
    }
}
