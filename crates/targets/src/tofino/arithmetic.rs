//! Ranges of numbers as prefixes, and logarithms in fixed point.

use std::ops::Range;

use crate::entries::Match;

/// The steps of a logarithm in one doubling.
pub const OCTAVE: u64 = 256;

/// The binary logarithm of a `number` of at least 1, to the nearest step.
pub fn logarithm(number: f64) -> u64 {
    (number.log2() * OCTAVE as f64).round() as u64
}

/// The numbers that differ from `start` only in their `free` lowest bits.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Span {
    pub start: u64,
    pub free: u32,
}

impl Span {
    /// One of the spans that tell numbers apart by their leading 1 and the `precision` bits after it.
    pub fn numbered(number: u32, precision: u32) -> Self {
        let free = (number >> precision).saturating_sub(1);
        Self { start: u64::from(number - (free << precision)) << free, free }
    }

    /// All those spans, for numbers of `bits` bits.
    pub fn graded(bits: u32, precision: u32) -> impl Iterator<Item = Self> {
        (0..(bits - precision + 1) << precision).map(move |at| Self::numbered(at, precision))
    }

    /// The fewest spans that make up `range`.
    pub fn covering(range: Range<u64>) -> impl Iterator<Item = Self> {
        let widest = move |start: u64| {
            let room = range.end.checked_sub(start)?.checked_ilog2()?;
            Some(Self { start, free: room.min(start.trailing_zeros()) })
        };
        std::iter::successors(widest(range.start), move |last| widest(last.end()))
    }

    pub fn end(self) -> u64 {
        self.start + (1 << self.free)
    }

    pub fn middle(self) -> f64 {
        (self.start + self.end() - 1) as f64 / 2.0
    }

    /// The numbers whose `bits` bits are the opposite of these ones'.
    pub fn inverted(self, bits: u32) -> Self {
        Self { start: (1 << bits) - self.end(), ..self }
    }

    /// As a match on a field of `bits` bits.
    pub fn of_field(self, bits: u32) -> Match {
        Match::Leading { value: self.start, length: bits - self.free }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn tile(spans: impl Iterator<Item = Span>, range: Range<u64>) -> bool {
        let follow = |at: u64, span: Span| {
            (span.start == at && at.trailing_zeros() >= span.free).then_some(span.end())
        };
        spans.into_iter().try_fold(range.start, follow) == Some(range.end)
    }

    #[test]
    fn graded_spans_leave_no_gap() {
        for (bits, precision) in [(19, 3), (19, 7), (30, 6)] {
            assert!(tile(Span::graded(bits, precision), 0..1 << bits));
        }
        // 0 to 15 stand alone, 16 to 31 go in twos, and 32 to 63 in fours.
        assert_eq!(Span::numbered(25, 3), Span { start: 36, free: 2 });
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn a_cover_is_exact(start in 0..5000u64, length in 0..5000u64) {
            prop_assert!(tile(Span::covering(start..start + length), start..start + length));
            prop_assert!(Span::covering(start..start + length).count() <= 24);
        }
    }
}
