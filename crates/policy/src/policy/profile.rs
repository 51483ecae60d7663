//! A profile: what switches and hosts do for the traffic that a rule selects.

use std::ops::RangeInclusive;

use quench_congestion::qcn::{Algorithm, Constants};
use quench_congestion::units::{Fraction, QueueSize, Rate, Time};
use serde::{Serialize, Serializer};

use super::{Rcp, Reaction, Rem, Sender, VirtualQueue, read_sender};
use crate::document::{Fields, Item};
use crate::{Place, Placed};

#[derive(Debug, Clone, Default, Serialize)]
#[non_exhaustive]
pub struct Profile {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ecn: Option<Ecn>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rem: Option<Rem>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub virtual_queue: Option<VirtualQueue>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub qcn: Option<Qcn>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rcp: Option<Rcp>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sender: Option<Sender>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reaction: Option<Reaction>,
    /// Of its parts, and of their keys.
    #[serde(skip)]
    places: Vec<(String, Place)>,
    #[serde(skip)]
    pub(super) name_place: Place,
}

/// Which queue depth a mechanism reads: the one that a packet met, or the one that it leaves.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Measured {
    Enqueue,
    Dequeue,
}

/// Marks with a probability that rises from 0 at `min` to `probability` at `max`, and is 1 beyond.
/// A step at K has `min` and `max` equal.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Ecn {
    pub min: Placed<QueueSize>,
    pub max: Placed<QueueSize>,
    pub probability: Fraction,
    /// With this, the depth is RED's average, in which each packet has this weight.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub weight: Option<Fraction>,
    pub at: Measured,
}

/// A QCN congestion point.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Qcn {
    pub qeq: Placed<QueueSize>,
    pub w: Fraction,
    pub sampling: Sampling,
    /// Where adaptive sampling starts. It is derived if it is `None`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub base: Option<Fraction>,
    pub at: Measured,
    #[serde(skip)]
    pub(crate) w_place: Place,
    #[serde(skip)]
    pub(crate) base_place: Place,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Sampling {
    Fixed(Fraction),
    /// Rises with the feedback, from a base to ten times it.
    Adaptive,
}

/// The least gain or probability in a policy.
pub const LEAST_FRACTION: Fraction = Fraction::MILLIONTH;

pub(super) fn up_to(most: Fraction) -> RangeInclusive<Fraction> {
    LEAST_FRACTION..=most
}

fn measured(fields: &Fields<'_>, default: Measured) -> Measured {
    let choices = [("enqueue", Measured::Enqueue), ("dequeue", Measured::Dequeue)];
    fields.read("at", |item| item.choice(&choices)).unwrap_or(default)
}

fn queue_size(fields: &Fields<'_>, key: &str, example: &str) -> Option<Placed<QueueSize>> {
    let item = fields.require(key, example)?;
    Some(item.placed(item.parse()?))
}

impl Profile {
    pub(super) fn read(item: Item<'_>) -> Option<Self> {
        let keys = ["ecn", "rem", "virtual_queue", "qcn", "rcp", "sender", "reaction"];
        let fields = item.dotted_fields(&keys)?;
        if fields.get("ecn").is_some() {
            fields.forbid(&["rem"], "marks in place of `ecn`, and cannot stand beside it");
        }
        let qcn = fields.read("qcn", Qcn::read);
        let mut places = Vec::new();
        for (name, item) in keys.map(|name| (name, fields.get(name))) {
            places.extend(item.map(|item| (name.into(), item.place())));
            let keys = item.into_iter().flat_map(Item::places);
            places.extend(keys.map(|(key, place)| (format!("{name}.{key}"), place)));
        }
        Some(Self {
            places,
            name_place: Place::default(),
            ecn: fields.read("ecn", Ecn::read),
            rem: fields.read("rem", Rem::read),
            virtual_queue: fields.read("virtual_queue", VirtualQueue::read),
            rcp: fields.read("rcp", Rcp::read),
            // A sender that is half understood would seem to differ from its equal.
            sender: fields.read("sender", |item| {
                let (sender, understood) = item.watch(|| read_sender(item));
                sender.filter(|_| understood)
            }),
            reaction: fields
                .read("reaction", |item| Reaction::read(item, qcn.is_some()))
                .or(qcn.as_ref().map(|_| Reaction::default())),
            qcn,
        })
    }

    /// Where a part such as `reaction`, or a key such as `reaction.gd`, is written.
    pub fn place(&self, key: &str) -> Option<&Place> {
        self.places.iter().find(|(name, _)| name == key).map(|(_, place)| place)
    }

