//! Searches for the threshold, K or Qeq, upward from the lowest one that keeps the margin.

use quench_plot::format::duration;
use quench_units::{Fraction, Packets, Time};
use serde::Serialize;

use super::{Algorithm, Goal, Infeasible, TuneRequest, Tuned};
use crate::rate_loop::{RateLoop, Start};
use crate::review::conditions::PortQueue;
use crate::review::{Conditions, Prediction};
use crate::study::json::in_seconds;

/// The thresholds that the trade-off table shows, in quarters of the lowest feasible one. The
/// search never goes above the last.
const SHOWN_QUARTERS: [u64; 6] = [1, 2, 4, 6, 8, 16];

/// A constraint that can limit the threshold, or make a request infeasible.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Constraint {
    Margin,
    MinThreshold,
    Latency,
    Convergence,
    Buffer,
    /// No constraint binds: the threshold is four times the lowest, and more would only add delay.
    Nothing,
    Fabric,
    Model,
    /// No setting that fits drains a start at line rate, fills the link and is fair in time.
    Start,
    /// The simulator has refuted every answer.
    Simulation,
}

/// The algorithm's other parameters, which were tuned for one threshold.
#[derive(Debug, Clone, Copy)]
#[expect(clippy::large_enum_variant, reason = "a search holds few of these, and copies them")]
pub enum Gains {
    Dctcp { g: Fraction },
    Rate(RateLoop),
}

/// One threshold with its best gains, and what the model predicts for them.
#[derive(Debug, Clone, Copy, Serialize)]
pub struct Candidate {
    /// The threshold: K for DCTCP, Qeq for QCN, or the top of DCQCN's ramp.
    pub threshold: Packets,
    #[serde(flatten)]
    pub outlook: Prediction,
    /// The peak queue, which the buffer must hold. `latency` is the time that it takes to drain.
    pub peak: Packets,
    #[serde(rename = "latency_s", serialize_with = "in_seconds")]
    pub latency: Time,
    /// For DCTCP, the time until a new flow nears its share. For QCN, the time until a slowed flow
    /// has doubled its rate.
    #[serde(rename = "convergence_s", serialize_with = "in_seconds")]
    pub convergence: Option<Time>,
    /// The worst start at line rate, under QCN and DCQCN.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub start: Option<Start>,
    #[serde(skip)]
    pub(super) gains: Gains,
}

/// The search for the threshold of one port rate. An algorithm's tuner fills in the bounds, and
/// then calls [`choose`](Self::choose).
pub struct ThresholdSearch<'a> {
    pub conditions: &'a Conditions,
    pub queue: PortQueue,
    pub request: &'a TuneRequest,
    /// The lowest threshold that keeps DCTCP's margin, or at which a start of QCN or DCQCN settles.
    pub required_threshold: Packets,
    /// The upper bound on the convergence time.
    pub max_convergence: Option<Time>,
    /// Explains why the queue is long whatever the threshold, if that is so.
    pub overload_reason: Option<String>,
}

