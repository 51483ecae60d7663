//! Congestion control algorithms and their wire formats. Nothing here reads a clock or does I/O.
//!
//! Every algorithm is a [`CongestionControl`], and declares its name, parameters and traits in a
//! [`Spec`](spec::Spec). There are two lists of them, one for each key of a profile:
//!
//! - A [`sender`] runs inside a connection, and is driven by its ACKs.
//! - A [`reaction`] runs in a rate limiter, and is driven by notifications.
//!
//! [`qcn`], [`dcqcn`], [`roce`], [`pfc`] and [`telemetry`] have the formats in which the network
//! gives feedback.

pub mod averaging;
pub mod connectx;
mod control;
pub mod dcqcn;
pub mod flow;
mod frame;
pub mod hpcc;
pub mod pfc;
pub mod qcn;
pub mod rcp;
pub mod reaction;
pub mod roce;
pub mod sender;
pub mod spec;
pub mod telemetry;

pub use control::{Ack, CongestionControl, PacingRate};
