//! `quench tune`: a policy for a fabric and a goal, from the models that judge policies.

mod dctcp;
mod ladder;
mod qcn;
mod text;

use std::collections::BTreeMap;

use quench_fabric::Fabric;
use quench_units::{Fraction, Packets, Rate, Time};
use quench_yaml::Source;
use serde::Serialize;

use crate::Refusal;
use crate::review::conditions::Queue;
use crate::review::{Conditions, Review};
pub use ladder::{Constraint, Rung};

const MAX_RATES: usize = 32;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Algorithm {
    Dctcp,
    Qcn,
}

/// Each keeps the link full, the margin, and the queue within the buffer and any bound on latency.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Goal {
    LowestQueue,
    /// The widest margin that the bound on latency leaves room for.
    Latency,
    FastestConvergence,
}

#[derive(Debug, Clone, Copy)]
pub struct Wish {
    pub algorithm: Algorithm,
    pub goal: Goal,
    /// The longest that a packet may wait in a queue.
    pub latency: Option<Time>,
    /// The longest that [`Rung::convergence`] may be. QCN has a bound of its own if this is None.
    pub convergence: Option<Time>,
    /// By how much the margin must exceed 1.
    pub margin: Fraction,
    /// The least K or Qeq, for the bursts that the models leave out. None is the algorithm's own.
    pub min_threshold: Option<Packets>,
}

#[derive(Debug, Clone, Serialize)]
pub struct Tuning {
    /// A commented policy file.
    pub policy: String,
    pub conditions: Conditions,
    /// One for each rate, from the slowest.
    pub profiles: Vec<Tuned>,
}

#[derive(Debug, Clone, Serialize)]
pub struct Tuned {
    pub name: String,
    pub rate: Rate,
    /// The least of the ports of this rate.
    pub buffer: Packets,
    pub chosen: Rung,
    /// What keeps the threshold from being lower, or for [`Goal::Latency`] higher.
    pub bound_by: Constraint,
    /// The thresholds around the chosen one, and that one.
    pub trade_off: Vec<Rung>,
}

/// Why nothing satisfies the goal.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, thiserror::Error)]
#[error("{cause}; {fix}")]
pub struct Impasse {
    pub binds: Constraint,
    pub cause: String,
    pub fix: String,
}

impl Algorithm {
    /// These are empirical: on bmv2 at 100 Mb/s, lower ones leave the link idle at times.
    pub fn min_threshold(self) -> Packets {
        match self {
            Self::Dctcp => Packets(12),
            Self::Qcn => Packets(22),
        }
    }
}

impl Wish {
    fn least_margin(&self) -> f64 {
        1.0 + self.margin.as_f64()
    }

    fn floor(&self) -> Packets {
        self.min_threshold.unwrap_or(self.algorithm.min_threshold()).max(Packets(1))
    }
}

impl From<Refusal> for Impasse {
    fn from(refusal: Refusal) -> Self {
        let cause = format!("no model describes this fabric ({}: {})", refusal.flag, refusal.cause);
        Self { binds: Constraint::Model, cause, fix: refusal.fix }
    }
}

pub fn tune(fabric: &Fabric, wish: &Wish) -> Result<Tuning, Impasse> {
    let (conditions, queues) = (Conditions::of(fabric), queues(fabric)?);
    let profiles = match wish.algorithm {
        Algorithm::Dctcp => dctcp::tune(&conditions, &queues, wish)?,
        Algorithm::Qcn => {
            let each = queues.iter().map(|queue| qcn::tune(&conditions, *queue, wish));
            each.collect::<Result<_, _>>()?
        }
    };
    let policy = text::policy(&conditions, wish, &profiles);
    // A switch has limits of its own, which only the plan knows.
    let checked = quench_targets::read_policy(&Source::new("the tuned policy", &policy), fabric)
        .and_then(|(policy, plan)| Review::new(&policy, fabric, &plan).strictly());
    checked.map_err(|problems| Impasse {
        binds: Constraint::Fabric,
        cause: format!("the best policy does not fit the fabric: {}", problems[0].cause),
        fix: problems[0].fix.clone(),
    })?;
    Ok(Tuning { policy, conditions, profiles })
}

/// Each rate, with the least buffer that it comes with.
fn queues(fabric: &Fabric) -> Result<Vec<Queue>, Impasse> {
    let mut least = BTreeMap::new();
    for (rate, buffer) in fabric.ports().filter_map(|(_, port)| Some((port.rate?, port.buffer))) {
        least
            .entry(rate)
            .and_modify(|held: &mut Packets| *held = buffer.min(*held))
            .or_insert(buffer);
    }
    let (cause, fix) = match least.len() {
        0 => ("no port of the fabric has a `rate`".into(), "give the ports one"),
        1..=MAX_RATES => {
            return Ok(least.into_iter().map(|(rate, buffer)| Queue { rate, buffer }).collect());
        }
        _ => (format!("the ports have over {MAX_RATES} rates"), "tune for some of them"),
    };
    Err(Impasse { binds: Constraint::Fabric, cause, fix: fix.into() })
}
