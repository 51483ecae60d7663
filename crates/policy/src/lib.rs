//! The policy file, and the plan to which it resolves on a fabric.
//!
//! A [`Policy`] has named profiles, and rules that apply them to ports and hosts. On a fabric it
//! resolves to a [`Plan`], which holds each port's and each host's settings and names no target.
//! Callers get a plan from the `targets` crate, which adds the checks of each kind of switch.

pub mod plan;
mod policy;

pub use plan::Plan;
pub use policy::{
    DerivedConstants, DscpSet, Policy, Profile, Queue, Reaction, Rule, Sender, read_sender,
    schema_definitions, segments,
};
