//! Arithmetic on integers of any size, as bmv2 does it, for what does not fit a word.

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
pub enum Formula {
    /// An unsigned number in these of the step's inputs, the least significant first.
    Input(Range<usize>),
    Constant(BigInt),
    Binary(Operator, Box<[Formula; 2]>),
    /// So many low bits, as a signed number.
    Signed(Box<Formula>, u32),
    /// The nearest value between these two.
    Clamped(Box<Formula>, Box<[BigInt; 2]>),
    Choice(Box<[Formula; 3]>),
}

/// The number that has these words, the least significant first.
pub fn from_words(words: impl Iterator<Item = u64>) -> BigUint {
    BigUint::new(words.flat_map(|word| [word as u32, (word >> 32) as u32]).collect())
}

/// The low words of a number in two's complement, the least significant first.
pub fn to_words(value: &BigInt, count: usize) -> Vec<u64> {
    let low = value & ones(64 * count as u32);
    low.iter_u64_digits().chain(std::iter::repeat(0)).take(count).collect()
}

pub fn ones(bits: u32) -> BigInt {
    (BigInt::from(1) << bits) - 1
}

impl Formula {
    /// Where bmv2 would abort, a division by 0 gives 0 and a negative shift does nothing.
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
            Self::Choice(parts) => {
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
