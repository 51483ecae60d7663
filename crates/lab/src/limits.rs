//! Limits the size of a lab, because each node is a process and each link takes a few MB.

use quench_scenario::Scenario;

const MAX_NODES: usize = 512;
const MAX_PORTS: usize = 1024;
const MAX_FLOWS: usize = 1000;

/// Returns the error message for a scenario that is too large.
pub fn size_error(scenario: &Scenario) -> Option<String> {
    let fabric = scenario.fabric();
    let linked = fabric.ports().filter(|(_, port)| port.peer.is_some()).count();
    let counts = [
        (fabric.switches.len() + fabric.hosts.len(), MAX_NODES, "switches and hosts"),
        (linked, MAX_PORTS, "ports with a peer"),
        (scenario.flows.len(), MAX_FLOWS, "flows"),
    ];
    let (count, max, what) = counts.into_iter().find(|(count, max, _)| count > max)?;
    Some(format!(
        "the scenario has {count} {what}, and a lab builds at most {max}; make it smaller"
    ))
}
