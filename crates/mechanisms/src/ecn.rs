//! ECN marking: DCTCP's step at K (RFC 8257, section 3.1), or RED's ramp and averaged queue.

use std::ops::RangeInclusive;

use quench_units::{Fraction, Packets, QueueSize};
use quench_yaml::document::Item;
use quench_yaml::{Located, Problem};
use serde::Serialize;
use serde::ser::SerializeMap;

use crate::depth::read_threshold;
use crate::{
    Action, ClassContext, Control, EgressPort, FormatDepth, KeyValues, Link, Measured, Mechanism,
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
    pub at: Measured,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
pub struct Marking {
    pub min: Packets,
    pub max: Packets,
    pub probability: Fraction,
    pub at: Measured,
    /// A class's JSON has this under a key of its own, `average`.
    #[serde(skip)]
    pub weight: Option<Fraction>,
}

/// The settings of a port's one averaged queue.
#[derive(PartialEq, Serialize)]
struct Average {
    weight: Fraction,
    at: Measured,
}

impl Marking {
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

impl Mechanism for EcnConfig {
    const KEY: &'static str = MARKER.key;
    const CONTROLS: &'static [Control] = &[MARKER, AVERAGE];
    const MARKS: bool = true;

    type Settings = Marking;

    fn read(item: Item<'_>) -> Option<Self> {
        let fields = item.fields(&["k", "min", "max", "probability", "weight", "at"])?;
        let fraction = |key| fields.read(key, |item| item.within(fractions_up_to(Fraction::ONE)));
        let (weight, at) = (fraction("weight"), Measured::read(&fields, Measured::Enqueue));
        if fields.get("k").is_some() || fields.get("min").or(fields.get("max")).is_none() {
            fields.forbid(&["min", "max", "probability"], "describes a ramp, and `k` a step");
            let k = read_threshold(&fields, "k", "20 pkt")?;
            return Some(Self { min: k.clone(), max: k, probability: Fraction::ONE, weight, at });
        }
        let min = read_threshold(&fields, "min", "5 pkt");
        let max = read_threshold(&fields, "max", "40 pkt");
        let probability = fraction("probability");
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

    fn resolve(&self, port: EgressPort<'_>) -> Marking {
        let (min, max) = (port.packets(*self.min), port.packets(*self.max));
        Marking { min, max, probability: self.probability, at: self.at, weight: self.weight }
    }

    fn validate(&self, ecn: Marking, class: &ClassContext<'_>) -> Vec<Problem> {
        let port = class.port;
        let buffer = match class.configs.virtual_queue.as_ref().and_then(|it| it.buffer.as_ref()) {
            Some(size) => (port.packets(**size), "virtual queue"),
            None => (port.port.buffer, "port"),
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

    fn actions(ecn: Marking, _: Link) -> Vec<(&'static Control, Action)> {
        let width = (ecn.max - ecn.min).0;
        let slope = ecn.probability.of(PROBABILITY_ONE).checked_div(width).unwrap_or(0);
        let ramp =
            vec![("min", ecn.min.0), ("max", ecn.max.0), ("slope", slope), ecn.at.parameter()];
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
