//! Sets the models beside the simulator, and tunes through it.

use std::num::NonZero;

use quench_analysis::review::Review;
use quench_analysis::tune::{Algorithm, Goal, TuneRequest};
use quench_fabric::Fabric;
use quench_scenario::Scenario;
use quench_units::Fraction;
use quench_verify::workload::{self, MIN_BUDGET, Request, Untunable};
use quench_verify::{Coverage, Simulation};
use quench_yaml::Source;

const RAMP: &str = "ecn: {min: 5 KB, max: 200 KB, probability: 1%}";

fn quiet(_: usize) -> Box<dyn Fn() + Send + Sync> {
    Box::new(|| {})
}

fn fabric(rate: &str, keys: &str) -> Fabric {
    let ports = [1, 2, 3].map(|id| format!("{{id: {id}, rate: {rate}, buffer: 1 MB}}")).join(", ");
    let switch = format!("{{name: s1, address: 'a:1', target: embedded, ports: [{ports}]}}");
    let text = format!("{{version: 1, {keys}, switches: [{switch}]}}");
    quench_targets::read_fabric(&Source::new("fabric.yaml", &text)).unwrap()
}

/// Gives the review before the simulation and after it.
fn simulate(profile: &str, fabric: &Fabric) -> ([Review; 2], Simulation) {
    let text = format!(
        "{{version: 1, profiles: {{p: {{{profile}}}}}, apply: [{{profile: p, dscp: 26}}]}}"
    );
    let (policy, plan) =
        quench_targets::read_policy(&Source::new("p.yaml", &text), fabric).unwrap();
    let before = Review::new(&policy, fabric, &plan);
    let simulation =
        quench_verify::simulate(&before, &policy, fabric, Coverage::LikelyTransports, &quiet)
            .unwrap();
    let mut after = before.clone();
    after.overrule(&plan, simulation.verdicts());
    ([before, after], simulation)
}

#[test]
fn the_transient_model_foresees_what_udp_does() {
    let network = fabric("10 Gb/s", "rtt: 20us..50us, flows: 2..20");
    for profile in ["qcn: {qeq: 22 pkt, feedback: fair}".into(), format!("{RAMP}, reaction: dcqcn")]
    {
        let ([_, review], simulation) = simulate(&profile, &network);
        // Three flow counts at the longest RTT and one at the shortest, under two transports.
        assert_eq!(
            (simulation.runs.len(), review.deny_findings().is_ok()),
            (8, true),
            "{simulation:#?}"
        );
        for run in simulation.runs.iter().filter(|run| run.traffic == "udp") {
            let Some(predicted) = run.predicted else { continue };
            let queues = predicted.mean_queue_packets / run.simulated.mean_queue_packets;
            let utilization = predicted.utilization - run.simulated.utilization;
            assert!(utilization.abs() < 0.03 && (0.6..1.6).contains(&queues), "{run:#?}");
        }
    }
}

#[test]
fn the_simulator_judges_what_no_model_describes() {
    let network = fabric("1 Gb/s", "rtt: 100 us, flows: 4");
    let averaged = "ecn: {k: 30 pkt, weight: 1/2}, sender: dctcp";
    let ([before, after], _) = simulate(averaged, &network);
    assert!(before.deny_findings().is_err() && after.deny_findings().is_ok());
    // CUBIC ignores marks, and so fills the buffer.
    let ([_, after], _) = simulate("ecn: {k: 30 pkt}", &network);
    assert!(after.findings[0].cause.contains("4 simulated tcp flows at 100 us have"), "{after:#?}");
}

#[test]
fn a_good_run_overrules_a_finding() {
    // The models expect 94% of the link, but simulated flows do not move in step.
    let ([before, after], _) =
        simulate("ecn: {k: 2 pkt}, sender: dctcp", &fabric("10 Gb/s", "rtt: 100 us, flows: 4"));
    assert_eq!((before.findings.len(), after.findings.len()), (1, 0));
    assert!(after.notes[0].contains("the simulator does not confirm this"));
}

