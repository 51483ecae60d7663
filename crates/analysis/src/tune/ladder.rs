//! The choice of a threshold, K or Qeq, from the lowest that keeps the margin upward.

use quench_plot::format::duration;
use quench_units::{Fraction, Packets, Time};
use serde::Serialize;

use super::{Algorithm, Goal, Impasse, Tuned, Wish};
use crate::review::conditions::Queue;
use crate::review::qcn::Loop;
use crate::review::{Conditions, Outlook};
use crate::study::json::seconds;

/// The thresholds that are shown, in quarters of the lowest. None above the last is chosen.
const QUARTERS: [u64; 6] = [1, 2, 4, 6, 8, 16];

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Constraint {
    Margin,
    MinThreshold,
    Latency,
    Convergence,
    Buffer,
    /// The threshold is four times the lowest, and more would only add delay.
    Nothing,
    Fabric,
    Model,
}

/// What goes with a threshold.
#[derive(Debug, Clone, Copy)]
pub enum Gains {
    Dctcp { g: Fraction },
    Qcn(Loop),
}

#[derive(Debug, Clone, Copy, Serialize)]
pub struct Rung {
    /// K or Qeq.
    pub threshold: Packets,
    #[serde(flatten)]
    pub outlook: Outlook,
    /// What the buffer must hold, and the time in which that drains.
    pub peak: Packets,
    #[serde(rename = "latency_s", serialize_with = "in_seconds")]
    pub latency: Time,
    /// For DCTCP until a new flow nears its share, and for QCN until a slowed flow doubles its rate.
    #[serde(rename = "convergence_s", serialize_with = "in_seconds")]
    pub convergence: Option<Time>,
    #[serde(skip)]
    pub(super) gains: Gains,
}

fn in_seconds<T, S>(time: &T, serializer: S) -> Result<S::Ok, S::Error>
where
    T: Copy + Into<Option<Time>>,
    S: serde::Serializer,
{
    seconds(*time).serialize(serializer)
}

pub struct Ladder<'a> {
    pub conditions: &'a Conditions,
    pub queue: Queue,
    pub wish: &'a Wish,
    /// The least threshold that keeps DCTCP's margin, or QCN's convergence.
    pub needed: Packets,
    /// The bound on convergence.
    pub patience: Option<Time>,
    /// What else makes the queue long, if anything does.
    pub crowding: Option<String>,
}

