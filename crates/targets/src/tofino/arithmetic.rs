//! Ranges of numbers as prefixes, and logarithms in fixed point.

use std::ops::Range;

use crate::entries::Match;

/// The fixed-point 1 of a binary logarithm, which is the number of steps in one doubling.
pub const LOG_ONE: u64 = 256;

/// The binary logarithm of a `number` of at least 1, to the nearest step.
pub fn logarithm(number: f64) -> u64 {
    (number.log2() * LOG_ONE as f64).round() as u64
}

/// An aligned block of numbers that one prefix matches: those that differ from `start` only in
/// their lowest `free_bits`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Block {
    pub start: u64,
    pub free_bits: u32,
}

impl Block {
    /// Gives the block with this `number` on a logarithmic scale, on which numbers are
    /// distinguished by their leading 1 and the `precision` bits after it.
    pub fn numbered(number: u32, precision: u32) -> Self {
        let free_bits = (number >> precision).saturating_sub(1);
        Self { start: u64::from(number - (free_bits << precision)) << free_bits, free_bits }
    }

    /// Gives all blocks of that scale, for numbers of `bits` bits.
    pub fn logarithmic(bits: u32, precision: u32) -> impl Iterator<Item = Self> {
        (0..(bits - precision + 1) << precision).map(move |at| Self::numbered(at, precision))
    }

    /// Gives the fewest blocks that make up `range`.
    pub fn covering(range: Range<u64>) -> impl Iterator<Item = Self> {
        let widest = move |start: u64| {
            let room = range.end.checked_sub(start)?.checked_ilog2()?;
            Some(Self { start, free_bits: room.min(start.trailing_zeros()) })
        };
        std::iter::successors(widest(range.start), move |last| widest(last.end()))
    }

    pub fn end(self) -> u64 {
        self.start + (1 << self.free_bits)
    }

    pub fn middle(self) -> f64 {
        (self.start + self.end() - 1) as f64 / 2.0
    }

    /// Gives the block of the bitwise complements, in a field of `bits` bits.
    pub fn inverted(self, bits: u32) -> Self {
        Self { start: (1 << bits) - self.end(), ..self }
    }

    /// Converts the block to a match on a field of `bits` bits.
    pub fn of_field(self, bits: u32) -> Match {
        Match::Leading { value: self.start, length: bits - self.free_bits }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn tile(blocks: impl Iterator<Item = Block>, range: Range<u64>) -> bool {
        let follow = |at: u64, block: Block| {
            (block.start == at && at.trailing_zeros() >= block.free_bits).then_some(block.end())
        };
        blocks.into_iter().try_fold(range.start, follow) == Some(range.end)
    }

    #[test]
    fn logarithmic_blocks_leave_no_gap() {
        for (bits, precision) in [(19, 3), (19, 7), (30, 6)] {
            assert!(tile(Block::logarithmic(bits, precision), 0..1 << bits));
        }
        // The blocks hold one number from 0 to 15, two from 16 to 31, and four from 32 to 63.
        assert_eq!(Block::numbered(25, 3), Block { start: 36, free_bits: 2 });
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn a_cover_is_exact(start in 0..5000u64, length in 0..5000u64) {
            prop_assert!(tile(Block::covering(start..start + length), start..start + length));
            prop_assert!(Block::covering(start..start + length).count() <= 24);
        }
    }
}