#[test]
fn a_lossless_class_is_run_with_roce() {
    let profile = format!("{RAMP}, reaction: dcqcn-nic, queue: {{id: 5, lossless: true}}");
    let (_, Simulation { runs, .. }) =
        simulate(&profile, &fabric("10 Gb/s", "rtt: 10 us, flows: 2"));
    assert_eq!(
        Vec::from_iter(runs.iter().map(|it| (it.traffic, it.simulated.drops))),
        [("roce", 0)]
    );
}

#[test]
fn a_run_of_minutes_is_skipped_and_clears_nothing() {
    let ([_, after], simulation) =
        simulate("ecn: {k: 30 pkt}", &fabric("800 Gb/s", "rtt: 2 ms, flows: 4"));
    assert!(simulation.runs.is_empty() && simulation.skipped[0].contains("a run has at most"));
    assert!(after.deny_findings().is_err());
}

#[test]
fn each_algorithm_is_tuned_and_confirmed() {
    let network = fabric("10 Gb/s", "rtt: 50 us, flows: 12");
    for (algorithm, runs) in [
        (Algorithm::Dctcp, 1),
        (Algorithm::Qcn, 3),
        (Algorithm::Dcqcn, 2),
        (Algorithm::DcqcnNic, 1),
    ] {
        let (latency, convergence, min_threshold, refuted) = Default::default();
        let (goal, margin) = (Goal::LowestQueue, Fraction::new(1, 4));
        let request =
            TuneRequest { algorithm, goal, latency, convergence, margin, min_threshold, refuted };
        let simulation = quench_verify::tune(&network, &request, &quiet).unwrap().simulation;
        assert_eq!(simulation.runs.iter().filter(|run| run.fault.is_none()).count(), runs);
    }
}

fn scenario(profiles: &str, traffic: &str) -> Scenario {
    let text = format!(
        "{{version: 1, topology: {{kind: star, senders: 3, rate: 1 Gb/s, rtt: 100 us, buffer: 1000 pkt}},
          policy: {{profiles: {{{profiles}}}, apply: [{{profile: p}}]}}, {traffic}, warmup: 30 ms, duration: 80 ms}}"
    );
    Scenario::parse(&Source::new("s.yaml", &text), &|name| {
        Ok(Source::new(name, "2999 0\n3000 100"))
    })
    .unwrap()
}

const LONG_FLOWS: &str = "traffic: {kind: tcp, from: [h1, h2], to: receiver}";

#[test]
fn a_workload_gets_a_shorter_queue_and_keeps_its_throughput() {
    let small = "workloads: {sizes: small, load: 3%, from: h3, to: receiver, stop: 70 ms}";
    let scenario =
        scenario("p: {ecn: {k: 200 pkt}, sender: dctcp}", &format!("{LONG_FLOWS}, {small}"));
    let tune = |jobs| {
        let request = Request {
            objective: Default::default(),
            profile: None,
            budget: MIN_BUDGET + 18,
            jobs: NonZero::new(jobs).unwrap(),
        };
        workload::tune(&scenario, &request, &quiet).unwrap()
    };
    let tuned = tune(2);
    // 200 packets take 2.4 ms, which is most of a small flow's time.
    assert!(
        tuned.after.p99_slowdown.unwrap() < 0.5 * tuned.before.p99_slowdown.unwrap(),
        "{tuned:#?}"
    );
    assert!(tuned.after.long_flows_bps.unwrap() > 0.96 * tuned.before.long_flows_bps.unwrap());
    assert_eq!((tuned.runs, tuned.policy), (MIN_BUDGET + 18, tune(1).policy));
}

#[test]
fn a_scenario_with_nothing_to_tune_is_refused() {
    let dctcp = "p: {ecn: {k: 20 pkt}, sender: dctcp}";
    for (profiles, profile, cause) in [
        ("p: {}", None, "no rule"),
        (dctcp, Some("q"), "choose from p"),
        (dctcp, None, "add a workload"),
    ] {
        let request = Request {
            objective: Default::default(),
            profile,
            budget: MIN_BUDGET,
            jobs: NonZero::<usize>::MIN,
        };
        let error = workload::tune(&scenario(profiles, LONG_FLOWS), &request, &quiet).unwrap_err();
        assert!(error.is::<Untunable>() && error.to_string().contains(cause), "{error}");
    }
}
