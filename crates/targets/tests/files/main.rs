//! Reads whole fabric and policy files. These tests are here because a fabric and a plan need the
//! list of targets.

mod fabric;
mod lossless;
mod policy;
mod printed;
mod protection;
mod queues;
mod selection;
mod sonic;
mod tofino;
