//! Exact ratios: gains, weights and probabilities.

use std::fmt;
use std::str::FromStr;

use num_rational::Ratio;

use super::{ParseError, number, saturate};

/// A ratio of whole numbers, written `1/16`, `6.25%`, `0.0625` or `2^-4`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Fraction(Ratio<u64>);

impl Fraction {
    pub const ZERO: Self = Self(Ratio::new_raw(0, 1));
    pub const ONE: Self = Self(Ratio::new_raw(1, 1));
    pub const MILLIONTH: Self = Self(Ratio::new_raw(1, 1_000_000));

    /// # Panics
    /// If `denominator` is 0.
    pub fn new(numerator: u64, denominator: u64) -> Self {
        Self(Ratio::new(numerator, denominator))
    }

    pub fn numerator(self) -> u64 {
        *self.0.numer()
    }

    pub fn denominator(self) -> u64 {
        *self.0.denom()
    }

    /// Multiplies `whole` by this fraction, and rounds down.
    pub fn of(self, whole: u64) -> u64 {
        saturate(u128::from(whole) * u128::from(self.numerator()) / u128::from(self.denominator()))
    }

    /// Gives the binary exponent, if the fraction is a power of two.
    pub fn log2(self) -> Option<i32> {
        let log = |n: u64| n.is_power_of_two().then(|| n.ilog2() as i32);
        Some(log(self.numerator())? - log(self.denominator())?)
    }

    pub fn as_f64(self) -> f64 {
        self.numerator() as f64 / self.denominator() as f64
    }
}

impl FromStr for Fraction {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        const EXAMPLE: &str = "a fraction such as `1/16`, `6.25%` or `0.0625`";
        let refuse =
            || ParseError::new(format!("`{text}` is not a fraction"), format!("write {EXAMPLE}"));
        let signs = [("½", 2), ("¼", 4), ("⅛", 8)];
        if let Some((_, denominator)) = signs.iter().find(|(sign, _)| *sign == text.trim()) {
            return Ok(Self::new(1, *denominator));
        }
        let (top, rest) = number::split(text, EXAMPLE)?;
        let ratio = match rest.to_lowercase().replace("**", "^").as_str() {
            "" => Some(top),
            "%" | "％" | "percent" => Some(top / 100),
            rest if rest.starts_with('^') && top == 2.into() => {
                let bracketed = rest.strip_prefix("^(").and_then(|rest| rest.strip_suffix(')'));
                let exponent: i8 = bracketed.unwrap_or(&rest[1..]).parse().map_err(|_| refuse())?;
                (-63..=63).contains(&exponent).then(|| top.pow(exponent.into()))
            }
            rest => {
                let bottom = rest.strip_prefix('/').ok_or_else(refuse)?;
                let (bottom, rest) = number::split(bottom, EXAMPLE).map_err(|_| refuse())?;
                let numerator = top.numer().checked_mul(*bottom.denom());
                let denominator = top.denom().checked_mul(*bottom.numer());
                let parts = numerator.zip(denominator).filter(|(_, d)| *d != 0 && rest.is_empty());
                parts.map(|(numerator, denominator)| Ratio::new(numerator, denominator))
            }
        };
        let narrow = |ratio: Ratio<u128>| {
            Some(Self::new((*ratio.numer()).try_into().ok()?, (*ratio.denom()).try_into().ok()?))
        };
        ratio.and_then(narrow).ok_or_else(refuse)
    }
}

impl fmt::Display for Fraction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const MILLION: u64 = 1_000_000;
        let (numerator, denominator) = (self.numerator(), self.denominator());
        if denominator == 1 {
            write!(f, "{numerator}")
        } else if self.log2().is_none() && MILLION.is_multiple_of(denominator) {
            let millionths = u128::from(numerator) * u128::from(MILLION / denominator);
            write!(f, "{}%", number::decimal(millionths, 10_000))
        } else {
            write!(f, "{numerator}/{denominator}")
        }
    }
}