    /// The reaction to a port of `rate`, with what is left out derived from the loop's `delay`.
    pub fn constants(&self, rate: Rate, delay: Time) -> Option<Constants> {
        let reaction = self.reaction?;
        Some(reaction.over(match reaction.algorithm {
            Algorithm::Dcqcn => Constants::derive_dcqcn(rate, delay),
            _ => Constants::derive(rate, delay, self.qcn.as_ref().and_then(Qcn::equivalent_base)),
        }))
    }
}

impl Ecn {
    fn read(item: Item<'_>) -> Option<Self> {
        let fields = item.fields(&["k", "min", "max", "probability", "weight", "at"])?;
        let weight = fields.read("weight", |item| item.within(up_to(Fraction::ONE)));
        let at = measured(&fields, Measured::Enqueue);
        if fields.get("k").is_some() || fields.get("min").or(fields.get("max")).is_none() {
            fields.forbid(&["min", "max", "probability"], "describes a ramp, and `k` a step");
            let k = queue_size(&fields, "k", "20 pkt")?;
            return Some(Self { min: k.clone(), max: k, probability: Fraction::ONE, weight, at });
        }
        let (min, max) =
            (queue_size(&fields, "min", "5 pkt"), queue_size(&fields, "max", "40 pkt"));
        let probability = fields.read("probability", |item| item.within(up_to(Fraction::ONE)));
        let (min, max) = (min?, max?);
        let inverted = match (*min, *max) {
            (QueueSize::Packets(min), QueueSize::Packets(max)) => min > max,
            (QueueSize::Bytes(min), QueueSize::Bytes(max)) => min > max,
            (QueueSize::Time(min), QueueSize::Time(max)) => min > max,
            _ => false,
        };
        let probability = probability.filter(|_| *min != *max).unwrap_or(Fraction::ONE);
        let ecn = Self { min, max, probability, weight, at };
        if inverted {
            item.record(ecn.inverted());
        }
        Some(ecn)
    }

    pub(crate) fn inverted(&self) -> crate::Problem {
        let cause = format!("`min` ({}) is above `max` ({})", *self.min, *self.max);
        self.min.place.problem(cause, "lower `min`, or raise `max`")
    }
}

impl Qcn {
    fn read(item: Item<'_>) -> Option<Self> {
        let fields = item.fields(&["qeq", "w", "sampling", "base", "at"])?;
        let qeq = queue_size(&fields, "qeq", "22 pkt");
        let w = fields.read("w", |item| {
            let w = item.within(Fraction::new(1, 1024)..=Fraction::new(1024, 1))?;
            w.log2().map(|_| w).or_else(|| {
                item.refuse(
                    format!("`w` is {w}, which is not a power of two"),
                    "write 1/2, 1, 2, 4 or the like",
                )
            })
        });
        let inline_base = fields.read("sampling", |item| item.after("adaptive from"));
        let sampling = fields.read("sampling", |item| match item.text()? {
            _ if inline_base.is_some() => Some(Sampling::Adaptive),
            word if word.starts_with(char::is_alphabetic) => {
                item.choice(&[("adaptive", Sampling::Adaptive)])
            }
            _ => item.within(up_to(Fraction::ONE)).map(Sampling::Fixed),
        });
        if inline_base.is_some() || matches!(sampling, Some(Sampling::Fixed(_))) {
            fields.forbid(&["base"], "belongs to `sampling: adaptive`");
        }
        let base = inline_base.or(fields.get("base"));
        Some(Self {
            w: w.unwrap_or(Fraction::new(2, 1)),
            sampling: sampling.unwrap_or(Sampling::Adaptive),
            base: base.and_then(|item| item.within(up_to(Fraction::new(1, 10)))),
            // The program samples as a packet leaves. By then the depth that it met is as old as
            // the queue is long, and that delay would be added to the loop.
            at: measured(&fields, Measured::Dequeue),
            qeq: qeq?,
            w_place: fields.get("w").unwrap_or(item).place(),
            base_place: base.unwrap_or(item).place(),
        })
    }

    /// The base of the adaptive sampling that notifies about as often, if the policy sets one.
    fn equivalent_base(&self) -> Option<Fraction> {
        match self.sampling {
            Sampling::Fixed(p) => Some(Fraction::new(2 * p.of(1_000_000), 3_000_000)),
            Sampling::Adaptive => self.base,
        }
    }

    /// The least probability of sampling, if the policy sets it.
    pub fn given_sampling(&self) -> Option<Fraction> {
        match self.sampling {
            Sampling::Fixed(probability) => Some(probability),
            Sampling::Adaptive => self.base,
        }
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
