//! Tests whole simulations. Expected values come from a model, from the lab on bmv2, or from a
//! calculation by hand.

mod algorithms;
mod collectives;
mod conservation;
mod delays;
mod dependencies;
mod fair_feedback;
mod figures;
mod links;
mod lossless;
mod mechanics;
mod mixed;
mod programs;
mod queues;
mod results;
mod roce;
mod short_flows;
mod specialization;
mod threads;
mod workloads;

use quench_results::Outcome;
use quench_scenario::Scenario;
use quench_yaml::Source;

/// `profile` goes to every port, and `rest` is the scenario's other keys.
fn scenario(topology: &str, profile: &str, traffic: &str, rest: &str) -> Scenario {
    let text = format!(
        "{{version: 1, topology: {{{topology}}}, policy: {}, traffic: [{traffic}], {rest}}}",
        policy(profile)
    );
    let load = |name: &str| {
        let trace = "0 2 3 100 1000000 2\n1 2 3 100 1000000 2\n0 2 3 100 1000000 2.05";
        let sizes = if name == "50k" { "49999 0\n50000 100" } else { "0 0\n8000 100" };
        Ok(Source::new(name, if name == "trace" { trace } else { sizes }))
    };
    Scenario::parse(&Source::new("s.yaml", &text), &load).expect(&text)
}

fn policy(profile: &str) -> String {
    format!("{{profiles: {{p: {{{profile}}}}}, apply: [{{profile: p}}]}}")
}

fn star(senders: u64, rate: &str, rtt: &str, buffer: u64) -> String {
    format!("kind: star, senders: {senders}, rate: {rate}, rtt: {rtt}, buffer: {buffer} pkt")
}

fn run(topology: &str, profile: &str, traffic: &str, rest: &str) -> Outcome {
    quench_sim::run(&scenario(topology, profile, traffic, rest), 1, &mut ()).unwrap()
}

const TCP: &str = "{kind: tcp, from: senders, to: receiver}";
const UDP: &str = "{kind: udp, from: senders, to: receiver}";

#[track_caller]
fn near(value: f64, expected: f64, part: f64) {
    assert!((value - expected).abs() <= part * expected, "{value} is not {expected}");
}
