//! Tests the throughput bounds against the paper's examples, and against trajectories.

use std::f64::consts::PI;

use quench_analysis::bounds::{Bounds, Marker, Setting, Source};
use quench_analysis::numerics::delay::History;
use quench_analysis::{Flows, Port, Step};
use quench_units::{Bytes, Rate, Time};

use crate::support::*;

/// The paper counts bytes and abstract units of time, which become packets and seconds here.
const PACKET: Bytes = Bytes(1000);
const BITS: f64 = 8000.0;

fn setting(total: f64, flows: &[Flows], increase: Option<f64>, beta: &str) -> Setting {
    let fair =
        |increase: f64| Source::ProportionallyFair { increase: Rate((increase * BITS) as u64) };
    Setting {
        port: Port { rate: Rate((total * BITS).round() as u64), packet_size: PACKET },
        flows: flows.into(),
        source: increase.map_or(Source::TcpLike, fair),
        beta: parse(beta),
        marker: Marker::Threshold,
    }
}

fn table_1(total: f64, increase: Option<f64>) -> Setting {
    setting(total, &["2 s", "4 s", "6 s", "8 s", "10 s"].map(|rtt| flows(5, rtt)), increase, "2/3")
}

fn upper(setting: &Setting) -> f64 {
    Bounds::new(setting).unwrap().upper_bound().0 as f64 / BITS
}

/// Returns the minimum and the maximum total rate from the fraction `part` of the run onward.
fn span(setting: &Setting, part: f64, step: Step) -> (f64, f64) {
    let summary = Bounds::new(setting).unwrap().trajectory(step).summary_after(part, 0);
    (summary.min / BITS, summary.max / BITS)
}

#[test]
fn figure_2_is_unstable_but_stays_close() {
    // The threshold is 2998.5.
    let setting = setting(2998.5 + 1.0 / 0.67, &[flows(1, "4 s")], Some(1.0), "0.67");
    let model = Bounds::new(&setting).unwrap();
    assert_rounds_to(upper(&setting), "3004.0");
    assert_rounds_to(model.lower_bound().0 as f64 / BITS, "2989.26");
    assert_near(model.overprovisioning(), 4.0 / 3000.0, 1e-4);
    assert!(model.gain_margin() < 1.0);
    for step in [Step::Full, Step::Half] {
        let (low, high) = span(&setting, 0.5, step);
        assert_within_3_percent(3000.0 - low, 6.4);
        assert_within_3_percent(high - 3000.0, 3.2);
    }
}

#[test]
fn the_paper_prints_system_1_for_twice_its_stated_increase() {
    let stated = table_1(75_000.0, None);
    // Packets of twice the size double the increase and halve beta.
    let mut doubled = Setting { beta: parse("4/3"), ..stated.clone() };
    doubled.port.packet_size = Bytes(2000);
    for (setting, bound, peak) in [(&stated, "75018.3", 4.7), (&doubled, "75036.6", 9.4)] {
        assert_rounds_to(upper(setting), bound);
        for step in [Step::Full, Step::Half] {
            assert_within_3_percent(span(setting, 0.0, step).1 - 75_000.0, peak);
        }
    }
    assert_within_3_percent(span(&stated, 0.0, Step::Full).0, 65_000.0);
    assert_near(Bounds::new(&stated).unwrap().marking_probability(), 1e-8, 0.2);
}

#[test]
fn the_upper_bound_of_system_2() {
    assert_rounds_to(
        upper(&Setting { marker: Marker::Power(parse("5")), ..table_1(75_215.0, None) }),
        "78962.9",
    );
}

#[test]
fn the_upper_bound_and_the_peak_of_system_3() {
    for (increase, total, bound, peak) in
        [(1.0, 75_000.0, "75250.0", 75_116.0), (2.0, 75_037.5, "75537.5", 75_269.0)]
    {
        let setting = table_1(total, Some(increase));
        assert_rounds_to(upper(&setting), bound);
        assert_within_3_percent(span(&setting, 0.0, Step::Full).1 - total, peak - total);
    }
}

