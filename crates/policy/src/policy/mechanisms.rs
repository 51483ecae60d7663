//! A profile's `rem`, `virtual_queue` and `rcp`.

use quench_congestion::averaging::Controller;
use quench_congestion::units::{Fraction, QueueSize, Time};
use serde::Serialize;

use super::profile::up_to;
use crate::Placed;
use crate::document::Item;

/// Marks with the probability 1 - exp(-gamma depth), where the depth is in packets.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Rem {
    pub gamma: Fraction,
}

/// The queue that marking reads in place of the real one.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct VirtualQueue {
    /// The part of the link's rate at which it drains.
    pub capacity: Fraction,
    /// It is the port's if it is `None`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub buffer: Option<Placed<QueueSize>>,
}

/// How a port finds the rate that it offers to RCP's flows.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Rcp {
    pub update: Controller,
    pub alpha: Fraction,
    pub beta: Fraction,
    /// The round trip that the gains assume. It is the fabric's if it is `None`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rtt: Option<Time>,
    /// It is `rtt` if it is `None`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub period: Option<Time>,
    /// The part of the link's rate that an idle port offers.
    pub initial: Fraction,
}

impl Rem {
    pub(super) fn read(item: Item<'_>) -> Option<Self> {
        let gamma = item.fields(&["gamma"])?.require("gamma", "0.0075")?;
        Some(Self { gamma: gamma.within(up_to(Fraction::ONE))? })
    }
}

impl VirtualQueue {
    pub(super) fn read(item: Item<'_>) -> Option<Self> {
        let fields = item.fields(&["capacity", "buffer"])?;
        let buffer = fields.read("buffer", |item| Some(item.placed(item.parse()?)));
        let capacity = fields.require("capacity", "85%")?;
        Some(Self { capacity: capacity.within(Fraction::new(1, 100)..=Fraction::ONE)?, buffer })
    }
}

impl Rcp {
    /// The gains are those of Dukkipati's thesis, "Rate Control Protocol".
    pub(super) fn read(item: Item<'_>) -> Option<Self> {
        let fields = item.fields(&["update", "alpha", "beta", "rtt", "period", "initial"])?;
        let updates = Controller::ALL.map(|update| (update.word(), update));
        let gain = |key, least, usual| {
            fields.read(key, |item| item.within(least..=Fraction::new(100, 1))).unwrap_or(usual)
        };
        let time =
            |key| fields.read(key, |item| item.within(Time::from_micros(3)..=Time::from_secs(10)));
        let initial = fields.read("initial", |item| item.within(up_to(Fraction::ONE)));
        Some(Self {
            update: fields
                .read("update", |item| item.choice(&updates))
                .unwrap_or(Controller::Standard),
            alpha: gain("alpha", Fraction::new(1, 1000), Fraction::new(2, 5)),
            beta: gain("beta", Fraction::ZERO, Fraction::new(226, 1000)),
            rtt: time("rtt"),
            period: time("period"),
            initial: initial.unwrap_or(Fraction::ONE),
        })
    }
}
