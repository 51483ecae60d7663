//! Fields of up to 64 bits, at any offset in a string of bytes.

use crate::program::layout::mask;

/// `bits` bits of `bytes`, from the bit at `offset`.
#[inline]
pub fn read(bytes: &[u8], offset: usize, bits: u32) -> u64 {
    let bytes = &bytes[offset / 8..];
    let window = bytes.first_chunk().copied().unwrap_or_else(|| {
        let mut padded = [0; 16];
        padded[..bytes.len()].copy_from_slice(bytes);
        padded
    });
    (u128::from_be_bytes(window) << (offset % 8) >> (128 - bits)) as u64
}

/// Appends values of the given widths side by side, and zeros up to a whole byte.
#[inline]
pub fn pack(fields: impl Iterator<Item = (u64, u32)>, bytes: &mut Vec<u8>) {
    let (mut pending, mut pending_bits) = (0u128, 0);
    fields.for_each(|(value, bits)| {
        pending = pending << bits | u128::from(value & mask(bits));
        pending_bits += bits;
        if pending_bits >= 64 {
            pending_bits -= 64;
            bytes.extend(((pending >> pending_bits) as u64).to_be_bytes());
        }
    });
    let rest = pending.unbounded_shl(128 - pending_bits).to_be_bytes();
    bytes.extend(&rest[..pending_bits.div_ceil(8) as usize]);
}
