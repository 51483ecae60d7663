//! Control-theoretic models of congestion control, from six papers. Nothing in this crate reads a
//! clock or does I/O.
//!
//! Each model is built from a `Setting`, which it validates, and then computes figures such as its
//! fixed point and its delay margin. Three modules build on the models: [`study`] produces the
//! reports of `quench analyze`, [`review`] checks a policy, and [`tune`] writes one.
//!
//! `docs/concepts/models.md` lists the papers, and numbers in parentheses refer to their equations.
//! Inside a model, the units are packets and seconds.

pub mod aqm;
pub mod averaging;
pub mod bounds;
pub mod criteria;
pub mod dcqcn;
pub mod dctcp;
mod error;
pub mod fast;
pub mod link;
mod network;
pub mod numerics;
pub mod qcn;
pub mod ramp;
pub mod rate_loop;
pub mod rcp;
pub mod review;
pub mod study;
pub mod transient;
pub mod tune;

pub use error::ParameterError;
pub use network::{Flows, Port, Utility};
pub use numerics::delay::Step;
