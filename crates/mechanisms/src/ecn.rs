//! ECN marking: DCTCP's step at K (RFC 8257, section 3.1), or RED's ramp and averaged queue.

use std::ops::RangeInclusive;

use quench_fabric::MAX_BUFFER;
use quench_units::{Fraction, Packets, QueueSize};
use quench_yaml::document::Item;
use quench_yaml::keys::Mapping;
use quench_yaml::kinds::QUEUE_SIZE;
use quench_yaml::schema::Schema;
use quench_yaml::{Located, Problem};
use serde::Serialize;
use serde::ser::SerializeMap;

use crate::{
    Action, ClassContext, Control, EgressPort, FormatDepth, KeyValues, Link, MeasuredAt, Mechanism,
    PROBABILITY_ONE, Scope, fractions_up_to,
};

pub const MARKER: Control = Control {
    key: "ecn",
    name: "QuenchEcnMarker",
    file: "ecn.p4",
    table: "quench_ecn",
    scope: Scope::Class,
    uses_bit: None,
};

const AVERAGE: Control = Control {
    key: "ecn.weight",
    name: "QuenchAverage",
    file: "average.p4",
    table: "quench_averages",
    scope: Scope::Port,
    uses_bit: Some(1),
};

/// A weight of 1, in the fixed-point format of the average.
const WEIGHT_ONE: u64 = 1 << 24;

/// The marking probability rises from 0 at `min` to `probability` at `max`, and is 1 above `max`.
/// A step at K has `min` and `max` equal.
#[derive(Debug, Clone, Serialize)]
pub struct EcnConfig {
    pub min: Located<QueueSize>,
    pub max: Located<QueueSize>,
    pub probability: Fraction,
    /// If this is set, marking reads RED's average depth, in which each packet has this weight.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub weight: Option<Fraction>,
    pub at: MeasuredAt,
}

/// An [`EcnConfig`] resolved for one port, with its thresholds in packets.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
pub struct Marking {
    pub min: Packets,
    pub max: Packets,
    pub probability: Fraction,
    pub at: MeasuredAt,
    /// A class's JSON has this under a key of its own, `average`.
    #[serde(skip)]
    pub weight: Option<Fraction>,
}

/// The settings of a port's one averaged queue.
#[derive(PartialEq, Serialize)]
struct Average {
    weight: Fraction,
    at: MeasuredAt,
}

impl Marking {
    /// The probability that a packet is marked at a depth of so many packets.
    pub fn probability_at(self, depth: f64) -> f64 {
        let [min, max] = [self.min, self.max].map(|packets| packets.0 as f64);
        match depth {
            _ if depth > max => 1.0,
            _ if depth > min => self.probability.as_f64() * (depth - min) / (max - min),
            _ => 0.0,
        }
    }

    fn average(self) -> Option<Average> {
        Some(Average { weight: self.weight?, at: self.at })
    }
}

impl EcnConfig {
    fn min_above_max(&self) -> Problem {
        let cause = format!("`min` ({}) is above `max` ({})", *self.min, *self.max);
        self.min.location.problem(cause, "lower `min`, or raise `max`")
    }
}

quench_yaml::keys! {
    /// Marks packets with ECN, at a step or along a ramp.
    struct EcnKeys {
        /// A packet is marked when the queue's depth, without the packet itself, exceeds this.
        k: Located<QueueSize> = QUEUE_SIZE;
        /// The depth at which the marking probability starts to rise from 0.
        min: Located<QueueSize> = QUEUE_SIZE;
        /// The depth beyond which every packet is marked.
        max: Located<QueueSize> = QUEUE_SIZE;
        /// The marking probability at `max`. The default is 100%.
        probability: Fraction = fractions_up_to(Fraction::ONE);
        /// Marks by the average depth, in which each packet has this weight.
        weight: Fraction = fractions_up_to(Fraction::ONE);
        /// When the queue's depth is measured. The default is `enqueue`.
        at: MeasuredAt = MeasuredAt::choices();
    }
    where {
        "oneOf": [{"required": ["k"]}, {"required": ["min", "max"]}],
        "dependencies": {"min": ["max"], "max": ["min"], "probability": ["min"]},
    }
}

