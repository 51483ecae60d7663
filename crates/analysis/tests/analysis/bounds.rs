use std::f64::consts::PI;

use quench_analysis::bounds::{Bounds, Marker, Setting, Source};
use quench_analysis::numerics::delay::Past;
use quench_analysis::{Flows, Port, Step};
use quench_units::{Bytes, Rate, Time};

use crate::support::*;

/// The paper counts in bytes and units of time, which are packets and seconds here.
const PACKET: Bytes = Bytes(1000);
const BITS: f64 = 8000.0;

fn setting(total: f64, flows: &[Flows], increase: Option<f64>, beta: &str) -> Setting {
    let fair =
        |increase: f64| Source::ProportionallyFair { increase: Rate((increase * BITS) as u64) };
    Setting {
        port: Port { rate: Rate((total * BITS).round() as u64), packet_size: PACKET },
        flows: flows.into(),
        source: increase.map_or(Source::TcpLike, fair),
        beta: unit(beta),
        marker: Marker::Threshold,
    }
}

fn table_1(total: f64, increase: Option<f64>) -> Setting {
    setting(total, &["2 s", "4 s", "6 s", "8 s", "10 s"].map(|rtt| flows(5, rtt)), increase, "2/3")
}

fn upper(setting: &Setting) -> f64 {
    Bounds::new(setting).unwrap().upper_bound().0 as f64 / BITS
}

/// The least and the greatest total rate from this part of the run on.
fn span(setting: &Setting, part: f64, step: Step) -> (f64, f64) {
    let extent = Bounds::new(setting).unwrap().trajectory(step).extent_after(part, 0);
    (extent.min / BITS, extent.max / BITS)
}

#[test]
fn figure_2_is_unstable_but_stays_close() {
    // The threshold is 2998.5.
    let setting = setting(2998.5 + 1.0 / 0.67, &[flows(1, "4 s")], Some(1.0), "0.67");
    let model = Bounds::new(&setting).unwrap();
    prints(upper(&setting), "3004.0");
    prints(model.lower_bound().0 as f64 / BITS, "2989.26");
    near(model.overprovisioning(), 4.0 / 3000.0, 1e-4);
    assert!(model.gain_margin() < 1.0);
    for step in [Step::Full, Step::Half] {
        let (low, high) = span(&setting, 0.5, step);
        follows(3000.0 - low, 6.4);
        follows(high - 3000.0, 3.2);
    }
}

#[test]
fn sys_1_is_printed_for_twice_its_stated_increase() {
    let stated = table_1(75_000.0, None);
    // Packets of twice the size double the increase and halve beta.
    let mut doubled = Setting { beta: unit("4/3"), ..stated.clone() };
    doubled.port.packet_size = Bytes(2000);
    for (setting, bound, peak) in [(&stated, "75018.3", 4.7), (&doubled, "75036.6", 9.4)] {
        prints(upper(setting), bound);
        for step in [Step::Full, Step::Half] {
            follows(span(setting, 0.0, step).1 - 75_000.0, peak);
        }
    }
    follows(span(&stated, 0.0, Step::Full).0, 65_000.0);
    near(Bounds::new(&stated).unwrap().marking_probability(), 1e-8, 0.2);
}

#[test]
fn sys_2() {
    prints(
        upper(&Setting { marker: Marker::Power(unit("5")), ..table_1(75_215.0, None) }),
        "78962.9",
    );
}

#[test]
fn sys_3() {
    for (increase, total, bound, peak) in
        [(1.0, 75_000.0, "75250.0", 75_116.0), (2.0, 75_037.5, "75537.5", 75_269.0)]
    {
        let setting = table_1(total, Some(increase));
        prints(upper(&setting), bound);
        follows(span(&setting, 0.0, Step::Full).1 - total, peak - total);
    }
}

#[test]
fn tcp_like_flows_of_one_delay_meet_the_closed_form() {
    // c = 50 and d = 1/2, so the threshold is 50 - 1.5 / 50 and M (M - 1 - 49.97) = 1.5.
    let bound = (50.97 + (50.97f64.powi(2) + 6.0).sqrt()) / 2.0;
    near(upper(&setting(50.0, &[flows(1, "1 s")], None, "2/3")), bound, 1e-5);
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
        count: random.between(1.0, 9.0) as u64,
        rtt: Time(random.between(1e9, 6e9) as u64),
    };
    let all: Vec<_> = (0..groups).map(|_| group()).collect();
    let total =
        random.between(8.0, 200.0) * all.iter().map(|flows| flows.count as f64).sum::<f64>();
    let increase = (!tcp).then(|| (random.between(0.1, 1.0) * 100.0).round() / 100.0);
    setting(total, &all, increase, &fraction(random.between(0.2, 1.0)).to_string())
}

#[test]
fn every_trajectory_ends_between_its_bounds() {
    let mut random = Random::new(3);
    for case in 0..24 {
        let mut setting = random_setting(&mut random, 1 + case % 3, case % 2 == 0);
        if case >= 12 {
            setting.marker = Marker::Power(fraction(random.between(2.0, 30.0)));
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
            let slope = |now: f64, x: &[f64], past: &Past, slope: &mut [f64]| {
                for (i, (_, rtt)) in all.iter().enumerate() {
                    let sent = |(j, (n, other)): (usize, &(f64, f64))| {
                        n * past.at(now - (rtt + other) / 2.0).get(j)
                    };
                    let marking = by_total * all.iter().enumerate().map(sent).sum::<f64>();
                    let (own, rate) = (past.at(now - rtt).get(i), 1.0 / (rtt * (beta * p).sqrt()));
                    slope[i] = match tcp {
                        true => -beta * rate * (p * (x[i] + own) + rate * marking),
                        false => -beta * (p * own + share * marking),
                    };
                }
            };
            assert_eq!(
                grows(vec![1.0; all.len()], 6.0, 0.2, 3000.0, slope),
                unstable,
                "{setting:?}"
            );
        }
    }
}
