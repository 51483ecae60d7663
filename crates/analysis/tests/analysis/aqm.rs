//! Tests the REM and RED models against a Markov chain, and against a linearized loop.

use quench_analysis::aqm::{Aqm, Marker, Profile, Regime, Setting};
use quench_analysis::numerics::Complex;
use quench_analysis::numerics::delay::History;
use quench_analysis::{Port, Step, Utility};
use quench_units::{Packets, Rate};

use crate::support::*;

fn rem(slope: f64) -> Marker {
    Marker::Rem { slope: fraction(slope) }
}

fn red(slope: f64, min: u64) -> Marker {
    Marker::Red { slope: fraction(slope), min: Packets(min) }
}

/// The paper's setting: 80 packets per second for each flow, of which 20 are unresponsive.
fn setting(count: u64, marker: Marker, utility: Utility) -> Setting {
    Setting {
        port: Port { rate: Rate(count * 80 * 12_000), ..port("1 Gb/s") },
        flows: flows(count, "100 ms"),
        cross_traffic: Rate(count * 20 * 12_000),
        virtual_capacity: parse("0.85"),
        marker,
        utility,
        gain: parse("1"),
        weight: None,
    }
}

/// Advances the distribution of the depth by one slot of Q <- (Q - 1)+ + Poisson(load).
fn slot(probabilities: &[f64], load: f64) -> Vec<f64> {
    let mut next = vec![0.0; probabilities.len()];
    let chance_of = |count: i32| load.powi(count) / (1..=count).map(f64::from).product::<f64>();
    let arrivals: Vec<_> = (0..30).map(|count| (-load).exp() * chance_of(count)).collect();
    for (depth, chance) in probabilities.iter().enumerate().filter(|(_, chance)| **chance > 1e-40) {
        for (cell, arrival) in next[depth.saturating_sub(1)..].iter_mut().zip(&arrivals) {
            *cell += chance * arrival;
        }
    }
    next
}

fn marked(probabilities: &[f64], marker: Marker) -> f64 {
    let probability = |depth: f64| match marker {
        Marker::Rem { slope } => 1.0 - (-slope.as_f64() * depth).exp(),
        Marker::Red { slope, min } => (slope.as_f64() * (depth - min.0 as f64)).clamp(0.0, 1.0),
    };
    probabilities.iter().enumerate().map(|(depth, chance)| chance * probability(depth as f64)).sum()
}

fn chain(depths: usize, start: usize, load: f64) -> impl Iterator<Item = Vec<f64>> {
    let first = (0..depths).map(|depth| f64::from(depth == start)).collect::<Vec<_>>();
    std::iter::successors(Some(first), move |probabilities| Some(slot(probabilities, load)))
}

#[test]
fn rems_two_formulas() {
    assert_rounds_to(Profile::new(rem(0.0075)).unwrap().by_load(0.9), "0.03581448");
    // With one flow, q is in packets, and one update changes it by the load minus 1.
    assert_rounds_to(Profile::new(rem(0.5)).unwrap().by_queue(0.05, -0.2), "0.00309912");
    assert_near(Profile::new(rem(0.5)).unwrap().by_queue(2.0, 0.0), 1.0 - (-1f64).exp(), 1e-12);
}

#[test]
fn the_rate_based_regime_is_the_stationary_markov_chain() {
    for load in [0.3, 0.7, 0.9] {
        let probabilities = chain(200, 0, load).nth(5000).unwrap();
        for marker in
            [rem(0.0075), rem(0.5), red(0.01, 0), red(0.3, 2), red(0.03, 10), red(0.07, 25)]
        {
            assert_near(
                Profile::new(marker).unwrap().by_load(load),
                marked(&probabilities, marker),
                1e-7,
            );
        }
    }
}

#[test]
fn the_queue_based_regime_is_the_markov_chain_over_one_update_of_many_flows() {
    const FLOWS: usize = 3000;
    let markers = [rem(0.5 / 3000.0), red(1.0 / 3000.0, 300), red(2.0 / 3000.0, 150)];
    for (start, load) in [(1200, 0.5), (1200, 1.0), (0, 1.8)] {
        let mut mean = vec![0.0; FLOWS + 200];
        for probabilities in chain(mean.len(), start, load).take(FLOWS) {
            mean.iter_mut()
                .zip(probabilities)
                .for_each(|(mean, chance)| *mean += chance / FLOWS as f64);
        }
        for marker in markers {
            let fluid =
                Profile::new(marker).unwrap().by_queue(start as f64, (load - 1.0) * FLOWS as f64);
            assert_near(fluid, marked(&mean, marker), 0.01);
        }
    }
}

