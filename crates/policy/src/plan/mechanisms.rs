//! The rarer mechanisms of a class, which only the v1model program has.

use quench_congestion::averaging::Controller;
use quench_congestion::units::{Fraction, Packets, Time};
use serde::Serialize;

use super::PortPlan;
use crate::Problem;
use crate::policy::{Measured, Rem};

/// All but `rem` keep one state for the port, which the classes that have them share.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Mechanisms {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub virtual_queue: Option<Drain>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub average: Option<Average>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rem: Option<Rem>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rcp: Option<Offering>,
}

/// A virtual queue.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Drain {
    pub capacity: Fraction,
    pub buffer: Packets,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Average {
    pub weight: Fraction,
    pub at: Measured,
}

/// RCP.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Offering {
    pub update: Controller,
    pub alpha: Fraction,
    pub beta: Fraction,
    pub rtt: Time,
    /// Whole microseconds.
    pub period: Time,
    pub initial: Fraction,
}

impl Mechanisms {
    /// The policy's keys for those that it has.
    pub fn keys(&self) -> impl Iterator<Item = &'static str> {
        let all = [
            self.virtual_queue.map(|_| "virtual_queue"),
            self.average.map(|_| "ecn.weight"),
            self.rem.map(|_| "rem"),
            self.rcp.map(|_| "rcp"),
        ];
        all.into_iter().flatten()
    }
}

/// The first class that would set up the port's one state otherwise than an earlier class.
pub fn conflict(port: &PortPlan, switch: &str) -> Option<Problem> {
    fn find<T: PartialEq>(
        (port, switch): (&PortPlan, &str),
        key: &str,
        of: fn(&Mechanisms) -> Option<T>,
    ) -> Option<Problem> {
        let mut all = port.classes.iter().filter_map(|c| Some((c, of(c.mechanisms.as_ref()?)?)));
        let (earlier, first) = all.next()?;
        let (later, _) = all.find(|(_, other)| *other != first)?;
        let cause = format!(
            "this rule's `{key}` differs from that of the rule at {}, and {switch} port {} has \
             only one",
            earlier.rule, port.id
        );
        Some(later.rule.problem(cause, "make them equal, or give the rules separate ports"))
    }
    find((port, switch), "virtual_queue", |all| all.virtual_queue)
        .or_else(|| find((port, switch), "ecn.weight` or `ecn.at", |all| all.average))
        .or_else(|| find((port, switch), "rcp", |all| all.rcp))
}
