//! What a step reads.

use crate::slots::Slots;

/// The number of a 64-bit word in the executor's memory.
pub type Slot = u16;

/// This slot has every bit set, so that a constant is a mask of it.
pub const ONES: Slot = 0;

/// A slot, shifted right and then masked. So a field, a slice and a cast cost no step.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Operand {
    pub mask: u64,
    pub slot: Slot,
    pub shift: u8,
}

/// The low `bits` bits, or all 64.
pub fn mask(bits: u32) -> u64 {
    !u64::MAX.unbounded_shl(bits)
}

impl Operand {
    pub const ZERO: Self = Self::constant(0);
    pub const ONE: Self = Self::constant(1);

    pub const fn constant(value: u64) -> Self {
        Self { mask: value, slot: ONES, shift: 0 }
    }

    pub const fn of(slot: Slot) -> Self {
        Self { mask: u64::MAX, slot, shift: 0 }
    }

    pub fn known(self) -> Option<u64> {
        (self.slot == ONES).then_some(self.mask)
    }

    pub fn masked(self, mask: u64) -> Self {
        if self.mask & mask == 0 { Self::ZERO } else { Self { mask: self.mask & mask, ..self } }
    }

    pub fn shifted(self, bits: u64) -> Self {
        match self.mask.unbounded_shr(bits.min(64) as u32) {
            mask if mask == 0 || self.slot == ONES => Self::constant(mask),
            mask => Self { mask, slot: self.slot, shift: self.shift + bits as u8 },
        }
    }

    /// The bits of its slot that it reads.
    pub fn footprint(self) -> u64 {
        self.mask << self.shift
    }

    #[inline(always)]
    pub fn read(self, slots: &Slots) -> u64 {
        slots[usize::from(self.slot)].wrapping_shr(self.shift.into()) & self.mask
    }

    /// For a field that has its slot to itself.
    #[inline(always)]
    pub fn write(self, slots: &mut Slots, value: u64) {
        slots[usize::from(self.slot)] = value & self.mask;
    }
}
