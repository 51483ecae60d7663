//! The largest network that a lab builds. Each node is a process, and each link holds a few MB.

use quench_scenario::Scenario;

const MAX_NODES: usize = 512;
const MAX_PORTS: usize = 1024;
const MAX_FLOWS: usize = 1000;

/// Why `scenario` is too large, and what to do about it.
pub fn excess(scenario: &Scenario) -> Option<String> {
    let fabric = scenario.fabric();
    let linked = fabric.ports().filter(|(_, port)| port.peer.is_some()).count();
    let counts = [
        (fabric.switches.len() + fabric.hosts.len(), MAX_NODES, "switches and hosts"),
        (linked, MAX_PORTS, "ports with a peer"),
        (scenario.flows.len(), MAX_FLOWS, "flows"),
    ];
    let (count, most, what) = counts.into_iter().find(|(count, most, _)| count > most)?;
    Some(format!(
        "the scenario has {count} {what}, and a lab builds at most {most}; make it smaller"
    ))
}
