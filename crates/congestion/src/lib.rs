//! Units, wire formats and control laws. Nothing here reads a clock or does I/O.

pub mod ethernet;
pub mod qcn;
pub mod tcp;
pub mod units;
