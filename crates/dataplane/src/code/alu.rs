//! Operations on two words.

/// Comparisons give 0 or 1, and a division by 0 gives 0.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Alu {
    Add,
    Subtract,
    Multiply,
    Divide,
    Remainder,
    And,
    /// The first word, or the second shifted left by so many bits.
    Or(u8),
    Xor,
    ShiftLeft,
    ShiftRight,
    ShiftRightSigned,
    /// Takes as many low bits as the second word says, as a signed number.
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

    /// The result, where it takes no step.
    pub fn shortcut(self, a: super::Operand, b: super::Operand) -> Option<super::Operand> {
        use Alu::{Add, And, Multiply, Or, Remainder, ShiftLeft, ShiftRight, Subtract, Xor};
        match (self, a.known(), b.known()) {
            (_, Some(a), Some(b)) => Some(super::Operand::constant(self.apply(a, b))),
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
