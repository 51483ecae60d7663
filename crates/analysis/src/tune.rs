//! The tuner of `quench tune`, which writes a policy for a fabric and a goal. It uses the same
//! models that review policies.

mod dctcp;
mod policy_file;
mod rate_loop;
mod search;

use std::collections::BTreeMap;

use quench_fabric::{Fabric, Port, Switch};
use quench_policy::Policy;
use quench_units::{Fraction, Packets, Rate, Time};
use quench_yaml::Source;
use serde::Serialize;

use crate::ParameterError;
use crate::review::{Conditions, PortQueue, Review};
pub use search::{Candidate, Constraint};

const MAX_RATES: usize = 32;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Algorithm {
    Dctcp,
    Qcn,
    Dcqcn,
    DcqcnNic,
}

/// What the tuner optimizes. Every goal keeps the link full and the margin intact, and keeps the
/// queue within the buffer and within any latency bound.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Goal {
    LowestQueue,
    /// The largest margin that the latency bound allows.
    Latency,
    FastestConvergence,
}

/// What the user asks of the tuner.
#[derive(Debug, Clone, Copy)]
pub struct TuneRequest {
    pub algorithm: Algorithm,
    pub goal: Goal,
    /// The longest time that a packet may wait in a queue.
    pub latency: Option<Time>,
    /// The upper bound on [`Candidate::convergence`].
    pub convergence: Option<Time>,
    /// The amount by which the safety factor must exceed 1.
    pub margin: Fraction,
    /// The lowest K or Qeq to use, as room for the bursts that the models ignore. `None` means
    /// [`Algorithm::min_threshold`].
    pub min_threshold: Option<Packets>,
    /// How many answers the simulator has refuted. Each makes the tuner leave more room.
    pub refuted: u32,
}

/// The tuner's result. Its fields are the JSON of `quench tune --json`.
#[derive(Debug, Clone, Serialize)]
pub struct Tuning {
    /// The text of the policy file, with comments.
    pub policy: String,
    pub conditions: Conditions,
    /// One profile for each port rate, slowest first.
    pub profiles: Vec<Tuned>,
    #[serde(skip)]
    pub parsed: Policy,
    #[serde(skip)]
    pub review: Review,
}

/// The profile that was tuned for the ports of one rate.
#[derive(Debug, Clone, Serialize)]
pub struct Tuned {
    pub name: String,
    pub rate: Rate,
    /// The smallest buffer among the ports of this rate.
    pub buffer: Packets,
    pub chosen: Candidate,
    /// The constraint that keeps the threshold from being lower, or from being higher for
    /// [`Goal::Latency`].
    pub bound_by: Constraint,
    /// The chosen threshold and its neighbors, for comparison.
    pub trade_off: Vec<Candidate>,
}

/// The error when no setting meets the request. It names the binding constraint.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, thiserror::Error)]
#[error("{cause}; {fix}")]
pub struct Infeasible {
    pub binds: Constraint,
    pub cause: String,
    pub fix: String,
}

impl Algorithm {
    /// Returns the default lower limit on the threshold. The values are empirical: on bmv2 at 100
    /// Mb/s, lower ones sometimes leave the link idle.
    pub fn min_threshold(self) -> Packets {
        match self {
            Self::Dctcp => Packets(12),
            Self::Qcn => Packets(22),
            Self::Dcqcn | Self::DcqcnNic => Packets(40),
        }
    }
}

impl TuneRequest {
    fn required_margin(&self) -> f64 {
        1.0 + self.margin.as_f64()
    }

    fn threshold_floor(&self) -> Packets {
        self.min_threshold.unwrap_or(self.algorithm.min_threshold()).max(Packets(1))
    }
}

impl From<ParameterError> for Infeasible {
    fn from(error: ParameterError) -> Self {
        let cause = format!("no model describes this fabric ({}: {})", error.flag, error.cause);
        Self { binds: Constraint::Model, cause, fix: error.fix }
    }
}

/// Writes the policy that best meets `request` on `fabric`, and checks that it passes a review.
pub fn tune(fabric: &Fabric, request: &TuneRequest) -> Result<Tuning, Infeasible> {
    let (conditions, queues) = (Conditions::of(fabric), queues(fabric)?);
    let profiles = match request.algorithm {
        Algorithm::Dctcp => dctcp::tune(&conditions, &queues, request)?,
        Algorithm::Qcn | Algorithm::Dcqcn | Algorithm::DcqcnNic => {
            let each = queues.iter().map(|queue| rate_loop::tune(&conditions, *queue, request));
            each.collect::<Result<_, _>>()?
        }
    };
    let policy = policy_file::render(&conditions, request, &profiles);
    // Switches have limits of their own, which show only when the policy is resolved to a plan.
    let checked = quench_targets::read_policy(&Source::new("the tuned policy", &policy), fabric)
        .map(|(policy, plan)| (Review::new(&policy, fabric, &plan), policy))
        .and_then(|both| both.0.deny_findings().map(|()| both));
    let (review, parsed) = checked.map_err(|problems| Infeasible {
        binds: Constraint::Fabric,
        cause: format!("the best policy does not fit the fabric: {}", problems[0].cause),
        fix: problems[0].fix.clone(),
    })?;
    Ok(Tuning { policy, conditions, profiles, parsed, review })
}

/// Lists each port rate with the smallest buffer that it has in the fabric.
fn queues(fabric: &Fabric) -> Result<Vec<PortQueue>, Infeasible> {
    let mut min_buffers = BTreeMap::new();
    let queue = |(switch, port): (&Switch, &Port)| {
        let pool = switch.shared_buffer.map(|it| it.size);
        Some((port.rate?, switch.lone_queue(port, pool, fabric.packet_size)))
    };
    for (rate, buffer) in fabric.ports().filter_map(queue) {
        min_buffers
            .entry(rate)
            .and_modify(|buffer_so_far: &mut Packets| *buffer_so_far = buffer.min(*buffer_so_far))
            .or_insert(buffer);
    }
    let counts_frames =
        fabric.switches.iter().any(|it| it.depth_per_packet(fabric.packet_size) == 1);
    let (cause, fix) = match min_buffers.len() {
        0 => ("no port of the fabric has a `rate`".into(), "give the ports one"),
        1..=MAX_RATES => {
            return Ok(min_buffers
                .into_iter()
                .map(|(rate, buffer)| PortQueue { rate, buffer, is_lossless: false, counts_frames })
                .collect());
        }
        _ => (format!("the ports have over {MAX_RATES} rates"), "tune for some of them"),
    };
    Err(Infeasible { binds: Constraint::Fabric, cause, fix: fix.into() })
}
