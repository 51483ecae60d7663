//! Tests FAST's critical gains against the paper's examples and tables.

use quench_analysis::Step;
use quench_analysis::fast::{
    Fast, Linear, Path, Setting, bound_for_any_delays, bound_for_uniform_delays,
};
use quench_analysis::link::Model;
use quench_analysis::numerics::delay::History;
use quench_units::{Packets, Rate};

use crate::support::*;

fn example_5(gamma: &str) -> Fast {
    let flows = ["400 ms", "700 ms"].map(|rtt| (flows(1, rtt), Packets(50))).into();
    Fast::new(&Setting {
        port: port("120 Mb/s"),
        flows,
        cross_traffic: Rate(0),
        gamma: parse(gamma),
    })
    .unwrap()
}

fn linear(paths: &[(f64, f64)], queue_delay: f64) -> Linear {
    Linear {
        paths: paths.iter().map(|&(share, latency)| Path { share, latency }).collect(),
        queue_delay,
    }
}

fn two_flows(ratio: f64) -> Linear {
    linear(&[(0.5, 1.0), (0.5, ratio)], 0.0)
}

#[test]
fn the_critical_gains_and_the_gain_margins_of_example_5() {
    let model = example_5("1");
    assert_eq!(model.queue_delay(), parse("10 ms"));
    for (link, printed) in
        Model::ALL.into_iter().zip([["1.235", "1.225"], ["1.826", "1.804"], ["1.681", "1.665"]])
    {
        assert_rounds_to(model.linear.critical_gamma(link).unwrap(), printed[0]);
        assert_rounds_to(
            model.linear.open_loop(link, 1.0, 0.1).phase_crossover_gain().recip(),
            printed[1],
        );
    }
}

/// The paper's packet simulations do the same.
#[test]
fn the_nonlinear_model_settles_at_1_65_and_oscillates_at_1_75() {
    let swing = |gamma, step| {
        let trace = example_5(gamma).trajectory(step);
        let (end, late) = (trace.duration(), trace.summary_after(0.9, 0));
        let early = trace.until(end / 5.0).summary_after(0.5, 0);
        (late.max - late.min) / (early.max - early.min)
    };
    assert!(swing("1.65", Step::Full) < 0.7 && swing("1.75", Step::Full) > 2.0);
    assert_near(swing("1.75", Step::Half), swing("1.75", Step::Full), 0.01);
    assert_near(example_5("0.5").trajectory(Step::Full).summary_after(0.9, 0).mean, 100.0, 1e-4);
}

#[test]
fn the_sufficient_bounds() {
    assert_rounds_to(bound_for_any_delays(), "0.9406");
    assert_rounds_to(1.0 / bound_for_any_delays(), "1.0631");
    let table = [
        (1.0, "0.9406"),
        (1.5, "1.052"),
        (2.0, "1.294"),
        (5.0, "0.9895"),
        (10.0, "0.9476"),
        (20.0, "0.945"),
    ];
    for (ratio, printed) in
        table.into_iter().chain([(3.0, "0.982"), (4.0, "0.992"), (4.5, "1.015")])
    {
        assert_rounds_to(two_flows(ratio).sufficient_gamma(), printed);
    }
    assert_rounds_to(bound_for_uniform_delays(1.69), "1.000");
    assert_rounds_to(bound_for_uniform_delays(10.79), "2.001");
    assert_rounds_to(bound_for_uniform_delays(1.001), "0.9406");
}

#[test]
fn the_true_critical_gains_of_table_1() {
    for (ratio, printed) in [
        (1.0, "1.571"),
        (1.5, "1.589"),
        (2.0, "1.646"),
        (5.0, "2.357"),
        (10.0, "2.258"),
        (20.0, "2.199"),
    ] {
        assert_rounds_to(two_flows(ratio).critical_gamma(Model::Joint).unwrap(), printed);
    }
}

#[test]
fn the_counterexamples_to_a_gamma_of_1() {
    let critical =
        |paths: &[_], queue_delay| linear(paths, queue_delay).critical_gamma(Model::Joint).unwrap();
    assert_rounds_to(critical(&[(1e-8, 1e-4), (1.0 - 1e-8, 2.75)], 1e-10), "0.9654");
    // This Nyquist curve crosses the axis many times. Newton's method finds a root that is stable
    // at 8.4 and 8.7, but not at 8.55. The crossings over 4 million frequencies give 8.494, 8.613
    // and 8.742.
    assert_rounds_to(critical(&[(1.2e-5, 0.3), (0.982, 0.1501), (0.0179, 2e-4)], 0.0), "8.494");
    assert_rounds_to(critical(&[(1.2e-5, 2e-4), (0.982, 0.1501), (0.0179, 0.3)], 0.0), "0.968");
}

#[test]
fn a_queue_longer_than_the_path_is_stable_at_any_gamma() {
    assert_eq!(linear(&[(1.0, 1.0)], 1.1).critical_gamma(Model::Joint), None);
}

#[test]
fn the_critical_gain_is_where_the_linear_loop_turns_unstable() {
    let mut random = Random::new(6);
    for link in Model::ALL.repeat(10) {
        let shares = [
            random.log_uniform(0.05, 0.33),
            random.log_uniform(0.05, 0.33),
            random.log_uniform(0.05, 0.33),
        ];
        let (paths, q) = (
            shares.map(|share| (share, random.log_uniform(1.0, 8.0))),
            random.log_uniform(0.001, 0.1),
        );
        let model = linear(&paths, q);
        let critical = model.critical_gamma(link).unwrap();
        for (factor, unstable) in EITHER_SIDE {
            // The state is the queueing delay, and each group's total window divided by the link's
            // rate.
            let derivative = |now: f64, x: &[f64], history: &History, derivative: &mut [f64]| {
                derivative[0] = 0.0;
                for (at, (share, latency)) in paths.iter().enumerate() {
                    let (rtt, window) = (latency + q, x[at + 1]);
                    let seen = history.at(now - rtt).get(0);
                    derivative[at + 1] =
                        -factor * critical * (q * window + share * latency * seen) / (rtt * rtt);
                    let excess = (window - share * x[0]) / rtt;
                    derivative[0] += match link {
                        Model::Integrator => excess,
                        Model::Static => derivative[at + 1],
                        Model::Joint => excess + derivative[at + 1],
                    };
                }
            };
            assert_eq!(
                grows(vec![3.0, 1.0, 1.0, 1.0], 9.0, 0.1, 2000.0, derivative),
                unstable,
                "{model:?} {link:?}"
            );
        }
    }
}
