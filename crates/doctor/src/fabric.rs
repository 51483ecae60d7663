//! Finds the faults of a running fabric that raise no error, by comparing two observations of it.

mod causes;
mod congestion;
mod devices;
mod finding;
mod host_faults;
mod links;
mod lossless;
mod nics;
mod software;
#[cfg(test)]
mod tests;

use std::collections::HashMap;

pub use devices::controller_unreachable;
pub use links::{forwarding, links};
use quench_api::v1::{AgentActivity, HostObservation, Observation, PortFacts, SwitchObservation};
use quench_api::window::PortWindow;
pub(crate) use software::software_kind;

use crate::Check;
use crate::interfaces::Interface;

/// A count of packets or notifications below this proves nothing, because the devices are not all
/// read at one instant.
const MIN_SIGNIFICANT_COUNT: u64 = 20;

/// What one port did between the two observations.
struct Port<'a> {
    switch: &'a SwitchObservation,
    facts: &'a PortFacts,
    window: PortWindow<'a>,
}

struct Host<'a> {
    facts: &'a HostObservation,
    /// What the host's agent did between the two observations, if it answered both.
    activity: Option<AgentActivity>,
}

/// The data that the checks work on. Each check is a method, in the module of its subject.
struct Examination<'a> {
    now: &'a Observation,
    /// The ports of each switch are adjacent.
    ports: Vec<Port<'a>>,
    hosts: HashMap<&'a str, Host<'a>>,
    /// Each software switch, and its interfaces if they could be examined.
    software: Vec<(&'a SwitchObservation, Option<Vec<Interface>>)>,
}

/// Runs every check. `inspect` finds the interfaces of a software switch.
pub fn examine(
    earlier: &Observation,
    now: &Observation,
    inspect: impl Fn(&SwitchObservation) -> Option<Vec<Interface>>,
) -> Vec<Check> {
    let ports = now.ports_since(earlier).into_iter();
    let ports = ports.map(|(switch, facts, window)| Port { switch, facts, window }).collect();
    let silent = now.hosts.iter().map(|facts| (facts, None));
    let answered =
        now.hosts_since(earlier).into_iter().map(|(facts, activity)| (facts, Some(activity)));
    let hosts =
        silent.chain(answered).map(|(facts, activity)| (&*facts.name, Host { facts, activity }));
    let software = now.switches.iter().filter(|switch| software::software_kind(switch).is_some());
    let software = software.map(|switch| (switch, inspect(switch))).collect();
    let exam = Examination { now, ports, hosts: hosts.collect(), software };
    let mut checks = vec![exam.devices()];
    checks.extend(exam.policy().into_iter().chain(exam.rollout()));
    checks.extend([exam.queues(), exam.protection(), exam.ecn(), exam.notifications()]);
    checks.extend(exam.lossless().into_iter().chain(exam.nics()));
    checks.extend([exam.queue_rates(), exam.qdiscs(), exam.offloads()]);
    checks
}

impl Port<'_> {
    fn name(&self) -> String {
        format!("{}:{}", self.switch.name, self.facts.port)
    }
}

impl<'a> Examination<'a> {
    /// Returns the hosts whose agents answered, in the fabric's order.
    fn agents(&self) -> impl Iterator<Item = (&'a HostObservation, &AgentActivity)> {
        let activity = |host: &HostObservation| self.hosts[&*host.name].activity.as_ref();
        self.now.hosts.iter().filter_map(move |host| Some((host, activity(host)?)))
    }
}