#[test]
fn tcp_like_flows_of_one_delay_meet_the_closed_form() {
    // c = 50 and d = 1/2, so the threshold is 50 - 1.5 / 50 and M (M - 1 - 49.97) = 1.5.
    let bound = (50.97 + (50.97f64.powi(2) + 6.0).sqrt()) / 2.0;
    assert_near(upper(&setting(50.0, &[flows(1, "1 s")], None, "2/3")), bound, 1e-5);
}

#[test]
fn one_delay_is_unstable_beyond_the_papers_limit() {
    // With this marker p + c p' is 1, so beta's limit is pi / 4d.
    for (factor, unstable) in [(0.999, false), (1.001, true)] {
        let setting = setting(
            3000.0,
            &[flows(1, "4 s")],
            Some(1.0),
            &fraction(factor * PI / 8.0).to_string(),
        );
        assert_eq!(Bounds::new(&setting).unwrap().gain_margin() < 1.0, unstable);
    }
}

fn random_setting(random: &mut Random, groups: usize, tcp: bool) -> Setting {
    let mut group = || Flows {
        count: random.log_uniform(1.0, 9.0) as u64,
        rtt: Time(random.log_uniform(1e9, 6e9) as u64),
    };
    let all: Vec<_> = (0..groups).map(|_| group()).collect();
    let total =
        random.log_uniform(8.0, 200.0) * all.iter().map(|flows| flows.count as f64).sum::<f64>();
    let increase = (!tcp).then(|| (random.log_uniform(0.1, 1.0) * 100.0).round() / 100.0);
    setting(total, &all, increase, &fraction(random.log_uniform(0.2, 1.0)).to_string())
}

#[test]
fn every_trajectory_ends_between_its_bounds() {
    let mut random = Random::new(3);
    for case in 0..24 {
        let mut setting = random_setting(&mut random, 1 + case % 3, case % 2 == 0);
        if case >= 12 {
            setting.marker = Marker::Power(fraction(random.log_uniform(2.0, 30.0)));
        }
        let (low, high) = span(&setting, 0.5, Step::Full);
        let lower = Bounds::new(&setting).unwrap().lower_bound().0 as f64 / BITS;
        assert!(lower <= low && high <= upper(&setting), "{setting:?}: {lower} {low} {high}");
    }
}

#[test]
fn the_gain_margin_is_where_the_linear_loop_turns_unstable() {
    let mut random = Random::new(4);
    for case in 0..18 {
        let tcp = case % 2 == 0;
        let setting = random_setting(&mut random, 1 + case % 3, tcp);
        let model = Bounds::new(&setting).unwrap();
        let (p, beta) = (model.marking_probability(), setting.beta.as_f64());
        let all = Vec::from_iter(
            setting.flows.iter().map(|flows| (flows.count as f64, flows.rtt.as_secs_f64())),
        );
        let total = setting.port.rate.0 as f64 / BITS;
        let share = total / all.iter().map(|(count, _)| count).sum::<f64>();
        for (factor, unstable) in EITHER_SIDE {
            let by_total = factor * model.gain_margin() * (1.0 - p) / total;
            let derivative = |now: f64, x: &[f64], history: &History, derivative: &mut [f64]| {
                for (i, (_, rtt)) in all.iter().enumerate() {
                    let sent = |(j, (n, other)): (usize, &(f64, f64))| {
                        n * history.at(now - (rtt + other) / 2.0).get(j)
                    };
                    let marking = by_total * all.iter().enumerate().map(sent).sum::<f64>();
                    let (own, rate) =
                        (history.at(now - rtt).get(i), 1.0 / (rtt * (beta * p).sqrt()));
                    derivative[i] = match tcp {
                        true => -beta * rate * (p * (x[i] + own) + rate * marking),
                        false => -beta * (p * own + share * marking),
                    };
                }
            };
            assert_eq!(
                grows(vec![1.0; all.len()], 6.0, 0.2, 3000.0, derivative),
                unstable,
                "{setting:?}"
            );
        }
    }
}
