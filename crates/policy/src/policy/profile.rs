//! A profile: what switches and hosts do for the traffic that a rule selects.

use quench_congestion::reaction::{Constants, Link};
use quench_mechanisms::Configs;
use quench_mechanisms::qcn::QcnConfig;
use quench_units::{Rate, Time};
use quench_yaml::SourceLocation;
use quench_yaml::document::Item;
use serde::Serialize;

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
        let sampling = self.mechanisms.qcn.as_ref().and_then(QcnConfig::equivalent_base);
        Some(self.reaction.as_ref()?.constants(Link { rate, rtt: delay, sampling }))
    }
}