impl Mapping for EcnConfig {
    fn read(item: Item<'_>) -> Option<Self> {
        let keys = EcnKeys::open(item)?;
        let (weight, at) = (keys.weight().read(), keys.at().read().unwrap_or(MeasuredAt::Enqueue));
        if keys.k().is_given() || !(keys.min().is_given() || keys.max().is_given()) {
            keys.forbid(&["min", "max", "probability"], "describes a ramp, and `k` a step");
            let k = keys.k().required("20 pkt").read()?;
            return Some(Self { min: k.clone(), max: k, probability: Fraction::ONE, weight, at });
        }
        let min = keys.min().required("5 pkt").read();
        let max = keys.max().required("40 pkt").read();
        let probability = keys.probability().read();
        let (min, max) = (min?, max?);
        // Sizes in different units can be compared only on a port, which `validate` does.
        let is_min_above_max = match (*min, *max) {
            (QueueSize::Packets(min), QueueSize::Packets(max)) => min > max,
            (QueueSize::Bytes(min), QueueSize::Bytes(max)) => min > max,
            (QueueSize::Time(min), QueueSize::Time(max)) => min > max,
            _ => false,
        };
        let probability = probability.filter(|_| *min != *max).unwrap_or(Fraction::ONE);
        let ecn = Self { min, max, probability, weight, at };
        if is_min_above_max {
            item.record(ecn.min_above_max());
        }
        Some(ecn)
    }

    fn schema() -> Schema {
        EcnKeys::schema()
    }
}

impl Mechanism for EcnConfig {
    const KEY: &'static str = MARKER.key;
    const CONTROLS: &'static [Control] = &[MARKER, AVERAGE];
    const MARKS: bool = true;

    type Settings = Marking;

    fn resolve(&self, port: EgressPort<'_>) -> Marking {
        let (min, max) = (port.packets(*self.min), port.packets(*self.max));
        Marking { min, max, probability: self.probability, at: self.at, weight: self.weight }
    }

    fn validate(&self, ecn: Marking, class: &ClassContext<'_>) -> Vec<Problem> {
        let port = class.port;
        let buffer = match class.configs.virtual_queue.as_ref().and_then(|it| it.buffer.as_ref()) {
            Some(size) => (port.packets(**size), "virtual queue"),
            None => (class.buffer, "port"),
        };
        let [min, max] =
            [&self.min, &self.max].map(|size| port.validate_threshold(size, Packets(0), buffer));
        let min = min.or_else(|| (ecn.min > ecn.max).then(|| self.min_above_max()));
        min.into_iter().chain(max).collect()
    }

    fn conflict(first: Marking, second: Marking) -> Option<&'static str> {
        (first.average()? != second.average()?).then_some("`ecn.weight` or `ecn.at`")
    }

    fn controls(ecn: Marking) -> &'static [Control] {
        if ecn.weight.is_some() { Self::CONTROLS } else { &[MARKER] }
    }

    fn actions(ecn: Marking, link: Link) -> Vec<(&'static Control, Action)> {
        let [min, max] = [ecn.min, ecn.max].map(|packets| link.depth(packets));
        // A step has no width, and so gets a slope of 0.
        let slope = ecn.probability.of(PROBABILITY_ONE).checked_div(max - min).unwrap_or(0);
        // A run of a fixed-function switch may have a threshold that no depth reaches.
        let [min, max] = [min, max].map(|depth| depth.min(MAX_BUFFER.0));
        let ramp = vec![("min", min), ("max", max), ("slope", slope), ecn.at.parameter()];
        let average = ecn.weight.map(|weight| {
            (&AVERAGE, ("quench_fold", vec![("weight", weight.of(WEIGHT_ONE)), ecn.at.parameter()]))
        });
        [(&MARKER, ("quench_mark", ramp))].into_iter().chain(average).collect()
    }

    fn queue_range(ecn: Marking) -> Option<RangeInclusive<Packets>> {
        Some(ecn.min..=ecn.max)
    }

    fn describe(&self, ecn: Marking, depth: FormatDepth<'_>) -> KeyValues {
        let mut lines = match ecn.min == ecn.max {
            true => vec![("k", depth(*self.min, ecn.min))],
            false => vec![
                ("min", depth(*self.min, ecn.min)),
                ("max", depth(*self.max, ecn.max)),
                ("probability", ecn.probability.to_string()),
            ],
        };
        lines.extend(ecn.weight.map(|weight| ("weight", weight.to_string())));
        lines.push(("at", ecn.at.name().into()));
        lines.into_iter().map(|(key, value)| (format!("ecn.{key}"), value)).collect()
    }

    fn serialize_settings<M: SerializeMap>(ecn: Marking, class: &mut M) -> Result<(), M::Error> {
        class.serialize_entry(Self::KEY, &ecn)?;
        ecn.average().map_or(Ok(()), |average| class.serialize_entry("average", &average))
    }
}
