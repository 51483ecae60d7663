//! The expected values come from the papers, or were computed independently of this crate.
//! `docs/concepts/models.md` lists those that differ from what a paper prints.

mod aqm;
mod averaging;
mod bounds;
mod dcqcn;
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
mod transient;
mod tune;
