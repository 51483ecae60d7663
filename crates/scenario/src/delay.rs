//! The three ways to give a topology's delay, and how each is divided among the links.

use std::ops::RangeInclusive;

use quench_fabric::{Fabric, ROUND_TRIPS};
use quench_units::Time;
use serde::Serialize;

use super::keys::TopologyKeys;

#[derive(Debug, Clone, Serialize)]
pub enum Delay {
    /// A round trip for each sender, all of it on the sender's own link.
    #[serde(rename = "rtts")]
    Senders(Vec<Time>),
    /// The round trip between any two hosts. Each host's link has half of it.
    #[serde(rename = "rtt")]
    BetweenHosts(Time),
    /// The one-way delay of every link.
    #[serde(rename = "link_delay")]
    PerLink(Time),
}

impl Delay {
    /// Reads the delay from a topology's keys. `senders` is their number, if that is known.
    pub(super) fn read(keys: &TopologyKeys<'_>, senders: Option<usize>) -> Option<Self> {
        if let Some(list) = keys.rtts().item() {
            keys.forbid(&["rtt", "link_delay"], "cannot stand beside `rtts`");
            let given = list.items().len();
            if let Some(senders) = senders.filter(|&senders| senders != given) {
                let cause = format!("`rtts` has {given} values for {senders} senders");
                list.report(cause, "give one for each sender");
            }
            Some(Self::Senders(list.each(|item| item.within(ROUND_TRIPS))))
        } else if keys.link_delay().is_given() {
            keys.forbid(&["rtt"], "cannot stand beside `link_delay`");
            keys.link_delay().read().map(Self::PerLink)
        } else {
            keys.rtt().read().map(Self::BetweenHosts)
        }
    }

    /// The one-way delay of the link of the host at this position. The senders come first.
    pub(super) fn of_host(&self, position: usize) -> Option<Time> {
        match self {
            Self::Senders(rtts) => rtts.get(position).map(|rtt| Time(rtt.0 / 2)),
            Self::BetweenHosts(rtt) => Some(Time(rtt.0 / 4)),
            Self::PerLink(delay) => Some(*delay),
        }
    }

    /// The one-way delay of a link between two switches.
    pub(super) fn between_switches(&self) -> Option<Time> {
        match self {
            Self::PerLink(delay) => Some(*delay),
            Self::Senders(_) | Self::BetweenHosts(_) => None,
        }
    }

    /// Gives the round trips that defaults and models use, on a `fabric` whose ports have this
    /// delay.
    pub(super) fn round_trips(&self, fabric: &Fabric) -> Option<RangeInclusive<Time>> {
        match self {
            Self::Senders(rtts) => Some(*rtts.iter().min()?..=*rtts.iter().max()?),
            Self::BetweenHosts(rtt) => Some(*rtt..=*rtt),
            Self::PerLink(_) => fabric.link_round_trips(),
        }
    }
}
