//! Evaluates QCN's fluid model over the range of flow counts, at the longest RTT.

use quench_congestion::qcn::MAX_FEEDBACK;
use quench_congestion::reaction::{Constants, two_digits};
use quench_mechanisms::MeasuredAt;
use quench_mechanisms::qcn::CongestionPoint;
use quench_units::{Bytes, Fraction, Rate, Time};

use crate::ParameterError;
use crate::qcn::{Gain, Qcn, Recovery, Setting};
use crate::review::{Conditions, Prediction, Span};

/// The number of flow counts at which the loop is evaluated.
const FLOW_COUNTS: usize = 5;

/// The parameters of QCN's congestion point and reaction point, on a port of `rate`.
#[derive(Debug, Clone, Copy)]
pub struct QcnLoop {
    rate: Rate,
    point: CongestionPoint,
    constants: Constants,
}

/// The loop's steady state and delay margin with one flow count.
#[derive(Debug, Clone, Copy)]
pub struct OperatingPoint {
    pub flows: u64,
    pub queue_packets: f64,
    pub saturated: bool,
    pub delay: Time,
    pub delay_margin: Time,
}

pub struct WorstCase {
    pub outlook: Prediction,
    /// The operating point with the smallest margin. `fullest` has the longest queue.
    pub tightest: OperatingPoint,
    pub fullest: OperatingPoint,
}

impl OperatingPoint {
    pub fn margin(&self) -> f64 {
        self.delay_margin.as_secs_f64() / self.delay.as_secs_f64()
    }
}

impl QcnLoop {
    pub fn new(rate: Rate, point: CongestionPoint, constants: Constants) -> Self {
        Self { rate, point, constants }
    }

    pub fn worst_case(&self, conditions: &Conditions) -> Result<WorstCase, ParameterError> {
        let counts = conditions.flow_counts(FLOW_COUNTS);
        let points = counts.into_iter().map(|count| self.operating_point(conditions, count));
        let mut points = points.collect::<Result<Vec<_>, _>>()?;
        points.sort_by(|a, b| a.queue_packets.total_cmp(&b.queue_packets));
        let (emptiest, fullest) = (points[0], points[points.len() - 1]);
        points.sort_by(|a, b| a.margin().total_cmp(&b.margin()));
        let outlook = Prediction {
            model: self.constants.algorithm.name(),
            margin: points[0].margin(),
            throughput: (points[0].margin() >= 1.0).then_some(1.0),
            queue_packets: Span { min: emptiest.queue_packets, max: fullest.queue_packets },
        };
        Ok(WorstCase { outlook, tightest: points[0], fullest })
    }

    /// Returns the bytes in one recovery cycle. The model has only a byte counter, so if the timer
    /// ends a cycle sooner, the bytes sent in that time replace it.
    pub fn cycle(&self, conditions: &Conditions, flows: u64) -> Bytes {
        let by_timer = Rate(self.rate.0 / flows).bytes_in(self.constants.timer);
        self.constants.byte_cycle.min(by_timer).max(conditions.port(self.rate).packet_size)
    }

    /// Builds the model for `flows` flows. Adaptive sampling is modeled by its probability at the
    /// fixed point.
    fn model(&self, conditions: &Conditions, flows: u64) -> Result<Qcn, ParameterError> {
        let Self { point: CongestionPoint { qeq, w, sampling, adaptive, .. }, constants, .. } =
            *self;
        let recovery = match constants.algorithm.spec().traits.recovers_by_averaging {
            true => Recovery::Averaging,
            false => Recovery::Additive,
        };
        let at = |sampling| {
            Qcn::new(Setting {
                recovery,
                port: conditions.port(self.rate),
                flows,
                qeq,
                w,
                sampling,
                gd: Gain::PerStep(constants.gd),
                increase: constants.increase,
                byte_cycle: self.cycle(conditions, flows),
                threshold: constants.threshold.into(),
            })
        };
        let max_feedback = u64::from(MAX_FEEDBACK);
        for step in 0..if adaptive { max_feedback } else { 0 } {
            let billionths = sampling.of(1_000_000_000) * (max_feedback + 9 * step) / max_feedback;
            let model = at(Fraction::new(billionths, 1_000_000_000))?;
            if model.steady_steps() < (step + 1) as f64 {
                return Ok(model);
            }
        }
        let factor = if adaptive { 10 } else { 1 };
        at(Fraction::new(factor * sampling.of(1_000_000_000), 1_000_000_000))
    }

    fn operating_point(
        &self,
        conditions: &Conditions,
        flows: u64,
    ) -> Result<OperatingPoint, ParameterError> {
        let model = self.model(conditions, flows)?;
        let point = model.fixed_point();
        // A depth measured at enqueue is one queueing delay old when the packet is sampled.
        let waits = if self.point.at == MeasuredAt::Enqueue { 2 } else { 1 };
        let queueing = point.queue_delay * Fraction::new(waits, 1);
        Ok(OperatingPoint {
            flows,
            queue_packets: point.queue_packets,
            saturated: point.saturated,
            delay: conditions.rtt.max + conditions.reaction_delay + queueing,
            delay_margin: model.margins().exact,
        })
    }
}

/// Returns the minimum rate at which the largest flow count takes half of the link.
pub fn safe_min_rate(conditions: &Conditions, rate: Rate) -> Rate {
    Rate(two_digits(rate.0 as f64 / (2 * conditions.flows.max) as f64))
}
