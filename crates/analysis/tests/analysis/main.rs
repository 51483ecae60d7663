//! Expected values are a paper's, or were worked out apart from this crate. `docs/concepts/models.md` lists
//! those that differ from what a paper prints.

mod aqm;
mod averaging;
mod bounds;
mod dctcp;
mod fast;
mod grid;
mod link;
mod numerics;
mod qcn;
mod rcp;
mod review;
mod study;
mod support;
mod tune;
