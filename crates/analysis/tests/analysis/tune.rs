//! Tests that the tuner meets its goals, and that its errors suggest fixes that work.

use quench_analysis::review::{Conditions, Review};
use quench_analysis::tune::{Algorithm, Constraint, Goal, TuneRequest, Tuned, tune};
use quench_fabric::Fabric;
use quench_units::{Packets, Time};
use quench_yaml::Source;

use crate::support::{Random, fabric, parse};

fn request(algorithm: Algorithm, goal: Goal, latency: Option<&str>) -> TuneRequest {
    let (latency, margin) = (latency.map(parse), parse("25%"));
    TuneRequest {
        algorithm,
        goal,
        latency,
        convergence: None,
        margin,
        min_threshold: None,
        refuted: 0,
    }
}

fn tuned(fabric: &Fabric, request: TuneRequest) -> Tuned {
    tune(fabric, &request).unwrap().profiles.remove(0)
}

fn paper(buffer: u64) -> Fabric {
    fabric("10 Gb/s", buffer, "rtt: 100 us, flows: {min: 2, max: 10}")
}

#[test]
fn the_lowest_k_is_the_papers_with_the_margin() {
    let request = request(Algorithm::Dctcp, Goal::LowestQueue, None);
    // 0.166 of 83.3 packets is 13.8, which rounds up to 14. A margin of 25% makes that 17.5.
    for (margin, k) in [("0%", 14), ("25%", 18), ("100%", 28)] {
        let Tuned { chosen, bound_by, trade_off, .. } =
            tuned(&paper(200), TuneRequest { margin: parse(margin), ..request });
        assert_eq!((chosen.threshold, bound_by), (Packets(k), Constraint::Margin));
        assert!(trade_off[0].outlook.throughput < Some(0.99));
        assert!(trade_off.is_sorted_by_key(|candidate| candidate.latency) && trade_off.len() == 6);
    }
    let floored = tuned(&paper(200), TuneRequest { min_threshold: Some(Packets(30)), ..request });
    assert_eq!(
        (floored.chosen.threshold, floored.bound_by),
        (Packets(30), Constraint::MinThreshold)
    );
}

#[test]
fn the_latency_goal_uses_the_whole_bound() {
    for algorithm in [Algorithm::Dctcp, Algorithm::Qcn] {
        // 60 us is the drain time of 50 packets.
        let found = tuned(&paper(200), request(algorithm, Goal::Latency, Some("60 us")));
        assert_eq!(found.bound_by, Constraint::Latency);
        assert!((48..=50).contains(&found.chosen.peak.0), "{found:#?}");
    }
}

#[test]
fn the_fastest_convergence_beats_the_lowest_queue() {
    for algorithm in [Algorithm::Dctcp, Algorithm::Qcn] {
        let [lowest, fastest] = [Goal::LowestQueue, Goal::FastestConvergence].map(|goal| {
            tuned(&paper(200), request(algorithm, goal, None)).chosen.convergence.unwrap()
        });
        assert!(fastest < lowest, "{algorithm:?}: {fastest} and {lowest}");
    }
}

#[test]
fn an_infeasible_request_names_the_binding_constraint_and_its_fix_works() {
    let lowest = request(Algorithm::Dctcp, Goal::LowestQueue, None);
    let small = tune(&paper(20), &lowest).unwrap_err();
    assert_eq!(small.binds, Constraint::Buffer);
    let enough = small.fix.split(' ').find_map(|word| word.parse().ok()).unwrap();
    assert!(tune(&paper(enough), &lowest).is_ok());

    let offered = |fix: &str| -> Option<Time> {
        Some(parse(fix.split_once(" to ").unwrap().1.split_once(',').unwrap().0))
    };
    for algorithm in [Algorithm::Dctcp, Algorithm::Qcn] {
        let tight = request(algorithm, Goal::Latency, Some("10 us"));
        let late = tune(&paper(200), &tight).unwrap_err();
        assert_eq!(late.binds, Constraint::Latency);
        assert!(tune(&paper(200), &TuneRequest { latency: offered(&late.fix), ..tight }).is_ok());

        let tight = TuneRequest { convergence: Some(parse("10 us")), algorithm, ..lowest };
        let slow = tune(&paper(200), &tight).unwrap_err();
        assert_eq!(slow.binds, Constraint::Convergence);
        assert!(
            tune(&paper(200), &TuneRequest { convergence: offered(&slow.fix), ..tight }).is_ok()
        );
    }

    // The queue holds 200 flows of 2 packets each, minus the 83.3 packets on the path.
    let crowded = tune(&fabric("10 Gb/s", 200, "rtt: 100 us, flows: {max: 200}"), &lowest);
    assert_eq!(crowded.unwrap_err().fix, "raise the buffer to 317 pkt, or allow fewer flows");
}

#[test]
fn the_tuner_keeps_the_default_constants_if_they_work() {
    let network = fabric("100 Mb/s", 200, "rtt: 2 ms");
    let written = tune(&network, &request(Algorithm::Qcn, Goal::LowestQueue, None)).unwrap().policy;
    let bare = "{version: 1, profiles: {p: {qcn: {qeq: 22 pkt}}}, apply: [{profile: p}]}";
    let [written, bare] = [&*written, bare].map(|text| {
        let (policy, plan) =
            quench_targets::read_policy(&Source::new("p.yaml", text), &network).unwrap();
        let profile = policy.profiles.values().next().unwrap();
        let constants = profile.constants(parse("100 Mb/s"), network.loop_delay());
        (constants.unwrap(), plan.switches[0].ports[0].classes[0].mechanisms.qcn.unwrap().sampling)
    });
    assert_eq!(written, bare);
}

#[test]
fn any_tuned_policy_keeps_its_margin_at_points_inside_its_ranges() {
    let (mut random, mut written) = (Random::new(63), 0);
    for round in 0..24 {
        let ((rate, keys), buffer) = (random.datacenter(), random.integer(500, 100_000));
        let algorithm = [Algorithm::Dctcp, Algorithm::Qcn][round % 2];
        let goal = [Goal::LowestQueue, Goal::Latency, Goal::FastestConvergence][round % 3];
        let latency = (goal == Goal::Latency).then_some("20 ms");
        let tuning = match tune(&fabric(&rate, buffer, &keys), &request(algorithm, goal, latency)) {
            Ok(tuning) => tuning,
            Err(infeasible) => {
                let limits = [Constraint::Buffer, Constraint::Latency, Constraint::Start];
                assert!(limits.contains(&infeasible.binds), "{rate}, {keys}: {infeasible}");
                continue;
            }
        };
        let (flows, rtt) = (tuning.conditions.flows, tuning.conditions.rtt);
        for _ in 0..4 {
            let (count, rtt) =
                (random.integer(flows.min, flows.max), random.integer(rtt.min.0, rtt.max.0));
            let inside = format!("rtt: {}, flows: {{min: {count}, max: {count}}}", Time(rtt));
            let inside_fabric = fabric(&rate, buffer, &inside);
            let plan = quench_targets::plan(&tuning.parsed, &inside_fabric).unwrap();
            let review = Review::predictions(Conditions::of(&inside_fabric), &tuning.parsed, &plan);
            let context = format!("{rate}, {keys} at {inside}: {review:#?}\n{}", tuning.policy);
            let outlook = review.settings[0].outlooks[0];
            assert!(
                outlook.margin >= 1.2 && outlook.queue_packets.max <= buffer as f64,
                "{context}"
            );
        }
        written += 1;
    }
    assert!(written >= 20, "{written}");
}
