//! The fluid model of QCN and QCN-AIMD, from "Stability Analysis of QCN: The Averaging Principle".

use std::f64::consts::TAU;

use quench_congestion::qcn::MAX_FEEDBACK;
use quench_units::{Bytes, Fraction, Packets, Rate, Time};

use crate::error::check_range;
use crate::network::{self, time};
use crate::numerics::delay::{self, History, Integrator};
use crate::numerics::margin::{DelayMargin, OpenLoop};
use crate::numerics::trace::Trace;
use crate::{ParameterError, Port, Step};

/// A trajectory starts with every rate this fraction above its fair share.
const INITIAL_EXCESS: f64 = 0.05;
/// The largest fraction of the rate that one notification can cut.
const MAX_CUT: f64 = 0.5;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Recovery {
    /// QCN: each cycle moves the rate halfway back to its target.
    Averaging,
    /// QCN-AIMD: each cycle adds a fixed step to the rate.
    Additive,
}

/// The decrease gain Gd: the fraction of its rate that a sender gives up per unit of feedback.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Gain {
    /// The gain per packet of Fb, as in the paper.
    PerPacket(Fraction),
    /// The gain per step of quantized feedback, as in a policy. 63 steps equal Qeq (2w + 1)
    /// packets.
    PerStep(Fraction),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Setting {
    pub recovery: Recovery,
    pub port: Port,
    pub flows: u64,
    pub qeq: Packets,
    pub w: Fraction,
    pub sampling: Fraction,
    pub gd: Gain,
    pub increase: Rate,
    pub byte_cycle: Bytes,
    /// The number of fast recovery cycles.
    pub threshold: u64,
}

/// The fluid model of identical QCN flows at one port, in packets and seconds.
#[derive(Debug, Clone, Copy)]
pub struct Qcn {
    recovery: Recovery,
    port: Port,
    capacity: f64,
    flows: f64,
    qeq: f64,
    w: f64,
    p: f64,
    gd: f64,
    increase: f64,
    cycle_packets: f64,
    /// Per packet sent, `eta` cycles end, and `zeta` of them end in active increase.
    eta: f64,
    zeta: f64,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct FixedPoint {
    pub rate: Rate,
    /// The target rate RT, which QCN-AIMD does not have.
    pub target_rate: Option<Rate>,
    pub queue_packets: f64,
    /// The time that this queue takes to drain.
    pub queue_delay: Time,
    /// Whether the fixed point needs more feedback than six bits hold, or cuts of more than half.
    /// The model has no such limits, so it then does not describe a real switch, whose queue would
    /// keep growing.
    pub saturated: bool,
}

/// The delay margins: the longest loop delays at which the linearized model is stable.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Margins {
    /// The sufficient bound of Theorem 1 for QCN, or of Theorem 2 for QCN-AIMD, where it is exact.
    pub sufficient: Time,
    pub exact: Time,
    /// The period of the oscillation at the exact margin.
    pub period: Time,
}

/// The coefficients of the linearized loop, named as in the paper.
struct Linear {
    a3: f64,
    b: f64,
    alpha: f64,
    beta: f64,
    gamma: f64,
    a_hat: f64,
}

