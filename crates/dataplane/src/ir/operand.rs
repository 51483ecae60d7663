//! Operands: the values that instructions read.

use crate::slots::Slots;

/// The index of a 64-bit word in [`Slots`].
pub type Slot = u16;

/// This slot always has every bit set, so a constant is just a mask applied to it.
pub const ONES: Slot = 0;
/// A table lookup writes its results to these slots: whether it hit, the color from the entry's
/// direct meter, and the action's arguments from `ARGUMENTS` upward.
pub const HIT: Slot = 1;
pub const COLOR: Slot = 2;
pub const ARGUMENTS: Slot = 3;

/// The value of a slot, shifted right and then masked. Reading a field, a slice or a cast therefore
/// needs no instruction of its own.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Operand {
    pub mask: u64,
    pub slot: Slot,
    pub shift: u8,
}

/// Returns a mask of the low `bits` bits, or of all 64 if `bits` is larger.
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

    pub fn as_constant(self) -> Option<u64> {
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

    /// Returns the bits of the slot that the operand reads.
    pub fn slot_mask(self) -> u64 {
        self.mask << self.shift
    }

    #[inline(always)]
    pub fn read(self, slots: &Slots) -> u64 {
        slots[usize::from(self.slot)].wrapping_shr(self.shift.into()) & self.mask
    }

    /// Overwrites the whole slot, so the field must not share it with another.
    #[inline(always)]
    pub fn write(self, slots: &mut Slots, value: u64) {
        slots[usize::from(self.slot)] = value & self.mask;
    }
}