impl Ladder<'_> {
    pub fn lowest(&self) -> Packets {
        self.needed.max(self.wish.floor())
    }

    /// The lowest rung, if it fits.
    pub fn check(&self, lowest: Rung) -> Result<Rung, Impasse> {
        let Some(binds) = self.passed(&lowest) else { return Ok(lowest) };
        let Rung { threshold, peak, latency, .. } = lowest;
        let (name, Queue { rate, buffer }) = (self.wish.algorithm.threshold_name(), self.queue);
        if let (Constraint::Convergence, Some(bound), Some(time)) =
            (binds, self.patience, lowest.convergence)
        {
            let cause = format!(
                "the convergence bound of {} binds on ports of {rate}: the quickest setting that fits has {name} = {threshold}, and takes {}",
                duration(bound),
                duration(time),
            );
            let fix = format!("raise --convergence to {}, or narrow the ranges", rounded_up(time));
            return Err(Impasse { binds, cause, fix });
        }
        let (why, other) = match self.lower_bound() {
            Constraint::Margin => ("full throughput with the margin needs", "lower --margin"),
            Constraint::Convergence => ("timely convergence needs", "raise --convergence"),
            _ => ("bursts need", "lower --min-threshold"),
        };
        let (reason, other) = match &self.crowding {
            Some(crowding) => (crowding.clone(), "allow fewer flows".into()),
            None => (format!("{why} {name} = {threshold}"), other.to_owned()),
        };
        let (limit, raise) = match self.wish.latency.filter(|_| binds == Constraint::Latency) {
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
        Err(Impasse { binds, cause, fix: format!("raise {raise}, or {other}") })
    }

    /// `rung` gives the best setting with a threshold.
    pub fn climb(
        &self,
        mut rung: impl FnMut(Packets) -> Result<Rung, Impasse>,
    ) -> Result<Tuned, Impasse> {
        let mut chosen = self.check(rung(self.lowest())?)?;
        let mut bound_by = self.lower_bound();
        let shown = QUARTERS.map(|quarters| self.lowest() * Fraction::new(quarters, 4));
        if self.wish.goal == Goal::Latency {
            let mut too_high = shown[shown.len() - 1] + Packets(1);
            bound_by = Constraint::Nothing;
            while too_high - chosen.threshold > Packets(1) {
                let middle = Packets(chosen.threshold.0.midpoint(too_high.0));
                match rung(middle).map(|rung| (self.passed(&rung), rung)) {
                    Ok((None, fits)) => chosen = fits,
                    Ok((Some(binds), _)) | Err(Impasse { binds, .. }) => {
                        (too_high, bound_by) = (middle, binds);
                    }
                }
            }
        }
        let others = shown.into_iter().filter(|one| one.0 > 0 && *one < self.queue.buffer);
        let mut trade_off: Vec<_> = others.filter_map(|threshold| rung(threshold).ok()).collect();
        if self.wish.goal == Goal::FastestConvergence {
            for other in trade_off.iter().filter(|other| other.threshold > self.lowest()) {
                let times = other.convergence.zip(chosen.convergence);
                if times.is_some_and(|(new, old)| new < old) && self.passed(other).is_none() {
                    (chosen, bound_by) = (*other, Constraint::Convergence);
                }
            }
        }
        trade_off.push(chosen);
        trade_off.sort_by_key(|rung| rung.threshold);
        trade_off.dedup_by_key(|rung| rung.threshold);
        let Queue { rate, buffer } = self.queue;
        let speed = rate.to_string().replace(' ', "").replace("/s", "ps");
        let name = format!("{}-{speed}", chosen.outlook.model);
        Ok(Tuned { name, rate, buffer, chosen, bound_by, trade_off })
    }

    pub fn rung(&self, threshold: Packets, outlook: Outlook, peak: f64, gains: Gains) -> Rung {
        // A switch refuses a threshold that its queue cannot exceed.
        let peak = Packets(peak.ceil() as u64).max(threshold + Packets(2));
        let latency = self.conditions.drain_time(self.queue.rate, peak.0 as f64);
        Rung { threshold, outlook, peak, latency, convergence: None, gains }
    }

    fn lower_bound(&self) -> Constraint {
        match self.wish.algorithm {
            Algorithm::Dctcp if self.needed >= self.wish.floor() => Constraint::Margin,
            Algorithm::Qcn if self.needed > self.wish.floor() => Constraint::Convergence,
            _ => Constraint::MinThreshold,
        }
    }

    pub fn is_slow(&self, rung: &Rung) -> bool {
        self.patience.zip(rung.convergence).is_some_and(|(bound, time)| time > bound)
    }

    /// The limit that the rung passes.
    pub fn passed(&self, rung: &Rung) -> Option<Constraint> {
        let limits = [
            (rung.peak > self.queue.buffer, Constraint::Buffer),
            (self.wish.latency.is_some_and(|bound| rung.latency > bound), Constraint::Latency),
            (self.is_slow(rung), Constraint::Convergence),
        ];
        limits.into_iter().find_map(|(is_passed, limit)| is_passed.then_some(limit))
    }
}

/// To three digits.
fn rounded_up(time: Time) -> Time {
    Time(time.0.next_multiple_of(10u64.pow(time.0.max(100).ilog10() - 2)))
}

impl Algorithm {
    pub(super) fn threshold_name(self) -> &'static str {
        match self {
            Self::Dctcp => "K",
            Self::Qcn => "Qeq",
        }
    }
}