impl Qcn {
    pub fn new(setting: Setting) -> Result<Self, ParameterError> {
        let Setting { recovery, port, .. } = setting;
        let (capacity, flows) = (port.capacity()?, network::flow_count(setting.flows)?);
        let qeq = network::packets("qeq", setting.qeq, 1)?;
        let w = network::gain("w", setting.w, 1024, 1024)?;
        let p = network::gain("sampling", setting.sampling, 1_000_000, 1)?;
        let gd = match setting.gd {
            Gain::PerPacket(gd) => network::gain("gd", gd, 1_000_000_000, 1)?,
            Gain::PerStep(gd) => {
                let steps_per_packet = f64::from(MAX_FEEDBACK) / full_scale(qeq, w);
                network::gain("gd-per-step", gd, 1_000_000_000, 1)? * steps_per_packet
            }
        };
        let increase = port.increase("ai-rate", setting.increase)?;
        let cycle = check_range(
            "byte-cycle",
            setting.byte_cycle,
            port.packet_size,
            Bytes(1_000_000_000_000),
        )?;
        let cycle_packets = cycle.0 as f64 / port.packet_size.0 as f64;
        let threshold = check_range("threshold", setting.threshold, 0, 1000)? as f64;

        // This is the logarithm of the probability that no packet of a cycle is sampled.
        let unsampled = cycle_packets * (-p).ln_1p();
        let eta = p / (-unsampled).exp_m1();
        let zeta = eta * unsampled.exp().powf(threshold);
        Ok(Self {
            recovery,
            port,
            capacity,
            flows,
            qeq,
            w,
            p,
            gd,
            increase,
            cycle_packets,
            eta,
            zeta,
        })
    }

    /// Returns the paper's Gd.
    pub fn gd_per_packet(&self) -> f64 {
        self.gd
    }

    /// Returns a policy's `gd`.
    pub fn gd_per_step(&self) -> f64 {
        self.gd * full_scale(self.qeq, self.w) / f64::from(MAX_FEEDBACK)
    }

    pub fn fixed_point(&self) -> FixedPoint {
        let (feedback, averaging) = (self.steady_feedback(), self.recovery == Recovery::Averaging);
        FixedPoint {
            rate: self.port.rate_of(self.share()),
            target_rate: averaging.then(|| self.port.rate_of(self.share() + self.steady_gap())),
            queue_packets: self.qeq + feedback,
            queue_delay: time((self.qeq + feedback) / self.capacity),
            saturated: feedback > full_scale(self.qeq, self.w) || self.gd * feedback > MAX_CUT,
        }
    }

    /// Returns the quantized feedback at the fixed point, before rounding and saturation.
    pub fn steady_steps(&self) -> f64 {
        f64::from(MAX_FEEDBACK) * self.steady_feedback() / full_scale(self.qeq, self.w)
    }

    pub fn margins(&self) -> Margins {
        let Linear { b, beta, gamma, a_hat, .. } = self.linear();
        let sufficient = match self.recovery {
            Recovery::Averaging => {
                let at = self.crossover(0.0);
                ((at / b).atan() - (at / beta).atan() + (at / gamma).atan()) / at
            }
            Recovery::Additive => {
                let at = self.crossover(a_hat);
                ((at / gamma).atan() + (a_hat / at).atan()) / at
            }
        };
        let DelayMargin { delay, frequency } =
            self.open_loop().delay_margin().expect("the gain falls from infinity to 0");
        Margins { sufficient: time(sufficient), exact: time(delay), period: time(TAU / frequency) }
    }

    /// Returns the left sides of conditions (23) and (24) of Theorem 3. If they are below 0.1 and
    /// 0.2, QCN tolerates more delay than QCN-AIMD.
    pub fn averaging_conditions(&self) -> [f64; 2] {
        let Self { eta, p, gd, w, .. } = *self;
        let largest = (eta * eta / (p * gd)).max((2.0 * eta + 4.0 * p) / gd).max(eta * w / p);
        [largest, self.flows].map(|factor| factor * self.increase / self.capacity)
    }

