//! The fluid model of DCQCN, from "ECN or Delay: Lessons Learnt from Analysis of DCQCN and TIMELY",
//! by Zhu, Ghobadi, Misra and Padhye.

use quench_congestion::reaction::{Algorithm, Constants};
use quench_mechanisms::ecn::Marking;
use quench_units::{Bytes, Rate, Time};

use crate::network::{self, time};
use crate::numerics::linearize::Linearized;
use crate::numerics::solve;
use crate::ramp::{Ramp, any_marked};
use crate::{ParameterError, Port};

#[derive(Debug, Clone, Copy)]
pub struct Setting {
    pub port: Port,
    pub flows: u64,
    pub marking: Marking,
    /// Those of `dcqcn` or of `dcqcn-nic`.
    pub constants: Constants,
}

/// Identical DCQCN flows at one port, in packets and seconds.
#[derive(Debug, Clone, Copy)]
pub struct Dcqcn {
    port: Port,
    capacity: f64,
    flows: f64,
    ramp: Ramp,
    /// The shortest time between two cuts, which is the paper's tau.
    interval: f64,
    /// The time between two updates of alpha, which is the paper's tau'.
    alpha_timer: f64,
    g: f64,
    /// The part of the rate that a cut takes away when alpha is 1.
    cut: f64,
    timer: f64,
    /// The byte counter's cycle, in packets. It is `None` if the counter is off.
    cycle_packets: Option<f64>,
    fast_cycles: f64,
    increase: f64,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct FixedPoint {
    pub rate: Rate,
    pub target_rate: Rate,
    pub marking_probability: f64,
    pub alpha: f64,
    pub queue_packets: f64,
    pub queue_delay: Time,
    /// Whether the flows need more marks than the slope gives. The queue then swings about the ramp's
    /// top, and the model has no delay margin.
    pub above_ramp: bool,
}

impl Dcqcn {
    pub fn new(
        Setting { port, flows, marking, constants: c }: Setting,
    ) -> Result<Self, ParameterError> {
        let is_nic = c.algorithm == Algorithm::DcqcnNic;
        let (interval, alpha_timer, timer, cycle, threshold, increase) = match is_nic {
            false => (c.interval, c.alpha_timer, c.timer, c.byte_cycle, c.threshold, c.increase),
            true => {
                let interval =
                    c.rate_reduce_monitor_period.max(c.min_time_between_cnps).max(Time(100));
                (
                    interval,
                    c.dce_tcp_rtt,
                    c.rpg_time_reset,
                    c.rpg_byte_reset,
                    c.rpg_threshold,
                    c.rpg_ai_rate,
                )
            }
        };
        Ok(Self {
            port,
            capacity: port.capacity()?,
            flows: network::flow_count(flows)?,
            ramp: Ramp::new(marking)?,
            interval: network::positive_seconds("interval", interval)?,
            alpha_timer: network::positive_seconds("alpha-timer", alpha_timer)?,
            g: if is_nic { 1.0 - f64::from(c.dce_tcp_g) / 1024.0 } else { c.g.as_f64() },
            cut: if is_nic { 1024.0 / f64::from(1u32 << c.rpg_gd) } else { 0.5 },
            timer: network::positive_seconds("timer", timer)?,
            cycle_packets: (cycle != Bytes(0)).then(|| cycle.0 as f64 / port.packet_size.0 as f64),
            fast_cycles: threshold.into(),
            increase: port.increase("ai-rate", increase)?,
        })
    }

    pub fn fixed_point(&self) -> FixedPoint {
        let (p, share) = (self.steady_probability(), self.share());
        let depth = self.ramp.depth_for(p);
        let queue_packets = depth.unwrap_or(self.ramp.max);
        FixedPoint {
            rate: self.port.rate_of(share),
            target_rate: self.port.rate_of(share + self.steady_gap(p)),
            marking_probability: p,
            alpha: any_marked(p, self.alpha_timer * share),
            queue_packets,
            queue_delay: time(queue_packets / self.capacity),
            above_ramp: depth.is_none(),
        }
    }

    /// Linearizes the model, unless its fixed point is above the ramp.
    pub fn linearized(&self) -> Option<Linearized> {
        let FixedPoint { marking_probability: p, alpha, above_ramp, .. } = self.fixed_point();
        // The state has the probability in place of the queue, which keeps small changes exact.
        let slope = self.ramp.on_slope(self.ramp.min + 1.0);
        let point = [p, alpha, self.steady_gap(p).max(1e-9 * self.share()), self.share()];
        (!above_ramp).then(|| Linearized::new(point, |now, then| self.derivative(slope, now, then)))
    }

    /// Returns the longest loop delay at which the fixed point is stable, or `None` if there is none.
    pub fn delay_margin(&self) -> Option<Time> {
        Some(time(self.linearized()?.delay_margin()?.delay))
    }

    /// The paper's equations. A state is the marking probability, alpha, RT - RC and RC.
    pub fn derivative(&self, slope: f64, now: [f64; 4], then: [f64; 4]) -> [f64; 4] {
        let ([_, alpha, gap, rate], [p, _, _, sent]) = (now, then);
        let (cuts, (cycles, active)) = (self.cuts(p, sent), self.cycles(p, sent));
        let change = gap / 2.0 * cycles - self.cut * alpha * rate * cuts;
        [
            slope * (self.flows * rate - self.capacity),
            self.g / self.alpha_timer * (any_marked(p, self.alpha_timer * sent) - alpha),
            self.increase * active - gap * cuts - change,
            change,
        ]
    }

    fn share(&self) -> f64 {
        self.capacity / self.flows
    }

    /// Returns the cuts that a flow takes in a second.
    fn cuts(&self, p: f64, rate: f64) -> f64 {
        any_marked(p, self.interval * rate) / self.interval
    }

    /// Returns the recovery cycles that a flow ends in a second, and those of them in active increase.
    fn cycles(&self, p: f64, rate: f64) -> (f64, f64) {
        let lengths = self.cycle_packets.into_iter().chain([self.timer * rate]);
        lengths.fold((0.0, 0.0), |(all, active), packets| {
            // This is the logarithm of the probability that no packet of a cycle is marked.
            let unmarked = packets * (-p).ln_1p();
            let cycles = rate * p / (-unmarked).exp_m1();
            (all + cycles, active + cycles * (unmarked * self.fast_cycles).exp())
        })
    }

    /// Returns RT - RC at a steady marking probability.
    fn steady_gap(&self, p: f64) -> f64 {
        self.increase * self.cycles(p, self.share()).1 / self.cuts(p, self.share())
    }

    /// Finds the probability at which recovery makes up for the cuts. The paper proves it unique.
    fn steady_probability(&self) -> f64 {
        let share = self.share();
        let balance = |log: f64| {
            let p = log.exp();
            let lost =
                self.cut * any_marked(p, self.alpha_timer * share) * share * self.cuts(p, share);
            let gained = self.steady_gap(p) / 2.0 * self.cycles(p, share).0;
            (gained - lost) / (gained + lost)
        };
        solve::root(-35.0, -1e-6, balance).exp()
    }
}
