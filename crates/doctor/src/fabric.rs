//! The faults of a running fabric that raise no error, from two looks at it.

mod causes;
mod congestion;
mod devices;
mod finding;
mod software;
#[cfg(test)]
mod tests;

use std::collections::HashMap;

pub use devices::unseen;
use quench_api::v1::{AgentActivity, HostObservation, Observation, PortFacts, SwitchObservation};
use quench_api::window::PortWindow;

use crate::Check;
use crate::ports::Interface;

/// Fewer packets or notifications than this prove nothing, as the readings are not of one instant.
const EVIDENCE: u64 = 20;

/// One port, between the two looks.
struct Port<'a> {
    switch: &'a SwitchObservation,
    facts: &'a PortFacts,
    window: PortWindow<'a>,
}

struct Host<'a> {
    facts: &'a HostObservation,
    /// Between the two looks, if its agent answered both.
    activity: Option<AgentActivity>,
}

struct Evidence<'a> {
    now: &'a Observation,
    /// Those of one switch are together.
    ports: Vec<Port<'a>>,
    hosts: HashMap<&'a str, Host<'a>>,
    /// Each software switch, and its interfaces if they could be examined.
    software: Vec<(&'a SwitchObservation, Option<Vec<Interface>>)>,
}

pub fn examine(
    earlier: &Observation,
    now: &Observation,
    inspect: impl Fn(&SwitchObservation) -> Option<Vec<Interface>>,
) -> Vec<Check> {
    let ports = now.ports_since(earlier).into_iter();
    let ports = ports.map(|(switch, facts, window)| Port { switch, facts, window }).collect();
    let silent = now.hosts.iter().map(|facts| (facts, None));
    let heard = now.hosts_since(earlier).into_iter().map(|(facts, it)| (facts, Some(it)));
    let hosts =
        silent.chain(heard).map(|(facts, activity)| (&*facts.name, Host { facts, activity }));
    let software = now.switches.iter().filter(|it| software::software_kind(it).is_some());
    let software = software.map(|it| (it, inspect(it))).collect();
    let it = Evidence { now, ports, hosts: hosts.collect(), software };
    let mut checks = vec![it.devices()];
    checks.extend(it.policy().into_iter().chain(it.rollout()));
    checks.extend([it.queues(), it.protection(), it.ecn(), it.notifications()]);
    checks.extend([it.queue_rates(), it.qdiscs(), it.offloads()]);
    checks
}

impl Port<'_> {
    fn name(&self) -> String {
        format!("{}:{}", self.switch.name, self.facts.port)
    }
}

impl<'a> Evidence<'a> {
    /// The hosts whose agents answered, in the fabric's order.
    fn agents(&self) -> impl Iterator<Item = (&'a HostObservation, &AgentActivity)> {
        let activity = |host: &HostObservation| self.hosts[&*host.name].activity.as_ref();
        self.now.hosts.iter().filter_map(move |host| Some((host, activity(host)?)))
    }
}