    /// Returns the linearized open loop without its delay.
    pub fn open_loop(&self) -> OpenLoop<'static> {
        let Linear { a3, b, alpha, beta, gamma, a_hat } = self.linear();
        match self.recovery {
            Recovery::Averaging => OpenLoop::rational(self.crossover(alpha / b), move |s| {
                a3 * (s + b) * (s + gamma) / (s * (s * (s + beta) + alpha))
            }),
            Recovery::Additive => OpenLoop::rational(self.crossover(a_hat), move |s| {
                a3 * (s + gamma) / (s * (s + a_hat))
            }),
        }
    }

    /// Integrates the nonlinear model (4-8, 20) with a loop delay of `delay`, starting from rates
    /// that are 5% too high. The trace has the queue in packets, and each flow's rate in bits per
    /// second.
    pub fn trajectory(&self, delay: Time, step: Step) -> Trace<2> {
        let Self { capacity, flows, qeq, w, p, gd, increase, .. } = *self;
        let (delay, unsampled) = (delay.as_secs_f64(), 1.0 / self.cycle_packets);
        let derivative = |now: f64, state: &[f64], history: &History, derivative: &mut [f64]| {
            let (then, rate, gap) = (history.at(now - delay), state[1], state[2] - state[1]);
            let feedback =
                then.get(0) - qeq + w * (flows * then.get(1) - capacity) / (capacity * p);
            let (sampled, eta, zeta) =
                if feedback > 0.0 { (p, self.eta, self.zeta) } else { (0.0, unsampled, unsampled) };
            let recovered = if self.recovery == Recovery::Averaging { gap / 2.0 } else { increase };
            // Under a long delay the model's rates grow exponentially, but a real sender cannot
            // outrun the link for long.
            let sent = then.get(1).min(2.0 * capacity);
            derivative[0] = flows * rate - capacity;
            derivative[1] =
                sent * (recovered * eta - (gd * feedback).min(MAX_CUT) * rate * sampled);
            derivative[2] = sent * (increase * zeta - gap * sampled);
        };

        let Linear { beta, a_hat, .. } = self.linear();
        let Margins { period, .. } = self.margins();
        let fastest_rate = beta.max(a_hat).max(self.share() * unsampled).max(increase * unsampled);
        let full_step = (period.as_secs_f64().max(1e-9) / 500.0).min(0.25 / fastest_rate);
        let end = delay::limit_duration(200.0 * period.as_secs_f64().max(4.0 * delay), full_step);
        let rate = (1.0 + INITIAL_EXCESS) * self.share();
        let start = vec![self.qeq + self.steady_feedback(), rate, rate + self.steady_gap()];
        let mut trace = Trace::default();
        Integrator::new(start, delay).non_negative(0..3).run(
            end,
            step.of(full_step),
            &derivative,
            |at| {
                trace.0.push((at.time, [at.state[0], at.state[1] * self.port.packet_bits()]));
            },
        );
        trace
    }

    fn share(&self) -> f64 {
        self.capacity / self.flows
    }

    /// Returns RT - RC at the fixed point.
    fn steady_gap(&self) -> f64 {
        self.zeta * self.increase / self.p
    }

    /// Returns Q - Qeq at the fixed point.
    fn steady_feedback(&self) -> f64 {
        let recovered = match self.recovery {
            Recovery::Averaging => self.steady_gap() / 2.0,
            Recovery::Additive => self.increase,
        };
        self.eta * recovered / (self.p * self.gd * self.share())
    }

    fn linear(&self) -> Linear {
        let (b, a2) = (self.p * self.share(), self.eta * self.share() / 2.0);
        let a1_less_a2 = self.eta * self.steady_gap() / 2.0;
        Linear {
            a3: self.gd * self.w * self.share(),
            b,
            alpha: b * a1_less_a2,
            beta: b + a2 + a1_less_a2,
            gamma: self.capacity * self.p / self.w,
            a_hat: self.eta * self.increase,
        }
    }

    /// Returns the frequency at which a3 (s + gamma) / (s (s + pole)) has a gain of 1.
    fn crossover(&self, pole: f64) -> f64 {
        let Linear { a3, gamma, .. } = self.linear();
        let (h, product) = ((a3 * a3 - pole * pole) / 2.0, gamma * a3);
        let root = h.hypot(product);
        if h >= 0.0 { (h + root).sqrt() } else { product / (root - h).sqrt() }
    }
}

/// Returns the Fb, in packets, at which the quantized feedback saturates.
fn full_scale(qeq: f64, w: f64) -> f64 {
    qeq * (2.0 * w + 1.0)
}
