//! The algorithms of `hash`, `verify_checksum` and `update_checksum`.

use crc::{CRC_16_ARC, CRC_16_IBM_3740, CRC_32_ISO_HDLC, Crc, Table};

use crate::ir::mask;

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

/// A byte of a hash's input, as its part and its shift there.
type Byte = (usize, u8);

impl Calculation {
    /// A CRC of a fixed length is the XOR of one term for each byte. This gives each byte,
    /// and the table of its term. It is for an input with all its parts.
    pub fn tabulate(&self) -> Option<(Vec<Byte>, Vec<[u32; 256]>)> {
        const MAX_TABLES: usize = 16;
        let of_part = |(part, bits): (usize, &u32)| {
            (0..*bits as u8).step_by(8).map(move |shift| (part, shift))
        };
        let bytes = Vec::from_iter(self.widths.iter().enumerate().flat_map(of_part));
        let is_crc =
            matches!(self.algorithm, Algorithm::Crc16 | Algorithm::CrcCcitt | Algorithm::Crc32);
        if !is_crc || self.has_payload || !(1..=MAX_TABLES).contains(&bytes.len()) {
            return None;
        }
        let hash = |part: usize, value: u64| {
            let parts = (0..self.widths.len())
                .map(|at| Some(if at == part { value & mask(self.widths[at]) } else { 0 }));
            self.value(parts, &[], &mut Vec::new()) as u32
        };
        let of_zeros = hash(0, 0);
        let table = |&(part, shift): &(usize, u8)| {
            let mut table = [0; 256];
            for index in 1..256usize {
                let lowest = index & index.wrapping_neg();
                table[index] = match lowest == index {
                    true => hash(part, (index as u64) << shift) ^ of_zeros,
                    false => table[lowest] ^ table[index ^ lowest],
                };
            }
            table
        };
        let mut tables = Vec::from_iter(bytes.iter().map(table));
        tables[0] = tables[0].map(|term| term ^ of_zeros);
        Some((bytes, tables))
    }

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
