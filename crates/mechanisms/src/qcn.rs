//! QCN's congestion point (IEEE 802.1Qau), which samples packets and sends their sources the
//! feedback Fb = (Q - Qeq) + w (Q - Qold).

use std::ops::RangeInclusive;

use quench_congestion::qcn::{MAX_FEEDBACK, PointId};
use quench_congestion::reaction::{self, default_sampling};
use quench_units::{Fraction, Packets, QueueSize, Rate, Time};
use quench_yaml::document::Item;
use quench_yaml::keys::Mapping;
use quench_yaml::kinds::QUEUE_SIZE;
use quench_yaml::schema::{self, Schema};
use quench_yaml::{Located, Problem, SourceLocation, is_default};
use serde::{Serialize, Serializer};

use crate::{
    Action, ClassContext, Control, EgressPort, FormatDepth, KeyValues, Link, MeasuredAt, Mechanism,
    PROBABILITY_ONE, Scope, fractions_up_to,
};

pub const CONGESTION_POINT: Control = Control {
    key: "qcn",
    name: "QuenchCongestionPoint",
    file: "qcn.p4",
    table: "quench_qcn",
    scope: Scope::Class,
    uses_bit: None,
};

const FAIR_SHARE: Control = Control {
    key: "qcn.feedback",
    name: "QuenchFairShare",
    file: "fair.p4",
    table: "quench_fair_shares",
    scope: Scope::Class,
    uses_bit: Some(4),
};

/// The control divides by FbMax through a multiplication, which is exact up to this value.
const MAX_SCALED_FB: u64 = (1 << 28) - 1;
/// The fraction bits of the multiplier that quantizes Fb.
const FB_SCALE_BITS: u32 = 56;

