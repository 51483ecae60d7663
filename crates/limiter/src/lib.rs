//! A host's rate limiters, with no clock and no I/O. The agent and the simulator both run them.
//!
//! [`validation`] checks a notification, [`reactions`] finds the rule that applies to it, and
//! [`limiters`] runs the reaction point and hands each new rate to a `RateEnforcer`. The rules come
//! from a [`config::Config`].

pub mod config;
pub mod limiters;
pub mod reactions;
pub mod traffic;
pub mod validation;
