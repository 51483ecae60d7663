//! The `hash` extern.

use crate::program::code::Slot;

/// Up to 64 bits of a hash's input.
#[derive(Debug)]
pub struct Piece {
    pub slot: Slot,
    pub bits: u32,
    /// As on bmv2, the fields of a header that is not valid are left out.
    pub valid: Slot,
}

/// The CRC-32 of IEEE 802.3, over pieces that are packed and then padded with zeros to whole bytes.
#[derive(Debug)]
pub struct Calculation(pub Vec<Piece>);

impl Calculation {
    /// `bytes` is room to work in.
    pub fn value(&self, slots: &[u64], bytes: &mut Vec<u8>) -> u64 {
        bytes.clear();
        let present = self.0.iter().filter(|piece| slots[piece.valid as usize] != 0);
        crate::bits::pack(present.map(|piece| (slots[piece.slot as usize], piece.bits)), bytes);
        crc32fast::hash(bytes).into()
    }
}
