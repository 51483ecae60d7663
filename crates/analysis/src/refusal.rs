//! Why a setting gets no answer.

use std::fmt::Display;

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("--{flag}: {cause}; {fix}")]
pub struct Refusal {
    /// The parameter at fault, by its name in `quench analyze`.
    pub flag: &'static str,
    pub cause: String,
    pub fix: String,
    /// The setting makes sense, but the model does not describe it.
    pub outside_model: bool,
}

impl Refusal {
    pub(crate) fn new(flag: &'static str, cause: impl Display, fix: impl Display) -> Self {
        Self { flag, cause: cause.to_string(), fix: fix.to_string(), outside_model: false }
    }

    pub(crate) fn outside(flag: &'static str, cause: impl Display, fix: impl Display) -> Self {
        Self { outside_model: true, ..Self::new(flag, cause, fix) }
    }
}

pub(crate) fn within<T>(flag: &'static str, value: T, low: T, high: T) -> Result<T, Refusal>
where
    T: PartialOrd + Display,
{
    if low <= value && value <= high {
        return Ok(value);
    }
    let cause = format!("{value} is too {}", if value < low { "small" } else { "large" });
    Err(Refusal::new(flag, cause, format!("make it {low} to {high}")))
}
