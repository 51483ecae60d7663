//! A profile: what switches and hosts do for the traffic that a rule selects.

use quench_congestion::reaction::{Constants, Link, default_sampling};
use quench_mechanisms::Configs;
use quench_mechanisms::qcn::Feedback;
use quench_units::{Fraction, Rate, Time};
use quench_yaml::SourceLocation;
use quench_yaml::document::Item;
use serde::Serialize;

use super::derived::Derived;
use super::{Queue, Reaction, Sender, read_sender};

#[derive(Debug, Clone, Default, Serialize)]
pub struct Profile {
    #[serde(flatten)]
    pub mechanisms: Configs,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub queue: Option<Queue>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sender: Option<Sender>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reaction: Option<Reaction>,
    /// Where each section, and each key within one, is written.
    #[serde(skip)]
    locations: Vec<(String, SourceLocation)>,
    #[serde(skip)]
    pub(super) name_location: SourceLocation,
    /// The constants of a stored revision, which stand in place of today's defaults.
    #[serde(skip)]
    pub(super) kept: Vec<Derived>,
}

impl Profile {
    pub(super) fn read(item: Item<'_>) -> Option<Self> {
        let keys = [Configs::KEYS, &["queue", "sender", "reaction"]].concat();
        let fields = item.dotted_fields(&keys)?;
        let mechanisms = Configs::read(&fields);
        let has_qcn = mechanisms.qcn.is_some();
        let mut locations = Vec::new();
        for (name, item) in keys.into_iter().map(|name| (name, fields.get(name))) {
            locations.extend(item.map(|item| (name.into(), item.location())));
            let keys = item.into_iter().flat_map(Item::locations);
            locations.extend(keys.map(|(key, location)| (format!("{name}.{key}"), location)));
        }
        Some(Self {
            locations,
            kept: Vec::new(),
            name_location: SourceLocation::default(),
            mechanisms,
            queue: fields.read("queue", Queue::read),
            // A sender with a bad key is dropped. Otherwise it would take that key's default, and be
            // reported as conflicting with another rule's sender.
            sender: fields.read("sender", |item| {
                let (sender, understood) = item.checked(|| read_sender(item));
                sender.filter(|_| understood)
            }),
            reaction: fields
                .read("reaction", |item| Reaction::read(item, has_qcn))
                .or(has_qcn.then(Reaction::default)),
        })
    }

    /// Where a section such as `reaction`, or a key such as `reaction.gd`, is written.
    pub fn location(&self, key: &str) -> Option<&SourceLocation> {
        self.locations.iter().find(|(name, _)| name == key).map(|(_, location)| location)
    }

    /// Gives the constants of the reaction to a port of `rate`. Those that the policy leaves out are
    /// derived from that rate and the control loop's `delay`.
    pub fn constants(&self, rate: Rate, delay: Time) -> Option<Constants> {
        let (reaction, kept) = (self.reaction.as_ref()?, self.kept(rate, delay));
        let defaults = reaction.algorithm.defaults(self.link(rate, delay));
        Some(
            defaults
                .with(|key| reaction.value(key).or_else(|| kept?.value(key, defaults.get(key)?))),
        )
    }

    /// Gives QCN's lowest sampling probability, which is derived likewise if the policy leaves it out.
    pub fn sampling(&self, rate: Rate, delay: Time) -> Option<Fraction> {
        let given = self.mechanisms.qcn.as_ref()?.given_sampling();
        Some(
            given
                .or_else(|| self.kept(rate, delay)?.base())
                .unwrap_or(default_sampling(self.link(rate, delay))),
        )
    }

    /// Gives what the reaction's defaults are derived from.
    pub fn link(&self, rate: Rate, delay: Time) -> Link {
        self.mechanisms.qcn.as_ref().map_or(Link::new(rate, delay), |qcn| qcn.link(rate, delay))
    }

    /// Gives the profile as it would be if its `qcn` had `feedback: fair`.
    pub fn with_fair_feedback(&self) -> Option<Self> {
        let mut profile = Self { kept: Vec::new(), ..self.clone() };
        profile.mechanisms.qcn.as_mut()?.feedback = Feedback::Fair;
        Some(profile)
    }

    fn kept(&self, rate: Rate, delay: Time) -> Option<&Derived> {
        self.kept.iter().find(|derived| derived.is_for(rate, delay))
    }
}
