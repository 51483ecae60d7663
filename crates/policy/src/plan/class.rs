//! Applies one profile to one port.

use std::sync::Arc;

use quench_fabric::{Fabric, MAX_BUFFER, Port, Switch};
use quench_mechanisms::{ClassContext, EgressPort, Settings};
use quench_units::Packets;
use quench_yaml::Problem;

use super::{Class, TargetChecks};
use crate::{DscpSet, Profile, Rule};

/// A rule's profile, resolved for one of the ports that the rule selects.
pub struct ProfileOnPort<'a> {
    rule: &'a Rule,
    profile: &'a Profile,
    switch: &'a Switch,
    port: &'a Port,
    /// This is `None` if the port has no rate.
    egress: Option<EgressPort<'a>>,
    settings: Settings,
}

impl<'a> ProfileOnPort<'a> {
    /// `switch` and `port` are indices into `fabric`.
    pub fn new(
        rule: &'a Rule,
        profile: &'a Profile,
        fabric: &'a Fabric,
        (switch, port): (usize, usize),
    ) -> Self {
        let switch = &fabric.switches[switch];
        let port = &switch.ports[port];
        let egress = port.rate.map(|rate| EgressPort { fabric, switch, port, rate });
        let mut settings = egress.map(|port| profile.mechanisms.resolve(port)).unwrap_or_default();
        // A stored revision keeps the sampling that was derived for it.
        if let Some((point, rate)) = settings.qcn.as_mut().zip(port.rate) {
            point.sampling = profile.sampling(rate, fabric.loop_delay()).unwrap_or(point.sampling);
        }
        Self { rule, profile, switch, port, egress, settings }
    }

    /// Rounds the settings to what the target can hold, and says what that changed.
    pub fn round(&mut self, target: &dyn TargetChecks) -> Option<String> {
        let rounding = target.round(self.switch, &mut self.settings)?;
        let location = self.profile.location(rounding.key).unwrap_or(&self.rule.location);
        Some(format!("{location}: {}", rounding.description))
    }

    pub fn has_rate(&self) -> bool {
        self.egress.is_some()
    }

    /// Finds what keeps the profile from working on this port. Only the first problem at each
    /// location is reported, so the target's narrower limits come first.
    pub fn validate(&self, target: &dyn TargetChecks) -> Vec<Problem> {
        let Self { rule, profile, .. } = *self;
        let configs = &profile.mechanisms;
        let Some(port) = self.egress else {
            let needs_queue = !configs.is_empty() || profile.queue.is_some();
            return Vec::from_iter(needs_queue.then(|| self.missing_rate(target)));
        };
        let location = &|key: &str| profile.location(key).unwrap_or(&rule.location);
        // A lossless queue holds what all the other ports let in.
        let is_lossless = self.profile.queue.as_ref().is_some_and(|queue| queue.is_lossless);
        let whole =
            self.switch.shared_buffer.map_or(MAX_BUFFER, |it| it.packets(port.fabric.packet_size));
        let buffer = match is_lossless {
            // A threshold that such a switch never reaches is a finding, since it may run with one.
            _ if self.switch.target.is_fixed_function => Packets(u64::MAX),
            true => whole,
            false => port.port.buffer,
        };
        let class = ClassContext { port, configs, buffer, settings: &self.settings, location };
        let mut problems = target.validate_class(&class);
        problems.extend(class.validate());
        problems
    }

    fn missing_rate(&self, target: &dyn TargetChecks) -> Problem {
        let consequence = match target.queues_without_rate(self.switch) {
            true => "from which this rule's settings are derived",
            false => "so no queue ever forms there for this rule to act on",
        };
        self.rule.location.problem(
            format!("{} port {} has no `rate`, {consequence}", self.switch.name, self.port.id),
            "give the port a `rate` in the fabric, or leave it out of the rule",
        )
    }

    /// Makes the class for the DSCPs that the rule wins on this port. The class is usable only if
    /// [`validate`](Self::validate) finds nothing. `last` has the settings of the previous class,
    /// which this one shares if they are equal.
    pub fn into_class(self, dscp: DscpSet, last: &mut Arc<Settings>) -> Class {
        let Self { rule, profile, settings, .. } = self;
        let notifying = self.egress.filter(|_| settings.qcn.is_some());
        let reaction = notifying.and_then(|it| profile.constants(it.rate, it.fabric.loop_delay()));
        if **last != settings {
            *last = Arc::new(settings);
        }
        Class {
            id: if rule.dscp.is_all() { 0 } else { 1 + dscp.0.trailing_zeros() as u8 },
            dscp,
            profile: rule.profile.clone(),
            rule: rule.location.clone(),
            queue: profile.queue,
            mechanisms: last.clone(),
            reaction: reaction.map(Box::new),
        }
    }
}
