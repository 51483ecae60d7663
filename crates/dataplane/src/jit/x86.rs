//! Translates operations to x86-64 machine code, one at a time.
//!
//! `r12` points to the context, `rbx` to the slots and `r13` to the cells. No other register keeps
//! its value from one operation to the next, except `r8` within a run of saves or restores.
#![allow(clippy::useless_conversion, reason = "the assembler's macro has them")]

use std::collections::HashSet;
use std::mem::offset_of;

use dynasmrt::x64::X64Relocation;
use dynasmrt::{DynamicLabel, DynasmApi, DynasmLabelApi, VecAssembler};

use super::{Context, interpret, look_up};
use crate::header::Header;
use crate::ir::{
    ARGUMENTS, Alu, Binary, Cells, FrameWord, HIT, Label, Lookup, ONES, Op, Operand, Slot, mask,
};
use crate::table::LEVEL_WORDS;

const RAX: u8 = 0;
const RCX: u8 = 1;
const RDX: u8 = 2;
const R8: u8 = 8;

const FRAME: i32 = offset_of!(Context<'_>, frame) as i32;
const FRAME_BYTES: i32 = offset_of!(Context<'_>, frame_bytes) as i32;
const PARSED: i32 = offset_of!(Context<'_>, parsed) as i32;
const LENGTH: i32 = offset_of!(Context<'_>, length) as i32;
const QUEUED: i32 = offset_of!(Context<'_>, queued) as i32;
const FROZEN: i32 = offset_of!(Context<'_>, frozen) as i32;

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
    /// Whether `r8` points to the packet's queued words.
    has_queued: bool,
}

fn slot_offset(slot: Slot) -> i32 {
    8 * i32::from(slot)
}

/// Gives an operand's value, if that is a constant that an instruction can hold.
fn immediate(operand: Operand) -> Option<i32> {
    operand.as_constant().filter(|_| operand.shift == 0)?.cast_signed().try_into().ok()
}

/// Returns the code of an [`EntryPoint`](super::EntryPoint), and the number of words of cells that
/// it may access.
pub fn translate(ops: &[Op], headers: &[Header]) -> Option<(Vec<u8>, usize)> {
    let mut code = VecAssembler::new(0);
    let labels = (0..=ops.len()).map(|_| code.new_dynamic_label()).collect();
    let mut emitter = Emitter { code, labels, cell_words: 0, has_queued: false };
    let targets = HashSet::<Label>::from_iter(ops.iter().flat_map(Op::targets).copied());
    asm!(emitter ; push rbx ; push r12 ; push r13 ; mov r12, rdi ; mov rbx, rsi ; mov r13, rdx);
    for (op, address) in ops.iter().chain([&Op::End]).zip(0..) {
        let label = emitter.label(address);
        asm!(emitter ; =>label);
        emitter.has_queued &=
            matches!(op, Op::Save { .. } | Op::Restore { .. }) && !targets.contains(&address);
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
            Op::Move { to, from } => match immediate(from) {
                Some(value) => asm!(self ; mov QWORD [rbx + slot_offset(to)], value),
                None => {
                    self.read(RAX, from);
                    asm!(self ; mov [rbx + slot_offset(to)], rax);
                }
            },
            Op::Save { position, from } => {
                self.read(RAX, from);
                self.point_at_queued();
                asm!(self ; mov [r8 + 8 * i32::from(position)], rax);
            }
            Op::Restore { to, position } => {
                self.point_at_queued();
                asm!(self ; mov rax, [r8 + 8 * i32::from(position)] ; mov [rbx + slot_offset(to)], rax);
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
            Op::IfEqual { when, target, a, b } => match self.test_equal(a, b, when, target) {
                (target, true) => asm!(self ; je =>target),
                (target, false) => asm!(self ; jne =>target),
            },
            Op::IfLess { when, target, a, b } => match self.compare(a, b, target) {
                target if when => asm!(self ; jb =>target),
                target => asm!(self ; jae =>target),
            },
            Op::Apply(ref lookup) if lookup.has_one_word() => self.look_up(lookup)?,
            Op::Apply(ref lookup) => self.interpret(address, &lookup.actions),
            Op::Extract { header, target } => self.extract(&headers[header], target)?,
            Op::Peek { to, offset, bits, target } if offset % 8 + bits <= 64 => {
                let bytes = i32::try_from(offset.checked_add(bits)?.div_ceil(8)).ok()?;
                self.check_length(bytes, target);
                self.load_bits(to, offset, bits, bytes)?;
            }
            Op::Peek { target, .. } => self.interpret(address, &[target]),
            Op::Read { to, word } => {
                asm!(self ; mov rcx, [r12 + FRAME]);
                let end = word.range().end as i32;
                self.load_bits(to, 8 * u32::from(word.start), 8 * u32::from(word.bytes), end)?;
            }
            Op::Write { word, from } => self.write(word, from),
            Op::Tabulated { to, ref tables, ref indices } => {
                self.constant(RDX, tables.as_ptr() as u64);
                self.constant(RAX, 0);
                for (&index, table) in indices.iter().zip(0..i32::try_from(tables.len()).ok()?) {
                    self.read(RCX, index.masked(0xff));
                    asm!(self ; xor eax, [rdx + rcx * 4 + 1024 * table]);
                }
                asm!(self ; mov [rbx + slot_offset(to)], rax);
            }
            Op::Generic(ref instruction) => self.interpret(address, &instruction.targets),
            Op::End => asm!(self ; pop r13 ; pop r12 ; pop rbx ; ret),
        }
        Some(())
    }

    fn point_at_queued(&mut self) {
        if !std::mem::replace(&mut self.has_queued, true) {
            asm!(self ; mov r8, [r12 + QUEUED]);
        }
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
        if !self.compute_with_immediate(alu, a, b) && !self.compute_in_registers(alu, a, b) {
            return self.interpret(address, &[]);
        }
        self.mask(RAX, result_mask);
        asm!(self ; mov [rbx + slot_offset(to)], rax);
    }

    /// This and the next method leave the result in `rax`, or give false.
    fn compute_with_immediate(&mut self, alu: Alu, a: Operand, b: Operand) -> bool {
        let is_simple = |value: &i32| match alu {
            Alu::Add | Alu::Or(0) | Alu::Xor | Alu::Equal => true,
            _ => alu == Alu::ShiftLeft && (0..64).contains(value),
        };
        let Some(value) = immediate(b).filter(is_simple) else { return false };
        self.read(RAX, a);
        match alu {
            Alu::Add => asm!(self ; add rax, value),
            Alu::Or(_) => asm!(self ; or rax, value),
            Alu::Xor => asm!(self ; xor rax, value),
            Alu::Equal => asm!(self ; cmp rax, value ; sete al ; movzx eax, al),
            _ => asm!(self ; shl rax, value as i8),
        }
        true
    }

    fn compute_in_registers(&mut self, alu: Alu, a: Operand, b: Operand) -> bool {
        self.read_all([a, b]);
        match (alu, b.as_constant()) {
            (Alu::Add, _) => asm!(self ; add rax, rcx),
            (Alu::Subtract, _) => asm!(self ; sub rax, rcx),
            (Alu::Multiply, _) => asm!(self ; imul rax, rcx),
            (Alu::And, _) => asm!(self ; and rax, rcx),
            (Alu::Or(0), _) => asm!(self ; or rax, rcx),
            (Alu::Or(shift), _) => asm!(self ; shl rcx, shift.cast_signed() ; or rax, rcx),
            (Alu::Xor, _) => asm!(self ; xor rax, rcx),
            (Alu::ShiftLeft, Some(..64)) => asm!(self ; shl rax, cl),
            (Alu::ShiftRight, _) => {
                asm!(self ; shr rax, cl ; xor edx, edx ; cmp rcx, 64 ; cmovae rax, rdx);
            }
            (Alu::SignExtend, Some(1..=64)) => asm!(self ; neg ecx ; shl rax, cl ; sar rax, cl),
            (Alu::ShiftLeft, _) => {
                asm!(self ; shl rax, cl ; xor edx, edx ; cmp rcx, 64 ; cmovae rax, rdx);
            }
            (Alu::Max, _) => asm!(self ; cmp rax, rcx ; cmovb rax, rcx),
            (Alu::Equal, _) => asm!(self ; cmp rax, rcx ; sete al ; movzx eax, al),
            (Alu::Less, _) => asm!(self ; cmp rax, rcx ; setb al ; movzx eax, al),
            (Alu::LessSigned, _) => asm!(self ; cmp rax, rcx ; setl al ; movzx eax, al),
            _ => return false,
        }
        true
    }

    /// Gives the target, and whether to jump there if the zero flag is set.
    fn test_equal(
        &mut self,
        a: Operand,
        b: Operand,
        when: bool,
        target: Label,
    ) -> (DynamicLabel, bool) {
        let (byte, bits) =
            (slot_offset(a.slot) + i32::from(a.shift / 8), a.mask.checked_mul(1 << (a.shift % 8)));
        let bits =
            bits.and_then(|it| u8::try_from(it).ok()).filter(|_| a.slot != ONES && a.shift < 64);
        match (bits, immediate(b)) {
            (Some(bits), Some(value)) if value == 0 || value == 1 && a.mask == 1 => {
                asm!(self ; test BYTE [rbx + byte], bits.cast_signed());
                (self.label(target), when == (value == 0))
            }
            _ => (self.compare(a, b, target), when),
        }
    }

    fn compare(&mut self, a: Operand, b: Operand, target: Label) -> DynamicLabel {
        self.read(RAX, a);
        match immediate(b) {
            Some(small) => asm!(self ; cmp rax, small),
            None => {
                self.read(RCX, b);
                asm!(self ; cmp rax, rcx);
            }
        }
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
        } else if past - first == 2 {
            asm!(self ; movzx eax, WORD [rcx + first] ; rol ax, 8);
        } else if past - first == 4 {
            asm!(self ; mov eax, [rcx + first] ; bswap eax);
        } else {
            asm!(self ; movzx eax, BYTE [rcx + first]);
            (first + 1..past).for_each(|at| asm!(self ; shl rax, 8 ; mov al, [rcx + at]));
        }
        let shift = 8 * past - end;
        if shift != 0 {
            asm!(self ; shr rax, shift as i8);
        }
        if shift + bits.cast_signed() != 64 {
            self.mask(RAX, mask(bits));
        }
        asm!(self ; mov [rbx + slot_offset(to)], rax);
        Some(())
    }

    /// Stores the low bytes of a value, the last of them first.
    fn write(&mut self, word: FrameWord, from: Operand) {
        self.read(RAX, from);
        asm!(self ; mov rcx, [r12 + FRAME]);
        let (start, mut end) = (i32::from(word.start), word.range().end as i32);
        while end > start {
            let size = 1 << (end - start).ilog2();
            end -= size;
            match size {
                8 => asm!(self ; bswap rax ; mov [rcx + end], rax),
                4 => asm!(self ; mov edx, eax ; bswap edx ; mov [rcx + end], edx ; shr rax, 32),
                2 => asm!(self ; mov edx, eax ; rol dx, 8 ; mov [rcx + end], dx ; shr rax, 16),
                _ => asm!(self ; mov [rcx + end], al),
            }
        }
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

    /// Calls `function` with the context, the slots, `argument` and `rcx`.
    fn call(&mut self, function: *const (), argument: u64) {
        self.constant(RDX, argument);
        self.constant(RAX, function as u64);
        asm!(self ; mov rdi, r12 ; mov rsi, rbx ; call rax);
    }

    fn jump_if_result(&mut self, number: u32, target: Label) {
        let target = self.label(target);
        asm!(self ; cmp eax, number.cast_signed() ; je =>target);
    }

    fn interpret(&mut self, address: Label, targets: &[Label]) {
        self.call(interpret as *const (), address.into());
        targets.iter().for_each(|&target| self.jump_if_result(target, target));
    }

    /// Searches a frozen table as [`FrozenTable::lookup`](crate::table::FrozenTable::lookup) does, and
    /// calls back for any other.
    fn look_up(&mut self, Lookup { table, parts, actions, arguments }: &Lookup) -> Option<()> {
        for (at, &(part, _, by)) in parts.iter().enumerate() {
            let register = if at == 0 { R8 } else { RAX };
            self.read(register, part);
            if by != 0 {
                asm!(self ; shl Rq(register), by.cast_signed());
            }
            if at != 0 {
                asm!(self ; or r8, rax);
            }
        }
        let address = i32::try_from(8 * table).ok()?;
        asm!(self ; mov rdi, [r12 + FROZEN] ; mov rdi, [rdi + address] ; test rdi, rdi ; jnz >frozen ; mov rcx, r8);
        self.call(look_up as *const (), *table as u64);
        asm!(self ; jmp >found ; frozen: ; mov rsi, rdi ; level:);
        asm!(self ; mov rax, [rsi] ; and rax, r8 ; mov rdx, [rsi + 8] ; imul rdx, rax ; mov ecx, [rsi + 16] ; shr rdx, cl);
        asm!(self ; add rdx, rdx ; add rdx, [rsi + 24] ; add rsi, 8 * LEVEL_WORDS as i32);
        asm!(self ; cmp rax, [rdi + rdx * 8] ; jne <level ; mov rdx, [rdi + rdx * 8 + 8]);
        asm!(self ; mov rax, [rdi + rdx * 8 + 8] ; mov [rbx + slot_offset(HIT)], rax);
        for word in 0..*arguments {
            asm!(self ; mov rax, [rdi + rdx * 8 + 16 + 8 * i32::from(word)] ; mov [rbx + slot_offset(ARGUMENTS + word)], rax);
        }
        asm!(self ; mov eax, [rdi + rdx * 8] ; found:);
        // The actions that share the last one's target need no test.
        let last = *actions.last()?;
        (0..)
            .zip(actions)
            .filter(|(_, target)| **target != last)
            .for_each(|(number, &target)| self.jump_if_result(number, target));
        let last = self.label(last);
        asm!(self ; jmp =>last);
        Some(())
    }
}
