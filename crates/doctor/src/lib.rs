//! The checks of `quench doctor`. [`machine`] finds what this machine lacks, and [`fabric`] finds
//! what is silently wrong with a running fabric. Each returns a list of [`Check`]s.

pub mod fabric;
pub mod interfaces;
pub mod machine;

use serde::Serialize;

/// The result of one check, which is one row of the doctor's table.
#[derive(Debug, Clone, Serialize)]
pub struct Check {
    pub name: &'static str,
    /// Whether the doctor exits with an error if this check fails.
    pub required: bool,
    pub ok: bool,
    /// It is false for a check that could not be made.
    pub examined: bool,
    /// What was found, or what went wrong.
    pub detail: String,
    /// What to do about a failure, with one fix on each line.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub fix: Option<String>,
}
