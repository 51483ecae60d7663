//! The algorithms of `hash`, `verify_checksum` and `update_checksum`.

use crc::{CRC_16_ARC, CRC_16_IBM_3740, CRC_32_ISO_HDLC, Crc, Table};

static CRC_16: Crc<u16> = Crc::<u16>::new(&CRC_16_ARC);
static CRC_CCITT: Crc<u16> = Crc::<u16>::new(&CRC_16_IBM_3740);
static CRC_32: Crc<u32, Table<16>> = Crc::<u32, Table<16>>::new(&CRC_32_ISO_HDLC);

#[derive(Debug, Clone, Copy)]
pub enum Algorithm {
    Crc16,
    CrcCcitt,
    Crc32,
    /// The Internet checksum of RFC 1071.
    Checksum,
    /// The XOR of words of this many bytes.
    Xor(usize),
    /// The first eight bytes of the input.
    Identity,
}

/// A hash algorithm with the layout of its input. The input's parts are concatenated, and padded
/// with zeros to whole bytes.
#[derive(Debug, Clone)]
pub struct Calculation {
    pub algorithm: Algorithm,
    /// The width of each part in bits, at most 64.
    pub widths: Vec<u32>,
    pub has_payload: bool,
}

impl Algorithm {
    /// Looks an algorithm up by its name in the JSON. The custom CRCs use bmv2's default
    /// parameters.
    pub fn named(name: &str) -> Option<Self> {
        Some(match name {
            "crc16" | "crc16_custom" => Self::Crc16,
            "crcCCITT" => Self::CrcCcitt,
            "crc32" | "crc32_custom" => Self::Crc32,
            "csum16" | "cksum16" => Self::Checksum,
            "xor16" => Self::Xor(2),
            "xor32" => Self::Xor(4),
            "identity" => Self::Identity,
            _ => return None,
        })
    }

    fn of(self, bytes: &[u8]) -> u64 {
        let number = |bytes: &[u8]| bytes.iter().fold(0, |sum, &byte| sum << 8 | u64::from(byte));
        let words =
            |size| bytes.chunks(size).map(move |word| number(word) << (8 * (size - word.len())));
        match self {
            Self::Crc16 => CRC_16.checksum(bytes).into(),
            Self::CrcCcitt => CRC_CCITT.checksum(bytes).into(),
            Self::Crc32 => CRC_32.checksum(bytes).into(),
            Self::Checksum => {
                let (whole, rest) = bytes.as_chunks::<2>();
                let sum: u64 = whole.iter().map(|word| u64::from(u16::from_be_bytes(*word))).sum();
                let sum = sum + (number(rest) << 8);
                // In one's complement addition, every nonzero multiple of 0xffff sums to 0xffff.
                sum.checked_sub(1).map_or(0xffff, |less| 0xfffe - less % 0xffff)
            }
            Self::Xor(size) => words(size).fold(0, |sum, word| sum ^ word),
            Self::Identity => number(&bytes[..bytes.len().min(8)]),
        }
    }
}

impl Calculation {
    /// Computes the hash, and skips the parts that are `None`. `bytes` is scratch space.
    pub fn value(
        &self,
        parts: impl Iterator<Item = Option<u64>>,
        payload: &[u8],
        bytes: &mut Vec<u8>,
    ) -> u64 {
        bytes.clear();
        let (mut pending, mut pending_bits) = (0u128, 0);
        for (part, &bits) in parts.zip(&self.widths) {
            let Some(value) = part else { continue };
            pending = pending << bits | u128::from(value);
            pending_bits += bits;
            if pending_bits >= 64 {
                pending_bits -= 64;
                bytes.extend_from_slice(&((pending >> pending_bits) as u64).to_be_bytes());
            }
        }
        let length = bytes.len() + pending_bits.div_ceil(8) as usize;
        bytes.extend_from_slice(&(pending as u64).unbounded_shl(64 - pending_bits).to_be_bytes());
        bytes.truncate(length);
        if self.has_payload {
            bytes.extend_from_slice(payload);
        }
        self.algorithm.of(bytes)
    }
}
