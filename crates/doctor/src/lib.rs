//! Finds what a machine lacks, and what is silently wrong with a running fabric.
//! This crate is internal to Quench, and its API may change in any release.

pub mod fabric;
pub mod machine;
pub mod ports;

use serde::Serialize;

/// The executable of bmv2 with P4Runtime.
const BMV2_PROGRAM: &str = "simple_switch_grpc";

#[derive(Debug, Clone, Serialize)]
pub struct Check {
    pub name: &'static str,
    /// Whether the doctor fails without it.
    pub required: bool,
    pub ok: bool,
    /// It is false for a check that could not be made.
    pub examined: bool,
    /// What was found, or what went wrong.
    pub detail: String,
    /// One on each line.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub fix: Option<String>,
}
