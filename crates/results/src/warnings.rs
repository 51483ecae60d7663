//! Warns of flows about which a run's figures say nothing.

use quench_scenario::{Flow, Scenario};
use quench_yaml::printable;

use crate::Window;

/// `window` is the measured part of the run.
pub fn of_flows(scenario: &Scenario, window: &Window<'_>) -> Vec<String> {
    if scenario.flows.is_empty() && scenario.workloads.is_empty() {
        return vec!["the scenario has no flows; add `traffic`".into()];
    }
    let (mut early, mut silent, mut waiting) = (Vec::new(), Vec::new(), Vec::new());
    let readings = window.from.flows.iter().zip(&window.to.flows);
    for (flow, (first, last)) in scenario.flows.iter().zip(readings) {
        let has_left = flow.stop.is_some_and(|stop| stop <= scenario.warmup);
        if first.finished.is_some() {
            early.push(flow);
        } else if !flow.after.is_empty() && last.started.is_none() {
            waiting.push(flow);
        } else if last.bytes == first.bytes && !has_left {
            silent.push(flow);
        }
    }
    let warning = |flows: &[&Flow], what: &str| {
        let example = flows.first().map(|flow| format!("{} > {}", flow.from, flow.to))?;
        let (count, all) = (flows.len(), scenario.flows.len());
        Some(format!("{count} of {all} flows (the first is {}) {what}", printable(&example, 200)))
    };
    let early = warning(
        &early,
        "ended during the warm-up, so they show 0 bytes and no completion time; lower `warmup`, \
         or raise their `start`",
    );
    let silent = warning(
        &silent,
        "delivered nothing in the measured time; their packets were lost, or `duration` is too short",
    );
    let waiting = warning(
        &waiting,
        "never started, as their wait did not end before their `stop` or the end of the run",
    );
    early.into_iter().chain(silent).chain(waiting).collect()
}
