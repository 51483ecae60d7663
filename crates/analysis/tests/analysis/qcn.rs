//! Tests the QCN model against the paper's baseline, and against a hand-linearized loop.

use quench_analysis::Step;
use quench_analysis::numerics::delay::History;
use quench_analysis::qcn::{Gain, Qcn, Recovery, Setting};
use quench_units::{Bytes, Packets, Rate, Time};

use crate::support::*;

fn baseline(recovery: Recovery) -> Setting {
    Setting {
        recovery,
        port: port("10 Gb/s"),
        flows: 10,
        qeq: Packets(22),
        w: parse("2"),
        sampling: parse("1%"),
        gd: Gain::PerPacket(parse("1/128")),
        increase: parse("5 Mb/s"),
        byte_cycle: Bytes(150_000),
        threshold: 5,
    }
}

fn both() -> [Qcn; 2] {
    [Recovery::Averaging, Recovery::Additive].map(|recovery| Qcn::new(baseline(recovery)).unwrap())
}

#[test]
fn the_baseline_has_these_fixed_points() {
    let [qcn, aimd] = both().map(|model| model.fixed_point());
    assert_rounds_to(qcn.rate.0 as f64 / 12e3, "83333.33");
    assert_rounds_to(qcn.target_rate.unwrap().0 as f64 / 12e3, "83334.91");
    assert_rounds_to(qcn.queue_packets, "22.0007");
    assert_rounds_to(aimd.queue_packets, "22.3695");
    assert_eq!((qcn.queue_delay, aimd.target_rate), (Time(26_401), None));
}

#[test]
fn the_baseline_has_these_margins() {
    let [qcn, aimd] = both().map(|model| model.margins());
    for (margin, printed) in [
        (qcn.sufficient, "249.1"),
        (qcn.exact, "250.9"),
        (aimd.sufficient, "216.3"),
        (aimd.exact, "216.3"),
    ] {
        assert_rounds_to(margin.as_secs_f64() * 1e6, printed);
    }
    let [gains, flows] = both()[0].averaging_conditions();
    assert_rounds_to(gains, "0.0033");
    assert_near(flows, 0.005, 1e-12);
}

#[test]
fn a_gain_per_step_is_spread_over_the_packets_of_63_steps() {
    let setting = Setting { gd: Gain::PerStep(parse("1/128")), ..baseline(Recovery::Averaging) };
    assert_near(Qcn::new(setting).unwrap().gd_per_packet(), 63.0 / 110.0 / 128.0, 1e-12);
}

#[test]
fn a_fixed_point_beyond_six_bits_is_saturated() {
    // Q - Qeq is 0.03695 packets for each flow, and 63 steps are 110 packets.
    let gd = Gain::PerPacket(parse("1/1280"));
    let point = |flows| {
        Qcn::new(Setting { flows, gd, ..baseline(Recovery::Additive) }).unwrap().fixed_point()
    };
    assert!(!point(290).saturated && point(300).saturated);
}

#[test]
fn the_nonlinear_model_at_the_delays_of_figure_9() {
    let late = |delay, step| {
        both().map(|model| model.trajectory(Time::from_micros(delay), step).summary_after(0.75, 0))
    };
    for step in [Step::Full, Step::Half] {
        let [qcn, aimd] = late(200, step);
        assert_rounds_to(qcn.min, "20.7");
        assert_rounds_to(qcn.max, "23.3");
        // Euler's method gives the values above at a step of 2 us, and tends to the ones below as
        // its step shrinks.
        assert_within_3_percent(22.0 - qcn.min, 22.0 - 20.81);
        assert_within_3_percent(qcn.max - 22.0, 23.25 - 22.0);
        assert_rounds_to(aimd.min, "22.3695");
        assert_rounds_to(aimd.max, "22.3695");
        assert_eq!(late(350, step).map(|queue| queue.min), [0.0; 2]);
    }
}

/// Integrates the fluid model (4-8, 20), linearized by hand at its fixed point, and returns whether
/// it diverges.
fn linear_loop_grows(setting: Setting, gd: f64, delay: f64, period: f64) -> bool {
    let (capacity, n) = (setting.port.rate.0 as f64 / 12e3, setting.flows as f64);
    let (p, w, increase) =
        (setting.sampling.as_f64(), setting.w.as_f64(), setting.increase.0 as f64 / 12e3);
    let (rate, eta) = (capacity / n, p / ((1.0 - p).powi(-100) - 1.0));
    let gap = (1.0 - p).powi(500) * eta * increase / p;
    let derivative = |now: f64, x: &[f64], history: &History, derivative: &mut [f64]| {
        let then = history.at(now - delay);
        let cut = gd * p * rate * rate * (then.get(1) + w * n * then.get(0) / (capacity * p));
        derivative[0] = -cut
            + match setting.recovery {
                Recovery::Averaging => eta * rate * (x[2] - x[0]) / 2.0 - eta * gap / 2.0 * x[0],
                Recovery::Additive => -eta * increase * x[0],
            };
        derivative[1] = n * x[0];
        derivative[2] = -p * rate * (x[2] - x[0]);
    };
    let step = (period / 100.0).min(delay).min(0.5 / (rate * (p + eta)));
    grows(vec![1.0, 0.0, 0.0], delay, step, 60.0 * period, derivative)
}

#[test]
fn the_exact_margin_is_where_the_linear_loop_turns_unstable() {
    let mut random = Random::new(1);
    for recovery in [Recovery::Averaging, Recovery::Additive].repeat(25) {
        let (rate, gd) = (random.log_uniform(1e7, 8e11), random.log_uniform(1e-3, 0.05));
        let mut setting = Setting {
            flows: random.log_uniform(1.0, 1e4) as u64,
            w: fraction(random.log_uniform(0.5, 8.0)),
            sampling: fraction(random.log_uniform(0.002, 0.05)),
            gd: Gain::PerPacket(fraction(gd)),
            increase: Rate((rate * random.log_uniform(1e-5, 1e-3)) as u64),
            ..baseline(recovery)
        };
        setting.port.rate = Rate(rate as u64);
        let margins = Qcn::new(setting).unwrap().margins();
        assert!(margins.sufficient.0 <= margins.exact.0 + 1, "{setting:?}");
        for (factor, unstable) in EITHER_SIDE {
            let (delay, period) =
                (factor * margins.exact.as_secs_f64(), margins.period.as_secs_f64());
            assert_eq!(linear_loop_grows(setting, gd, delay, period), unstable, "{setting:?}");
        }
    }
}
