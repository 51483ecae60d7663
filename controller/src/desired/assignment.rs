//! One switch's part of the desired state, which is what a driver is asked to apply.

use std::sync::Arc;

use quench_fabric::{Forwarding, Switch};
use quench_policy::plan::SwitchPlan;
use quench_units::Bytes;

use super::layout::Layout;
use super::revision::Revision;
use super::rounds::Routes;

/// What one switch should hold. It is cheap to clone.
#[derive(Clone)]
pub struct Assignment {
    pub revision: Arc<Revision>,
    /// The switch's position in the fabric.
    pub index: usize,
    pub routes: Routes,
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

    pub fn forwarding(&self) -> &Forwarding {
        self.routes.forwarding(self.index)
    }

    /// Whether the switch holds its revision in full once it holds this.
    pub fn is_final(&self) -> bool {
        self.routes.is_final(self.index)
    }

    /// Whether a switch that holds `other` has nothing to write for this.
    pub fn is_equivalent_to(&self, other: &Self) -> bool {
        let has_same_routes = || {
            self.routes.is_same(&other.routes)
                || (self.is_final(), self.forwarding()) == (other.is_final(), other.forwarding())
        };
        self.revision.number == other.revision.number && has_same_routes()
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
