//! What a fluid model predicts for a run, to set beside what was measured.

use quench_analysis::review::{Conditions, Prediction, Review, Span};
use quench_fabric::FlowRange;
use quench_results::Outcome;
use quench_scenario::Scenario;
use quench_units::Time;

/// Solves the model of the most loaded port under the scenario's last policy. It uses the long
/// flows that are still on that port at the end, and the round trips that they had. Returns `None`
/// if no model describes that traffic.
pub fn predict(scenario: &Scenario, outcome: &Outcome) -> Option<Prediction> {
    let flows = scenario.flows.iter().zip(&outcome.flows).filter(|(flow, measured)| {
        flow.stays_until(scenario.duration)
            && measured.path.iter().flatten().any(|port| *port == outcome.port)
    });
    let (flows, measured): (Vec<_>, Vec<_>) = flows.unzip();
    let rtts =
        measured.iter().filter_map(|measured| Some(Time((measured.rtt_s? * 1e9).round() as u64)));
    let rtt = rtts.clone().min().zip(rtts.max()).map(|(min, max)| Span { min, max });
    let (dscp, count) = (flows.first()?.dscp, flows.len() as u32);
    let mut fabric = scenario.fabric();
    fabric.flows = Some(FlowRange { min: count, max: count });
    let policy = scenario.policy_changes().last().map_or(&scenario.policy, |(_, policy)| policy);
    let stated = Conditions::of(&fabric);
    let conditions = rtt.map_or(stated, |rtt| stated.with_rtt(rtt));
    let review =
        Review::predictions(conditions, policy, &quench_targets::plan(policy, &fabric).ok()?);
    let (name, id) = outcome.port.rsplit_once(':')?;
    let switch = fabric.switches.iter().position(|switch| switch.name == name)?;
    let mut settings = review.on_switch(switch).filter(|(port, class, _)| {
        id.parse() == Ok(*port) && class.iter().any(|known| known == dscp)
    });
    settings.find_map(|(_, _, setting)| setting.outlooks.first().copied())
}
