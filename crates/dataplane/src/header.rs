//! Extracts a header from a frame into slots, and emits it again.

use std::ops::Range;

use crate::ir::{Operand, Slot};
use crate::slots::Slots;

/// The layout of a header. Its consecutive slots hold the validity bit, the words, and the length
/// of the `varbit` field if there is one.
#[derive(Debug, Clone, Default)]
pub struct Header {
    pub valid: Slot,
    /// For each word, its byte offset in the header and how many of its 64 bits are unused.
    pub words: Vec<(u16, u8)>,
    /// The size with the `varbit` at its longest. In the slots, a shorter one has leading zeros.
    pub bytes: usize,
    pub varbit: Option<Range<usize>>,
}

/// Words are read and written whole, so an access can reach this many bytes past a header.
pub const SLACK: usize = 8;

/// Reads `bits` bits at the bit offset `offset`, or returns `None` if `bytes` is too short.
#[inline]
pub fn peek(bytes: &[u8], offset: usize, bits: u32) -> Option<u64> {
    bytes.get(..(offset + bits as usize).div_ceil(8))?;
    let bytes = &bytes[offset / 8..];
    let window = bytes.first_chunk().copied().unwrap_or_else(|| {
        let mut padded = [0; 16];
        padded[..bytes.len()].copy_from_slice(bytes);
        padded
    });
    Some((u128::from_be_bytes(window) << (offset % 8) >> (128 - bits)) as u64)
}

impl Header {
    pub fn slots(&self) -> Range<Slot> {
        self.valid..self.valid + 1 + self.words.len() as Slot + Slot::from(self.varbit.is_some())
    }

    pub fn validity(&self) -> Operand {
        Operand::of(self.valid).masked(1)
    }

    /// Returns the slot that holds the length of the `varbit` in bytes.
    pub fn length(&self) -> Option<Slot> {
        self.varbit.as_ref().map(|_| self.slots().end - 1)
    }

    /// Returns the header's size without its `varbit`.
    pub fn fixed_bytes(&self) -> usize {
        self.bytes - self.varbit.as_ref().map_or(0, Range::len)
    }

    /// Extracts the header from the start of `bytes`, which must contain all of it.
    #[inline]
    pub fn extract(&self, bytes: &[u8], slots: &mut Slots) {
        slots[usize::from(self.valid)] = 1;
        for (&(start, unused_bits), slot) in self.words.iter().zip(self.valid + 1..) {
            let rest = &bytes[usize::from(start)..];
            let word = rest
                .first_chunk()
                .copied()
                .unwrap_or_else(|| std::array::from_fn(|at| rest.get(at).copied().unwrap_or(0)));
            slots[usize::from(slot)] = u64::from_be_bytes(word).wrapping_shr(unused_bits.into());
        }
    }

    /// Extracts a header with a `varbit`. `bytes` must be exactly the header, and must not exceed
    /// its maximum size.
    pub fn extract_variable(&self, bytes: &[u8], slots: &mut Slots) {
        let (before, after) = bytes.split_at(self.varbit.as_ref().map_or(0, |field| field.start));
        self.extract(&[before, &vec![0; self.bytes - bytes.len()], after].concat(), slots);
        if let Some(length) = self.length() {
            slots[usize::from(length)] = (bytes.len() - self.fixed_bytes()) as u64;
        }
    }

    /// Writes the header and returns its length. `bytes` needs room for the header plus [`SLACK`].
    #[inline]
    pub fn emit(&self, slots: &Slots, bytes: &mut [u8]) -> usize {
        for (&(start, unused_bits), slot) in self.words.iter().zip(self.valid + 1..) {
            let word = slots[usize::from(slot)].wrapping_shl(unused_bits.into()).to_be_bytes();
            bytes[usize::from(start)..][..8].copy_from_slice(&word);
        }
        let Some(field) = &self.varbit else { return self.bytes };
        let length = self.length().map_or(0, |slot| slots[usize::from(slot)]);
        let unused = field.len().saturating_sub(length as usize);
        bytes.copy_within(field.start + unused..self.bytes, field.start);
        self.bytes - unused
    }
}
