//! The loops from which a search starts. Unlike the defaults, they know the range of flow counts.

use quench_congestion::reaction::{Algorithm, Constants, Link, two_digits};
use quench_mechanisms::MIN_FRACTION;
use quench_units::{Bytes, Fraction, Rate, Time};

use super::RateLoop;
use super::qcn::safe_min_rate;
use crate::review::Conditions;
use crate::transient::Signal;

/// A larger gain makes cuts of over a quarter, whose chance order leaves the flows unequal.
const MAX_GD: f64 = 1.0 / 256.0;
/// The samples in a round trip that QCN's designs try.
const SAMPLES: [f64; 6] = [4.0, 2.0, 1.0, 0.5, 0.25, 0.125];

impl RateLoop {
    /// Lists loops with this one's threshold and algorithm, the most promising first. Those of QCN have
    /// at least this `margin`.
    pub(super) fn designs(&self, conditions: &Conditions, margin: f64) -> Vec<Self> {
        if self.qeq().is_none() {
            return self.dcqcn_designs(conditions);
        }
        let design = |samples| self.qcn_design(conditions, samples, margin);
        let mut designs = Vec::from_iter(SAMPLES.into_iter().filter_map(design));
        // The product of the two says how fast an overload drains.
        designs.sort_by(|(a, _), (b, _)| b.total_cmp(a));
        designs.dedup_by_key(|(_, design)| *design);
        designs.into_iter().map(|(_, design)| design).take(3).collect()
    }

    /// Gives the design with the greatest gain that keeps the margin, after its sampling times that gain.
    fn qcn_design(
        &self,
        conditions: &Conditions,
        samples: f64,
        margin: f64,
    ) -> Option<(f64, Self)> {
        let Signal::Qcn(mut point) = self.signal else { return None };
        let port = conditions.port(self.rate);
        let (capacity, flows) = (port.packets_per_second(self.rate), conditions.flows.max as f64);
        let delay = conditions.rtt.max + conditions.reaction_delay;
        let in_flight = capacity * delay.as_secs_f64() + point.qeq.0 as f64;
        let base = (samples / in_flight).min(0.03);
        (point.sampling, point.adaptive) = (Fraction::new(1, two_digits(1.0 / base)), true);
        let with_gain = |gd: f64| {
            // Under an overload, no cycle may end between two of a flow's notifications.
            let byte_cycle = (flows / 25.0).max(1.0) / base * port.packet_size.0 as f64;
            let timer = ((0.3 * flows).max(10.0) / base).max(5.0 * in_flight) / capacity;
            let increase = Rate(two_digits((10.0 * gd).min(0.02) * self.rate.0 as f64 / flows));
            let constants = Constants {
                gd: Fraction::new(1, two_digits(1.0 / gd)),
                byte_cycle: Bytes(two_digits(byte_cycle)),
                timer: Time(1000 * two_digits(1e6 * timer)),
                increase,
                hyper_increase: increase,
                min_rate: self.constants.min_rate.min(safe_min_rate(conditions, self.rate)),
                ..self.constants
            };
            (base * gd, Self { signal: Signal::Qcn(point), constants, ..*self })
        };
        // Near this gain, the fewest flows would overshoot within one round trip.
        let limit = conditions.flows.min as f64 * point.qeq.0 as f64 / (16.0 * in_flight);
        let gains = (0..8).map(|step| limit.min(MAX_GD) / 1.5f64.powi(step));
        let valid = gains.take_while(|gd| gd.min(base) >= MIN_FRACTION.as_f64());
        valid
            .map(with_gain)
            .find(|(_, it)| it.outlook(conditions).is_ok_and(|it| it.margin >= margin))
    }

    /// Both designs are the defaults of `dcqcn`, as nearly as the algorithm's keys can express them.
    fn dcqcn_designs(&self, conditions: &Conditions) -> Vec<Self> {
        let link = Link::new(self.rate, conditions.rtt.max + conditions.reaction_delay);
        let model = Algorithm::Dcqcn.defaults(link);
        let min_rate = model.min_rate.min(safe_min_rate(conditions, self.rate));
        if self.constants.algorithm == Algorithm::Dcqcn {
            return vec![Self { constants: Constants { min_rate, ..model }, ..*self }];
        }
        let whole = |rate: Rate| Rate::from_mbps((rate.0 / 1_000_000).max(1));
        let micros = |time: Time, max| Time::from_micros((time.0 / 1000).clamp(1, max));
        let constants = Constants {
            rate_reduce_monitor_period: micros(model.interval, u32::MAX.into()),
            min_time_between_cnps: micros(model.interval * Fraction::new(1, 4), 4095),
            dce_tcp_rtt: micros(model.alpha_timer, 131_071),
            dce_tcp_g: 1008,
            rpg_time_reset: micros(model.timer, 131_071),
            rpg_threshold: model.threshold,
            rpg_ai_rate: whole(model.increase),
            rpg_hai_rate: whole(model.hyper_increase),
            rpg_min_rate: whole(min_rate),
            clamp_tgt_rate: 1,
            ..Algorithm::DcqcnNic.defaults(link)
        };
        vec![Self { constants, ..*self }]
    }
}
