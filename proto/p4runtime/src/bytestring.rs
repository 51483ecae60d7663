//! Integers as P4Runtime byte strings (specification, section 8.4).

use prost::bytes::Bytes;

fn leading_zero_bytes(value: u128) -> usize {
    (value.leading_zeros() as usize / 8).min(15)
}

/// Encodes the canonical form: big-endian, with no leading zero bytes, and zero as one byte.
pub fn encode(value: u128) -> Vec<u8> {
    value.to_be_bytes()[leading_zero_bytes(value)..].to_vec()
}

/// Encodes each value, as slices of one buffer, which saves an allocation for each.
pub fn encode_all(values: impl Iterator<Item = u128> + Clone) -> impl Iterator<Item = Bytes> {
    let all = Bytes::from(Vec::from_iter(values.clone().map(u128::to_be_bytes)).into_flattened());
    let slice = move |(at, value)| all.slice(16 * at + leading_zero_bytes(value)..16 * (at + 1));
    values.enumerate().map(slice)
}

/// Reads a canonical or zero-padded string. Gives `None` if it is empty or exceeds 128 bits.
pub fn decode(bytes: &[u8]) -> Option<u128> {
    if bytes.is_empty() {
        return None;
    }
    bytes.iter().try_fold(0u128, |value, &byte| Some(value.checked_mul(256)? | u128::from(byte)))
}

/// Whether `value` fits a field of `bits` bits.
pub fn fits(value: u128, bits: u32) -> bool {
    u128::BITS - value.leading_zeros() <= bits
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn encodes_the_shortest_form() {
        assert_eq!(encode(0), [0]);
        assert_eq!(encode(255), [255]);
        assert_eq!(encode(256), [1, 0]);
        let all = Vec::from_iter(encode_all([256, 0, u128::MAX].into_iter()));
        assert_eq!(all, [&[1, 0][..], &[0], &[255; 16]]);
    }

    #[test]
    fn decodes_padded_strings_and_refuses_the_rest() {
        assert_eq!(decode(&[0, 0, 1, 0]), Some(256));
        assert_eq!(decode(&[0; 20]), Some(0));
        assert_eq!(decode(&[]), None);
        assert_eq!(decode(&[1; 17]), None);
    }

    #[test]
    fn nine_bits_end_at_511() {
        assert!(fits(511, 9));
        assert!(!fits(512, 9));
    }
}
