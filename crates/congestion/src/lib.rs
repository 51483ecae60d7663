//! Wire formats and control laws. Nothing here reads a clock or does I/O.

pub mod averaging;
pub mod dcqcn;
pub mod flow;
mod frame;
pub mod qcn;
pub mod rcp;
pub mod tcp;
