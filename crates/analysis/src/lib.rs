//! Models of congestion control loops, from five papers. Nothing here reads a clock or does I/O.
//!
//! Each model is made from a `Setting`, which it may refuse, and then answers in figures. [`study`]
//! turns those into the reports of `quench analyze`, [`review`] judges a policy by them, and [`tune`]
//! writes one. `docs/concepts/models.md` names the papers, and numbers in brackets are their equations.
//! Inside a model, units are packets and seconds.
//!
//! This crate is internal to Quench, and its API may change in any release.

pub mod aqm;
pub mod averaging;
pub mod bounds;
pub mod dctcp;
pub mod fast;
pub mod link;
mod network;
pub mod numerics;
pub mod qcn;
pub mod rcp;
mod refusal;
pub mod review;
pub mod study;
pub mod tune;

pub use network::{Flows, Port, Utility};
pub use numerics::delay::Step;
pub use refusal::Refusal;
