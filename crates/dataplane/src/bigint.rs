//! Arbitrary-precision expressions with bmv2's semantics, for values that do not fit 64 bits.

use std::ops::Range;

use num_bigint::{BigInt, BigUint, Sign};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Operator {
    Add,
    Subtract,
    Multiply,
    Divide,
    Remainder,
    And,
    Or,
    Xor,
    ShiftLeft,
    ShiftRight,
    Equal,
    Less,
}

#[derive(Debug, Clone)]
pub enum BigExpr {
    /// An unsigned number made of this range of the instruction's inputs, least significant first.
    Input(Range<usize>),
    Constant(BigInt),
    Binary(Operator, Box<[BigExpr; 2]>),
    /// This many low bits of the value, read as a signed number.
    Signed(Box<BigExpr>, u32),
    /// The value, clamped between these two bounds.
    Clamped(Box<BigExpr>, Box<[BigInt; 2]>),
    Select(Box<[BigExpr; 3]>),
}

/// Builds a number from its 64-bit words, least significant first.
pub fn from_words(words: impl Iterator<Item = u64>) -> BigUint {
    BigUint::new(words.flat_map(|word| [word as u32, (word >> 32) as u32]).collect())
}

/// Returns the low `count` words of a number in two's complement, least significant first.
pub fn to_words(value: &BigInt, count: usize) -> Vec<u64> {
    let low = value & ones(64 * count as u32);
    low.iter_u64_digits().chain(std::iter::repeat(0)).take(count).collect()
}

pub fn ones(bits: u32) -> BigInt {
    (BigInt::from(1) << bits) - 1
}

impl BigExpr {
    /// Evaluates the expression. Where bmv2 would abort, a division by 0 yields 0 and a negative
    /// shift does nothing.
    pub fn value(&self, inputs: &[u64]) -> BigInt {
        match self {
            Self::Input(words) => from_words(inputs[words.clone()].iter().copied()).into(),
            Self::Constant(value) => value.clone(),
            Self::Signed(inner, bits) => {
                let half = BigInt::from(1) << (bits - 1);
                ((inner.value(inputs) + &half) & ones(*bits)) - half
            }
            Self::Clamped(inner, ends) => {
                inner.value(inputs).clamp(ends[0].clone(), ends[1].clone())
            }
            Self::Select(parts) => {
                parts[if parts[0].value(inputs) != BigInt::ZERO { 1 } else { 2 }].value(inputs)
            }
            Self::Binary(operator, parts) => {
                let (a, b) = (parts[0].value(inputs), parts[1].value(inputs));
                let by = match b.sign() {
                    Sign::Minus => 0,
                    _ => u32::try_from(&b).unwrap_or(u32::MAX),
                };
                match operator {
                    Operator::Divide | Operator::Remainder if b == BigInt::ZERO => b,
                    Operator::Add => a + b,
                    Operator::Subtract => a - b,
                    Operator::Multiply => a * b,
                    Operator::Divide => a / b,
                    Operator::Remainder => a % b,
                    Operator::And => a & b,
                    Operator::Or => a | b,
                    Operator::Xor => a ^ b,
                    Operator::ShiftLeft => a << by,
                    Operator::ShiftRight => a >> by,
                    Operator::Equal => (a == b).into(),
                    Operator::Less => (a < b).into(),
                }
            }
        }
    }
}
