//! The arithmetic and logic operations on two 64-bit words.

use super::Operand;

/// A binary operation. Comparisons yield 0 or 1, and a division by 0 yields 0.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Alu {
    Add,
    Subtract,
    Multiply,
    Divide,
    Remainder,
    And,
    /// Shifts the second word left by this many bits, and ORs it with the first.
    Or(u8),
    Xor,
    ShiftLeft,
    ShiftRight,
    ShiftRightSigned,
    /// Sign-extends the first word from the width that the second word gives.
    SignExtend,
    Max,
    Equal,
    Less,
    LessSigned,
}

impl Alu {
    #[inline(always)]
    pub fn apply(self, a: u64, b: u64) -> u64 {
        match self {
            Self::Add => a.wrapping_add(b),
            Self::Subtract => a.wrapping_sub(b),
            Self::Multiply => a.wrapping_mul(b),
            Self::Divide => a.checked_div(b).unwrap_or(0),
            Self::Remainder => a.checked_rem(b).unwrap_or(0),
            Self::And => a & b,
            Self::Or(shift) => a | b.wrapping_shl(shift.into()),
            Self::Xor => a ^ b,
            Self::ShiftLeft => a.unbounded_shl(b.min(64) as u32),
            Self::ShiftRight => a.unbounded_shr(b.min(64) as u32),
            Self::ShiftRightSigned => (a as i64 >> b.min(63)) as u64,
            Self::SignExtend => ((a << (64 - b)) as i64 >> (64 - b)) as u64,
            Self::Max => a.max(b),
            Self::Equal => (a == b).into(),
            Self::Less => (a < b).into(),
            Self::LessSigned => ((a as i64) < b as i64).into(),
        }
    }

    /// Returns the result as an operand, if constant folding or an identity makes an instruction
    /// unnecessary.
    pub fn simplify(self, a: Operand, b: Operand) -> Option<Operand> {
        use Alu::{Add, And, Multiply, Or, Remainder, ShiftLeft, ShiftRight, Subtract, Xor};
        match (self, a.as_constant(), b.as_constant()) {
            (_, Some(a), Some(b)) => Some(Operand::constant(self.apply(a, b))),
            (Add | Subtract | Or(_) | Xor | ShiftLeft, _, Some(0)) => Some(a),
            (Add | Or(0) | Xor, Some(0), _) | (Multiply, _, Some(0)) => Some(b),
            (And, _, Some(mask)) => Some(a.masked(mask)),
            (And, Some(mask), _) => Some(b.masked(mask)),
            (ShiftRight, _, Some(bits)) => Some(a.shifted(bits)),
            (Remainder, _, Some(size)) if size.is_power_of_two() => Some(a.masked(size - 1)),
            _ => None,
        }
    }
}
