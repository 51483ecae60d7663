//! The switch's half of RCP (Dukkipati, "Rate Control Protocol"): each port computes one fair rate,
//! and writes it into the packets of RCP's flows.

use std::ops::RangeInclusive;

use quench_congestion::averaging::Controller;
use quench_congestion::rcp;
use quench_units::ethernet::frame_size;
use quench_units::{Bytes, Fraction, Rate, Time};
use quench_yaml::Problem;
use serde::Serialize;

use crate::{Action, ClassContext, Control, EgressPort, Link, Mechanism, Scope, fractions_up_to};

const RATE_CONTROL: Control = Control {
    key: "rcp",
    name: "QuenchRcp",
    file: "rcp.p4",
    table: "quench_rcp",
    scope: Scope::Port,
    uses_bit: Some(3),
};

/// The whole link, in the fixed-point format of the fair rate.
const WHOLE_LINK: u64 = 1 << 32;
/// A gain of 1, in the fixed-point format of the gains.
const GAIN_ONE: f64 = (1u64 << 44) as f64;
/// The largest change in one period that leaves room in 64 bits for frames above the usual size.
const MAX_CHANGE: f64 = 8192.0;
/// The fair rate never falls below one frame in this many periods, because a sender learns that the
/// rate has risen only by sending.
const MAX_PERIODS_PER_FRAME: u64 = 8;

const TIMES: RangeInclusive<Time> = Time::from_micros(3)..=Time::from_secs(10);

// The default gains are those of Dukkipati's thesis.
quench_yaml::mapping! {
    /// Writes a fair rate into the packets of RCP's flows.
    #[derive(Debug, Clone, Copy, PartialEq, Eq)]
    pub struct RcpConfig {
        /// The controller that updates the rate. The default is `standard`.
        update: Controller = Controller::ALL.map(|it| (it.name(), it)), default Controller::Standard;
        /// The gain on the link's spare rate. The default is 0.4.
        alpha: Fraction = Fraction::new(1, 1000)..=Fraction::new(100, 1), default Fraction::new(2, 5);
        /// The gain on the queue's depth. The default is 0.226.
        beta: Fraction = Fraction::ZERO..=Fraction::new(100, 1), default Fraction::new(226, 1000);
        /// The round-trip time that the gains assume. The default is the fabric's.
        rtt: Option<Time> = TIMES;
        /// The time between two updates of the rate. The default is `rtt`.
        period: Option<Time> = TIMES;
        /// The fraction of the link's rate that an idle port offers. The default is 100%.
        initial: Fraction = fractions_up_to(Fraction::ONE), default Fraction::ONE;
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
pub struct Rcp {
    pub update: Controller,
    pub alpha: Fraction,
    pub beta: Fraction,
    pub rtt: Time,
    /// The period is a whole number of microseconds, which is the resolution of v1model's clock.
    pub period: Time,
    pub initial: Fraction,
}

impl Mechanism for RcpConfig {
    const KEY: &'static str = RATE_CONTROL.key;
    const CONTROLS: &'static [Control] = &[RATE_CONTROL];
    const MARKS: bool = false;
    const NEEDS_WHOLE_LINK: bool = true;

    type Settings = Rcp;

    fn resolve(&self, port: EgressPort<'_>) -> Rcp {
        let Self { update, alpha, beta, initial, .. } = *self;
        let rtt = self.rtt.unwrap_or(port.fabric.loop_delay());
        let period = Time::from_micros((self.period.unwrap_or(rtt).0 / 1000).max(3));
        Rcp { update, alpha, beta, rtt, period, initial }
    }

    fn validate_controls(&self, rcp: Rcp, class: &ClassContext<'_>) -> Vec<Problem> {
        let (port, frame) = (class.port, frame_size(class.port.fabric.packet_size));
        let Gains { capacity, per_byte, per_packet } = Gains::new(rcp, port.rate, frame);
        let queued = port.port.buffer.0 as f64 * (per_packet + per_byte * frame.0 as f64);
        let (cause, fix) = if port.rate > rcp::MAX_RATE {
            ("RCP's header holds at most 4.29 Tb/s", "leave the port out of the rule")
        } else if capacity < frame {
            ("`period` is shorter than one packet", "raise it")
        } else if rcp.rtt.0 == 0 {
            ("`rtt` is 0", "raise it")
        } else if per_byte * GAIN_ONE < 64.0 {
            ("`alpha` is too small for the switch's arithmetic", "raise it, or lower `rtt`")
        } else if per_byte * capacity.0 as f64 + queued > MAX_CHANGE {
            let fix = "raise `rtt`, or lower `period`, the gains or the buffer";
            ("a full buffer would overflow the switch's arithmetic", fix)
        } else {
            return Vec::new();
        };
        vec![(class.location)(Self::KEY).problem(format!("on {port}, {cause}"), fix)]
    }

    fn conflict(first: Rcp, second: Rcp) -> Option<&'static str> {
        (first != second).then_some("`rcp`")
    }

    fn actions(rcp: Rcp, link: Link) -> Vec<(&'static Control, Action)> {
        let frame = frame_size(link.packet_size);
        let Gains { capacity, per_byte, per_packet } = Gains::new(rcp, link.rate, frame);
        let (period, parts) = (rcp.period.0 / 1000, rcp.update.pulse().0.len() as u64);
        let link_rate = link.rate.0 / rcp::UNIT.0;
        let min_rate = WHOLE_LINK * frame.0 / (MAX_PERIODS_PER_FRAME * capacity.0).max(1);
        let min_rate = min_rate.max(WHOLE_LINK.div_ceil(link_rate.max(1))).min(WHOLE_LINK);
        let parameters = vec![
            ("period", period),
            ("part", period / parts),
            ("halvings", parts - 1),
            ("derivative", (rcp.update == Controller::Pd).into()),
            ("capacity", capacity.0),
            ("frame_size", frame.0.div_ceil(link.depth_per_packet)),
            ("per_byte", (per_byte * GAIN_ONE).round() as u64),
            ("per_packet", (per_packet / link.depth_per_packet as f64 * GAIN_ONE).round() as u64),
            ("initial", rcp.initial.of(WHOLE_LINK).max(min_rate)),
            ("least", min_rate),
            ("link_rate", link_rate),
        ];
        vec![(&RATE_CONTROL, ("quench_offer", parameters))]
    }
}

/// The gains of one update, in the units that the switch counts.
struct Gains {
    /// The bytes that the link carries in one period.
    capacity: Bytes,
    /// The fraction of the rate that each unused byte of `capacity` adds.
    per_byte: f64,
    /// The fraction of the rate that each queued packet takes away.
    per_packet: f64,
}

impl Gains {
    fn new(rcp: Rcp, rate: Rate, frame: Bytes) -> Self {
        let capacity = rate.bytes_in(rcp.period);
        let rtts_per_period = rcp.period.as_secs_f64() / rcp.rtt.as_secs_f64();
        let per_byte = |gain: f64| gain / capacity.0 as f64;
        let queue_gain = rcp.beta.as_f64() * rtts_per_period * rtts_per_period;
        Self {
            capacity,
            per_byte: per_byte(rcp.alpha.as_f64() * rtts_per_period),
            per_packet: per_byte(queue_gain) * frame.0 as f64,
        }
    }
}