impl ThresholdSearch<'_> {
    pub fn lowest(&self) -> Packets {
        self.required_threshold.max(self.request.threshold_floor())
    }

    /// Returns the lowest candidate if it is feasible, or else an error that names the binding
    /// constraint.
    pub fn check(&self, lowest: Candidate) -> Result<Candidate, Infeasible> {
        let Some(binds) = self.violated_constraint(&lowest) else { return Ok(lowest) };
        let Candidate { threshold, peak, latency, .. } = lowest;
        let (name, PortQueue { rate, buffer, .. }) =
            (self.request.algorithm.threshold_name(), self.queue);
        if let (Constraint::Convergence, Some(bound), Some(time)) =
            (binds, self.max_convergence, lowest.convergence)
        {
            let cause = format!(
                "the convergence bound of {} binds on ports of {rate}: the quickest setting that fits has {name} = {threshold}, and takes {}",
                duration(bound),
                duration(time),
            );
            let fix = format!("raise --convergence to {}, or narrow the ranges", rounded_up(time));
            return Err(Infeasible { binds, cause, fix });
        }
        let (why, other) = match self.lower_bound() {
            Constraint::Margin => ("full throughput with the margin needs", "lower --margin"),
            Constraint::Start => {
                ("a start at line rate that settles in time needs", "narrow the ranges")
            }
            _ => ("bursts need", "lower --min-threshold"),
        };
        let (reason, other) = match &self.overload_reason {
            Some(overload_reason) => (overload_reason.clone(), "allow fewer flows".into()),
            None => (format!("{why} {name} = {threshold}"), other.to_owned()),
        };
        let (limit, raise) = match self.request.latency.filter(|_| binds == Constraint::Latency) {
            Some(bound) => (
                format!("the latency bound of {bound}"),
                format!("--latency to {}", rounded_up(latency)),
            ),
            None => (format!("the buffer of {buffer}"), format!("the buffer to {peak}")),
        };
        let cause = format!(
            "{limit} binds on ports of {rate}: {reason}, so the queue reaches {peak}, or {}",
            duration(latency)
        );
        Err(Infeasible { binds, cause, fix: format!("raise {raise}, or {other}") })
    }

    /// Chooses the threshold that best meets the goal. `candidate` gives the best setting for a
    /// threshold.
    pub fn choose(
        &self,
        mut candidate: impl FnMut(Packets) -> Result<Candidate, Infeasible>,
    ) -> Result<Tuned, Infeasible> {
        let mut chosen = self.check(candidate(self.lowest())?)?;
        let mut bound_by = self.lower_bound();
        let shown = SHOWN_QUARTERS.map(|quarters| self.lowest() * Fraction::new(quarters, 4));
        if self.request.goal == Goal::Latency {
            let mut too_high = shown[shown.len() - 1] + Packets(1);
            bound_by = Constraint::Nothing;
            while too_high - chosen.threshold > Packets(1) {
                let middle = Packets(chosen.threshold.0.midpoint(too_high.0));
                match candidate(middle)
                    .map(|candidate| (self.violated_constraint(&candidate), candidate))
                {
                    Ok((None, fits)) => chosen = fits,
                    Ok((Some(binds), _)) | Err(Infeasible { binds, .. }) => {
                        (too_high, bound_by) = (middle, binds);
                    }
                }
            }
        }
        let others = shown.into_iter().filter(|one| one.0 > 0 && *one < self.queue.buffer);
        let mut trade_off: Vec<_> =
            others.filter_map(|threshold| candidate(threshold).ok()).collect();
        if self.request.goal == Goal::FastestConvergence {
            for other in trade_off.iter().filter(|other| other.threshold > self.lowest()) {
                let times = other.convergence.zip(chosen.convergence);
                if times.is_some_and(|(new, old)| new < old)
                    && self.violated_constraint(other).is_none()
                {
                    (chosen, bound_by) = (*other, Constraint::Convergence);
                }
            }
        }
        trade_off.push(chosen);
        trade_off.sort_by_key(|candidate| candidate.threshold);
        trade_off.dedup_by_key(|candidate| candidate.threshold);
        let PortQueue { rate, buffer, .. } = self.queue;
        let speed = rate.to_string().replace(' ', "").replace("/s", "ps");
        let name = format!("{}-{speed}", chosen.outlook.model);
        Ok(Tuned { name, rate, buffer, chosen, bound_by, trade_off })
    }

    pub fn candidate(
        &self,
        threshold: Packets,
        outlook: Prediction,
        peak: f64,
        gains: Gains,
    ) -> Candidate {
        // A switch rejects a threshold that its queue cannot exceed, so leave room above it.
        let peak = Packets(peak.ceil() as u64).max(threshold + Packets(2));
        let latency = self.conditions.drain_time(self.queue.rate, peak.0 as f64);
        Candidate { threshold, outlook, peak, latency, convergence: None, start: None, gains }
    }

    fn lower_bound(&self) -> Constraint {
        match self.request.algorithm {
            Algorithm::Dctcp if self.required_threshold >= self.request.threshold_floor() => {
                Constraint::Margin
            }
            Algorithm::Dctcp => Constraint::MinThreshold,
            _ if self.required_threshold > self.request.threshold_floor() => Constraint::Start,
            _ => Constraint::MinThreshold,
        }
    }

    pub fn is_slow(&self, candidate: &Candidate) -> bool {
        self.max_convergence.zip(candidate.convergence).is_some_and(|(bound, time)| time > bound)
    }

    /// Returns the first constraint that the candidate violates.
    pub fn violated_constraint(&self, candidate: &Candidate) -> Option<Constraint> {
        let limits = [
            (candidate.peak > self.queue.buffer, Constraint::Buffer),
            (
                self.request.latency.is_some_and(|bound| candidate.latency > bound),
                Constraint::Latency,
            ),
            (self.is_slow(candidate), Constraint::Convergence),
        ];
        limits.into_iter().find_map(|(is_violated, limit)| is_violated.then_some(limit))
    }
}

/// Rounds a time up to three significant digits.
fn rounded_up(time: Time) -> Time {
    Time(time.0.next_multiple_of(10u64.pow(time.0.max(100).ilog10() - 2)))
}

impl Algorithm {
    pub(super) fn threshold_name(self) -> &'static str {
        match self {
            Self::Dctcp => "K",
            Self::Qcn => "Qeq",
            Self::Dcqcn | Self::DcqcnNic => "Kmax",
        }
    }
}
