//! One switch's part of the desired state, which is what a driver is asked to apply.

use std::borrow::Cow;
use std::sync::Arc;

use quench_fabric::{Forwarding, Switch};
use quench_policy::plan::SwitchPlan;
use quench_units::Bytes;

use super::layout::Layout;
use super::revision::Revision;

/// What one switch should hold. It is cheap to clone.
#[derive(Clone)]
pub struct Assignment {
    pub revision: Arc<Revision>,
    /// The switch's position in the fabric.
    pub index: usize,
    /// The round of a route change whose routes it should hold. `None` means its final routes.
    pub round: Option<usize>,
}

impl Assignment {
    pub fn layout(&self) -> &Layout {
        &self.revision.layout
    }

    pub fn switch(&self) -> &Switch {
        &self.layout().fabric.switches[self.index]
    }

    pub fn plan(&self) -> &SwitchPlan {
        &self.revision.plan.switches[self.index]
    }

    pub fn packet_size(&self) -> Bytes {
        self.revision.plan.packet_size
    }

    pub fn forwarding(&self) -> Cow<'_, Forwarding> {
        let layout = self.layout();
        let mut forwarding = Cow::Borrowed(&layout.forwarding[self.index]);
        if let Some(router) = self.round.and_then(|round| layout.rounds.router(round, self.index)) {
            forwarding.to_mut().router = Some(router.clone());
        }
        forwarding
    }

    /// Whether the plan's congestion settings are to be written. Otherwise the controller has no
    /// policy for this switch, and the driver must leave those settings as it finds them.
    pub fn has_policy(&self) -> bool {
        self.revision.manages_switch(self.index)
    }

    pub fn has_same_fabric(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.revision.layout, &other.revision.layout)
    }
}
