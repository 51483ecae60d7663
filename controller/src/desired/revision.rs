//! A revision: one policy, resolved on one fabric.

use std::sync::Arc;

use quench_analysis::review::Review;
use quench_api::v1::{AgentSettings, PortSettings, Setting};
use quench_describe::Resolved;
use quench_policy::{DerivedConstants, Plan, Policy};
use quench_targets::AllTargets;
use quench_yaml::{Problems, Source};

use super::agent_settings::Settings;
use super::layout::{Layout, canonical_hash};
use crate::store::history::NoPolicy;

/// A revision never changes. Resolving one is slow in a large fabric, so do it on a blocking
/// thread.
pub struct Revision {
    pub number: u64,
    pub layout: Arc<Layout>,
    pub source: Source,
    pub policy: Policy,
    /// The [`canonical_hash`] of the policy.
    pub canonical_hash: [u8; 32],
    /// The constants that the policy leaves out, as this revision has them.
    pub derived: DerivedConstants,
    /// This is set if the controller was never given a policy. `policy` is then an empty one.
    pub no_policy: Option<NoPolicy>,
    pub plan: Plan,
    pub review: Review,
    settings: Settings,
}

impl Revision {
    /// The `kept` constants stand in place of today's defaults.
    pub fn new(
        number: u64,
        (source, kept): (Source, DerivedConstants),
        layout: Arc<Layout>,
        no_policy: Option<NoPolicy>,
    ) -> Result<Self, Problems> {
        let (policy, plan) = Plan::read(&source, &kept, &layout.fabric, &AllTargets)?;
        let settings = Settings::new(&plan, &layout.fabric);
        let (canonical_hash, review) =
            (canonical_hash(&policy), Review::new(&policy, &layout.fabric, &plan));
        Ok(Self {
            number,
            layout,
            source,
            canonical_hash,
            derived: plan.derived_constants(&policy),
            no_policy,
            policy,
            plan,
            review,
            settings,
        })
    }

    /// Whether two revisions of the same fabric ask the same of every device.
    pub fn is_equivalent_to(&self, other: &Self) -> bool {
        self.canonical_hash == other.canonical_hash
            && self.derived == other.derived
            && self.no_policy.is_none()
            && other.no_policy.is_none()
    }

    /// Whether the revision decides the switch's congestion settings. Otherwise they stay as they
    /// are.
    pub fn manages_switch(&self, switch: usize) -> bool {
        let name = &self.layout.fabric.switches[switch].name;
        self.no_policy.as_ref().is_none_or(|it| it.cleared.contains(name))
    }

    /// Whether the revision decides the settings of the host's agent.
    pub fn manages_host(&self, host: usize) -> bool {
        self.layout.host_switches[host]
            .map_or(self.no_policy.is_none(), |switch| self.manages_switch(switch))
    }

    /// Describes the settings of a switch's ports, for people to read.
    pub fn ports(&self, switch: usize) -> Vec<PortSettings> {
        let mut ports = quench_describe::ports(self.resolved(), switch);
        if !self.manages_switch(switch) {
            let unknown = Setting { key: "no policy".into(), value: "left as found".into() };
            ports.iter_mut().for_each(|port| port.settings.push(unknown.clone()));
        }
        ports
    }

    pub fn resolved(&self) -> Resolved<'_> {
        Resolved { policy: &self.policy, plan: &self.plan, fabric: &self.layout.fabric }
    }

    pub fn warnings(&self) -> Vec<String> {
        let warnings = quench_targets::warnings(&self.plan, &self.layout.fabric);
        warnings.into_iter().chain(self.review.warnings()).collect()
    }

    /// Gives the warnings about this revision, and about the change to it from the one `before`.
    pub fn warnings_after(&self, before: &Self) -> Vec<String> {
        let fabric = &self.layout.fabric;
        let of_change = quench_targets::change_warnings(&before.plan, &self.plan, fabric);
        [self.warnings(), of_change].concat()
    }

    /// Gives what the policy sets on a host, without the revision's number, so that two revisions
    /// can be compared.
    pub fn host_settings(&self, host: usize) -> AgentSettings {
        self.settings.of_host(&self.plan, host)
    }

    /// Gives the message for a host's agent, except for the layout's `lists`.
    pub fn agent_settings(&self, host: usize) -> AgentSettings {
        let no_policy = !self.manages_host(host);
        AgentSettings { revision: self.number, no_policy, ..self.host_settings(host) }
    }
}
