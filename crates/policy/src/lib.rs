//! Policy, fabric, scenario and config files: reading, validation and translation.
//!
//! A [`Policy`] and a [`Fabric`] resolve to a [`Plan`], which holds each port's and each host's
//! settings. [`pipeline`] turns a switch's part of the plan into entries for the P4 program.
//!
//! ```
//! use quench_policy::{Fabric, Plan, Policy, Source};
//!
//! let policy = Policy::parse(&Source::new("policy.yaml", "
//!     version: 1
//!     profiles: {low-latency: {ecn: {k: 30 KB}, sender: {algorithm: dctcp}}}
//!     apply: [{profile: low-latency}]"))?;
//! let fabric = Fabric::parse(&Source::new("fabric.yaml", "
//!     version: 1
//!     switches:
//!       - {name: s1, address: '127.0.0.1:9559', target: embedded,
//!          ports: [{id: 1, rate: 100 Mb/s, buffer: 200 pkt}]}"))?;
//!
//! let plan = Plan::new(&policy, &fabric)?;
//! let marking = plan.switches[0].ports[0].classes[0].ecn.unwrap();
//! assert_eq!(marking.min.to_string(), "20 pkt");
//! # Ok::<(), quench_policy::Problems>(())
//! ```

pub mod config;
mod document;
pub mod fabric;
pub mod names;
pub mod pipeline;
pub mod plan;
pub mod policy;
mod problem;
pub mod scenario;
mod source;
mod suggest;
pub mod tofino;

pub use document::Edit;
pub use fabric::Fabric;
pub use plan::Plan;
pub use policy::Policy;
pub use problem::{Place, Placed, Problem, Problems, printable};
pub use scenario::Scenario;
pub use source::Source;

/// The `version` of policies, fabrics and scenarios.
pub const FORMAT_VERSION: u32 = 1;