#[derive(Debug, Clone, Serialize)]
pub struct QcnConfig {
    pub qeq: Located<QueueSize>,
    pub w: Fraction,
    pub sampling: Sampling,
    /// The probability at which adaptive sampling starts. The default depends on the port.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub base: Option<Fraction>,
    pub at: MeasuredAt,
    #[serde(skip_serializing_if = "is_default")]
    pub feedback: Feedback,
    #[serde(skip)]
    pub w_location: SourceLocation,
    #[serde(skip)]
    pub base_location: SourceLocation,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Sampling {
    Fixed(Fraction),
    /// The probability rises with the feedback, from a base to ten times that base.
    Adaptive,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
pub struct CongestionPoint {
    pub id: PointId,
    pub qeq: Packets,
    pub w: Fraction,
    /// The sampling probability. If `adaptive` is set, this is its value at a feedback of 0.
    pub sampling: Fraction,
    pub adaptive: bool,
    pub at: MeasuredAt,
    #[serde(skip_serializing_if = "is_default")]
    pub feedback: Feedback,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Feedback {
    /// The feedback depends on the queue alone.
    #[default]
    Standard,
    /// The feedback is weighted by how far the flow is over its share, after AF-QCN.
    Fair,
}

impl QcnConfig {
    /// Gives what the defaults are derived from, on a port of `rate` with a loop delay of `rtt`.
    pub fn link(&self, rate: Rate, rtt: Time) -> reaction::Link {
        let has_fair_feedback = self.feedback == Feedback::Fair;
        reaction::Link { rate, rtt, sampling: self.equivalent_base(), has_fair_feedback }
    }

    /// The base of an adaptive sampling that would notify about as often as the policy's sampling.
    /// It is `None` if the policy leaves the sampling to the default.
    fn equivalent_base(&self) -> Option<Fraction> {
        match self.sampling {
            Sampling::Fixed(p) => Some(Fraction::new(2 * p.of(1_000_000), 3_000_000)),
            Sampling::Adaptive => self.base,
        }
    }

    /// The lowest sampling probability, if the policy sets it.
    pub fn given_sampling(&self) -> Option<Fraction> {
        match self.sampling {
            Sampling::Fixed(probability) => Some(probability),
            Sampling::Adaptive => self.base,
        }
    }
}

impl CongestionPoint {
    /// The sampling probability at the greatest feedback, divided by that at no feedback.
    pub fn max_sampling_factor(self) -> u64 {
        if self.adaptive { 10 } else { 1 }
    }

    /// FbMax, which is Qeq (2w + 1), times the denominator of `w`.
    fn scaled_fb_max(self, link: Link) -> u64 {
        link.depth(self.qeq) * (2 * self.w.numerator() + self.w.denominator())
    }
}

quench_yaml::keys! {
    /// Samples packets, and sends QCN notifications to their senders.
    struct QcnKeys {
        /// The depth at which QCN tries to hold the queue.
        qeq: Located<QueueSize> = QUEUE_SIZE, required "22 pkt";
        /// The weight of the queue's growth, a power of two from 1/1024 to 1024. The default is 2.
        w: Fraction = Fraction::new(1, 1024)..=Fraction::new(1024, 1);
        /// The probability that a packet is sampled, or `adaptive` (the default), which rises with
        /// the feedback.
        sampling = schema::any_of([
            schema::words(&["adaptive"]),
            schema::json!({"type": "string", "pattern": "^[aA][dD][aA][pP][tT][iI][vV][eE] [fF][rR][oO][mM] "}),
            schema::named("fraction"),
        ]);
        /// The probability at which adaptive sampling starts, at most 10%. The default is derived
        /// from the port's rate and the round-trip time.
        base = schema::named("fraction");
        /// When the queue's depth is measured. The default is `dequeue`.
        at: MeasuredAt = MeasuredAt::choices();
        /// With `fair`, a flow's feedback is weighted by how far it is over its share. The default
        /// is `standard`.
        feedback: Feedback = [("standard", Feedback::Standard), ("fair", Feedback::Fair)];
    }
}

impl Mapping for QcnConfig {
    fn read(item: Item<'_>) -> Option<Self> {
        let keys = QcnKeys::open(item)?;
        let qeq = keys.qeq().read();
        let w_item = keys.w().item().unwrap_or(item);
        let w = keys.w().read().and_then(|w| match w.log2() {
            Some(_) => Some(w),
            None => w_item.refuse(
                format!("`w` is {w}, which is not a power of two"),
                "write 1/2, 1, 2, 4 or the like",
            ),
        });
        let inline_base = keys.sampling().item().and_then(|item| item.after("adaptive from"));
        let sampling = keys.sampling().item().and_then(|item| match item.text()? {
            _ if inline_base.is_some() => Some(Sampling::Adaptive),
            word if word.starts_with(char::is_alphabetic) => {
                item.choice(&[("adaptive", Sampling::Adaptive)])
            }
            _ => item.within(fractions_up_to(Fraction::ONE)).map(Sampling::Fixed),
        });
        if inline_base.is_some() || matches!(sampling, Some(Sampling::Fixed(_))) {
            keys.forbid(&["base"], "belongs to `sampling: adaptive`");
        }
        let base = inline_base.or(keys.base().item());
        Some(Self {
            w: w.unwrap_or(Fraction::new(2, 1)),
            sampling: sampling.unwrap_or(Sampling::Adaptive),
            base: base.and_then(|item| item.within(fractions_up_to(Fraction::new(1, 10)))),
            // The program samples a packet as it leaves. The depth at enqueue is by then one
            // queueing delay old, which would lengthen the control loop.
            at: keys.at().read().unwrap_or(MeasuredAt::Dequeue),
            feedback: keys.feedback().read().unwrap_or_default(),
            qeq: qeq?,
            w_location: w_item.location(),
            base_location: base.unwrap_or(item).location(),
        })
    }

    fn schema() -> Schema {
        QcnKeys::schema()
    }
}

impl Mechanism for QcnConfig {
    const KEY: &'static str = CONGESTION_POINT.key;
    const CONTROLS: &'static [Control] = &[CONGESTION_POINT, FAIR_SHARE];
    const MARKS: bool = false;

    type Settings = CongestionPoint;

    fn resolve(&self, port: EgressPort<'_>) -> CongestionPoint {
        let default = || default_sampling(self.link(port.rate, port.fabric.loop_delay()));
        CongestionPoint {
            id: PointId::new(port.switch.mac, port.port.id),
            qeq: port.packets(*self.qeq),
            w: self.w,
            sampling: self.given_sampling().unwrap_or_else(default),
            adaptive: self.sampling == Sampling::Adaptive,
            at: self.at,
            feedback: self.feedback,
        }
    }

    fn validate(&self, _: CongestionPoint, class: &ClassContext<'_>) -> Vec<Problem> {
        let port = class.port;
        Vec::from_iter(port.validate_threshold(&self.qeq, Packets(1), (class.buffer, "port")))
    }

    fn validate_controls(&self, qcn: CongestionPoint, class: &ClassContext<'_>) -> Vec<Problem> {
        // `validate` reports a Qeq that is beyond the buffer, which is the more useful message.
        if qcn.qeq >= class.port.port.buffer
            || qcn.scaled_fb_max(class.port.link()) <= MAX_SCALED_FB
        {
            return Vec::new();
        }
        let cause = format!("{} with `w: {}` overflows the switch's arithmetic", qcn.qeq, qcn.w);
        vec![self.qeq.location.problem(cause, "lower `qeq`, or bring `w` nearer to 1")]
    }

    fn controls(qcn: CongestionPoint) -> &'static [Control] {
        if qcn.feedback == Feedback::Fair { Self::CONTROLS } else { &[CONGESTION_POINT] }
    }

    fn actions(qcn: CongestionPoint, link: Link) -> Vec<(&'static Control, Action)> {
        let base = qcn.sampling.of(PROBABILITY_ONE).max(1);
        let step = (qcn.max_sampling_factor() - 1) * base / u64::from(MAX_FEEDBACK);
        let fb_max = qcn.scaled_fb_max(link);
        let parameters = vec![
            ("cpid", qcn.id.0),
            ("qeq", link.depth(qcn.qeq)),
            qcn.at.parameter(),
            ("sampling", base),
            ("sampling_step", step),
            ("offset_shift", qcn.w.denominator().ilog2().into()),
            ("delta_shift", qcn.w.numerator().ilog2().into()),
            ("fb_max", fb_max),
            ("fb_scale", (u64::from(MAX_FEEDBACK) << FB_SCALE_BITS).div_ceil(fb_max)),
            ("packet_size", link.packet_size.0.div_ceil(link.depth_per_packet)),
        ];
        let mut actions = vec![(&CONGESTION_POINT, ("quench_sample", parameters))];
        if qcn.feedback == Feedback::Fair {
            actions.push((&FAIR_SHARE, ("quench_weigh", Vec::new())));
        }
        actions
    }

    fn queue_range(qcn: CongestionPoint) -> Option<RangeInclusive<Packets>> {
        Some(qcn.qeq..=qcn.qeq)
    }

    fn describe(&self, qcn: CongestionPoint, depth: FormatDepth<'_>) -> KeyValues {
        let prefix = if qcn.adaptive { "adaptive from " } else { "" };
        let mut lines = vec![
            ("qcn.qeq".into(), depth(*self.qeq, qcn.qeq)),
            ("qcn.w".into(), qcn.w.to_string()),
            ("qcn.sampling".into(), format!("{prefix}{}", qcn.sampling)),
            ("qcn.at".into(), qcn.at.name().into()),
        ];
        if qcn.feedback == Feedback::Fair {
            lines.push(("qcn.feedback".into(), "fair".into()));
        }
        lines
    }
}

impl Serialize for Sampling {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Fixed(probability) => probability.serialize(serializer),
            Self::Adaptive => serializer.serialize_str("adaptive"),
        }
    }
}
