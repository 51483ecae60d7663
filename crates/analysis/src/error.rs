//! The error for a parameter that a model cannot accept.

use std::fmt::Display;

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("--{flag}: {cause}; {fix}")]
pub struct ParameterError {
    /// The parameter at fault, by its flag in `quench analyze`.
    pub flag: &'static str,
    pub cause: String,
    pub fix: String,
    /// Whether the setting is valid, but lies outside the range that the model describes.
    pub outside_model: bool,
}

impl ParameterError {
    pub(crate) fn new(flag: &'static str, cause: impl Display, fix: impl Display) -> Self {
        Self { flag, cause: cause.to_string(), fix: fix.to_string(), outside_model: false }
    }

    pub(crate) fn outside(flag: &'static str, cause: impl Display, fix: impl Display) -> Self {
        Self { outside_model: true, ..Self::new(flag, cause, fix) }
    }
}

/// Returns `value` if it lies between `low` and `high` inclusive, and otherwise an error for
/// `flag`.
pub(crate) fn check_range<T>(
    flag: &'static str,
    value: T,
    low: T,
    high: T,
) -> Result<T, ParameterError>
where
    T: PartialOrd + Display,
{
    if low <= value && value <= high {
        return Ok(value);
    }
    let cause = format!("{value} is too {}", if value < low { "small" } else { "large" });
    Err(ParameterError::new(flag, cause, format!("make it {low} to {high}")))
}