#[test]
fn tcp_leaves_capacity_unused_only_in_the_rate_based_regime() {
    for (theta, slope, printed) in [("0.85", 0.0075, "0.793"), ("1", 0.05, "0.712")] {
        let model = |slope| {
            Aqm::new(Setting {
                virtual_capacity: parse(theta),
                ..setting(1000, rem(slope), Utility::TcpLike)
            })
            .unwrap()
        };
        assert_eq!(
            (model(slope).regime(), model(slope / 1000.0).regime()),
            (Regime::RateBased, Regime::QueueBased)
        );
        assert_rounds_to(model(slope).equilibrium(Regime::RateBased).utilization, printed);
        assert_near(
            model(slope / 1000.0).equilibrium(Regime::QueueBased).utilization,
            parse(theta),
            1e-12,
        );
    }
}

fn fair(slope: f64) -> Aqm {
    Aqm::new(setting(1000, rem(slope), Utility::ProportionallyFair)).unwrap()
}

#[test]
fn the_margins_of_both_regimes() {
    assert_rounds_to(fair(0.0075).delay_margin(Regime::RateBased).unwrap().as_secs_f64(), "11.76");
    assert_rounds_to(
        fair(0.0075e-3).delay_margin(Regime::QueueBased).unwrap().as_secs_f64(),
        "0.0664",
    );
}

#[test]
fn a_loop_that_passes_the_printed_test_grows_by_its_root() {
    let root = Complex::new(0.0059, 0.594);
    for step in [Step::Full, Step::Half] {
        let trace = fair(0.0075e-3).trajectory(Regime::QueueBased, step);
        let is_peak = |three: &&[(f64, [f64; 2])]| three[1].1[0] > three[0].1[0].max(three[2].1[0]);
        let peaks = trace
            .0
            .windows(3)
            .filter(is_peak)
            .map(|three| (three[1].0, three[1].1[0] - 48.0 * 12e3));
        let peaks: Vec<_> = peaks.take(5).collect();
        let time = peaks[4].0 - peaks[0].0;
        assert_within_3_percent((peaks[4].1 / peaks[0].1).ln() / time, root.re);
        assert_within_3_percent(4.0 * std::f64::consts::TAU / time, root.im);
    }
}

#[test]
fn the_margin_is_where_the_linear_loop_turns_unstable() {
    let mut random = Random::new(5);
    for case in 0..32 {
        let utility = [Utility::ProportionallyFair, Utility::TcpLike][case % 2];
        let regime = [Regime::RateBased, Regime::QueueBased][case / 2 % 2];
        let slope =
            random.log_uniform(0.005, 0.2) / if regime == Regime::RateBased { 1.0 } else { 100.0 };
        let marker = [rem(slope), red(slope, random.log_uniform(1.0, 20.0) as u64)][case / 4 % 2];
        let (k, w) =
            (random.log_uniform(0.3, 3.0), random.log_uniform(2.0, 10.0) * [1.0, 30.0][case % 2]);
        let setting = Setting {
            gain: fraction(k),
            weight: Some(fraction(w)),
            ..setting(100, marker, utility)
        };
        let (model, profile) = (Aqm::new(setting).unwrap(), Profile::new(marker).unwrap());
        let point = model.equilibrium(regime);
        let (rate, queue) = (point.rate.0 as f64 / 12e3, point.queue_packets);

        // The nonlinear model's marks, as a function of the current rate and of the rate and the
        // queue one round trip ago.
        let marks = |[now, then, queued]: [f64; 3]| {
            let load = (rate + then + 20.0) / 68.0;
            let p = match regime {
                Regime::RateBased => profile.by_load(load),
                Regime::QueueBased => {
                    profile.by_queue(queue + 100.0 * queued, 100.0 * (load - 1.0))
                }
            };
            k * [1.0, rate + now][case % 2] * (rate + then) * p
        };
        assert_near(marks([0.0; 3]), k * w, 1e-3);
        let nudged = |at, by| marks([0, 1, 2].map(|which| if which == at { by } else { 0.0 }));
        let [a, b, c] = [0, 1, 2].map(|at| (nudged(at, 1e-3) - nudged(at, -1e-3)) / 2e-3);

        let margin = model.delay_margin(regime).unwrap().as_secs_f64();
        let turn = (b + c.sqrt()).recip();
        for (factor, unstable) in EITHER_SIDE {
            let derivative = |now: f64, x: &[f64], history: &History, derivative: &mut [f64]| {
                let then = history.at(now - factor * margin);
                derivative.copy_from_slice(&[-a * x[0] - b * then.get(0) - c * then.get(1), x[0]]);
            };
            let step = margin.min(turn / 16.0);
            assert_eq!(
                grows(vec![1.0, 0.0], 2.0 * margin, step, 1000.0 * turn, derivative),
                unstable,
                "{setting:?} {regime:?}"
            );
        }
    }
}
