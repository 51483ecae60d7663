//! Tests the DCTCP models against the paper's figures.

use quench_analysis::Step;
use quench_analysis::dctcp::{Dctcp, MixedRtts, Setting, Shares, WindowCut, WorstUndershoot};
use quench_analysis::numerics::solve::log_spaced;
use quench_units::{Packets, Time};

use crate::support::*;

fn at_10_gbps(count: u64, rtt: &str, k: u64, g: &str) -> Dctcp {
    let setting =
        Setting { port: port("10 Gb/s"), flows: flows(count, rtt), k: Packets(k), g: parse(g) };
    Dctcp::new(setting).unwrap()
}

/// Builds 1,000 flows with this window each, and with K at the fraction `k_part` of the packets in
/// flight.
fn with_window(window: f64, k_part: f64, g: &str) -> Dctcp {
    let k = (1000.0 * window * k_part).round();
    at_10_gbps(1000, &Time(((1000.0 * window - k) * 1200.0) as u64).to_string(), k as u64, g)
}

#[test]
fn the_cycles_of_figures_2_and_3() {
    for (count, g, expected, period_ms) in [
        (2, "1/16", [51.47, 67.22, 58.84], Some(2.143)),
        (10, "1/16", [44.18, 76.48, 60.35], Some(1.348)),
        (2, "0.4", [33.3, 67.5, 50.1], None),
    ] {
        let steady = at_10_gbps(count, "100 us", 65, g).steady(Step::Full);
        let (queue, cycle) = (steady.queue_packets, steady.cycle.unwrap());
        for (value, expected) in [queue.min, queue.max, queue.mean].into_iter().zip(expected) {
            assert_within_3_percent(value - 65.0, expected - 65.0);
        }
        period_ms
            .inspect(|expected| assert_near(cycle.period.as_secs_f64() * 1e3, *expected, 1e-3));
        assert!(cycle.stable);
        assert_eq!(steady.throughput, 1.0);
    }
}

#[test]
fn many_flows_sit_at_a_fixed_point_that_the_trajectory_reaches() {
    let model = at_10_gbps(100, "100 us", 65, "1/16");
    let steady = model.steady(Step::Full);
    assert_rounds_to(steady.queue_packets.mean, "116.7");
    assert_eq!(steady.cycle, None);
    let (_, last) = *model.trajectory().0.last().unwrap();
    last.into_iter()
        .zip([116.7, 2.0, 1.0])
        .for_each(|(value, expected)| assert_within_3_percent(value, expected));
}

#[test]
fn the_worst_undershoot_needs_a_k_of_a_sixth_of_the_bdp() {
    let undershoot = WorstUndershoot::new(parse("1/16")).unwrap();
    assert_near(undershoot.depth, 0.1425, 0.005);
    assert_rounds_to(undershoot.k_over_bdp(), "0.166");
    assert!((10.0..=12.0).contains(&undershoot.window_packets), "{undershoot:?}");
}

#[test]
fn the_minimum_k_is_the_first_with_full_throughput() {
    for count in [1, 2, 25, 40, 150] {
        let min = at_10_gbps(count, "480 us", 1, "0.05").min_k().0;
        let used = |k| at_10_gbps(count, "480 us", k, "0.05").steady(Step::Full).throughput;
        assert!(used(min) == 1.0 && used(min - 1) < 1.0, "{count} flows: {min}");
    }
    // 39 flows have windows of 12 when K is 0.166 of these 400 packets.
    assert_eq!(at_10_gbps(39, "480 us", 1, "1/16").min_k(), Packets(67));
    assert_eq!(at_10_gbps(200, "480 us", 1, "1/16").min_k(), Packets(0));
}

#[test]
fn a_k_near_0_costs_6_percent() {
    for (g, expected) in [("0.05", 0.9426), ("0.1", 0.9396)] {
        assert_within_3_percent(
            1.0 - with_window(14.0, 0.001, g).steady(Step::Full).throughput,
            1.0 - expected,
        );
    }
}

fn spectral_radius(window: f64, g: &str) -> f64 {
    let cycle = with_window(window, 0.6, g).steady(Step::Full).cycle.unwrap();
    assert!(cycle.stable, "{window} {g}: {cycle:?}");
    cycle.spectral_radius
}

#[test]
fn the_return_map_contracts_throughout_figure_6() {
    assert_rounds_to(spectral_radius(10.0, "1/16"), "0.397");
    assert_rounds_to(spectral_radius(100.0, "1/16"), "0.063");
    for window in log_spaced(2.01, 1000.0, 20) {
        for g in ["0.001", "0.01", "0.1", "0.4", "1"] {
            assert!(spectral_radius(window, g) < 1.0);
        }
    }
}

#[test]
fn halving_the_step_does_not_change_the_limit_cycle() {
    for (window, k_part, g) in
        [(2.5, 0.3, "1/16"), (14.0, 0.0, "0.1"), (74.0, 0.4, "1"), (3e3, 0.01, "1/256")]
    {
        let [full, half] =
            [Step::Full, Step::Half].map(|step| with_window(window, k_part, g).steady(step));
        assert_near(full.queue_packets.min, half.queue_packets.min, 1e-4);
        assert_near(full.queue_packets.max, half.queue_packets.max, 1e-4);
        assert_near(full.queue_packets.mean, half.queue_packets.mean, 1e-4);
        assert_near(full.throughput, half.throughput, 1e-5);
        assert_near(full.cycle.unwrap().period.0 as f64, half.cycle.unwrap().period.0 as f64, 1e-4);
    }
}

#[test]
fn the_convergence_of_figure_12() {
    for (g, alpha, milliseconds) in
        [("0.0707107", "0.1173", 66.5), ("5/200", "0.1262", 80.0), ("1/200", "0.1306", 210.0)]
    {
        // 200 packets are in flight, for 240 us. The figure's times are for a round trip of 242 us.
        let convergence = at_10_gbps(2, "198 us", 35, g).convergence().unwrap();
        assert_rounds_to(convergence.alpha, alpha);
        assert_within_3_percent(convergence.time.as_secs_f64() * 1e3 * 242.0 / 240.0, milliseconds);
        assert!(convergence.tcp_time < convergence.time);
    }
    let range = at_10_gbps(2, "198 us", 35, "1/16").gain_range();
    assert_near(range.min, 0.025, 1e-9);
    assert_rounds_to(range.max, "0.0707");
    assert_eq!(at_10_gbps(101, "198 us", 35, "1/16").convergence(), None);
}

#[test]
fn tcp_is_only_1_4_times_as_quick_for_large_windows() {
    for (share, expected) in [(10.0, "1.73"), (100.0, "1.544"), (1e3, "1.44"), (1e4, "1.40")] {
        let (rtt, g) = (Time((2400.0 * share) as u64), fraction((2.0f64 * share).sqrt().recip()));
        let convergence = at_10_gbps(2, &rtt.to_string(), 0, &g.to_string()).convergence().unwrap();
        assert_rounds_to(convergence.tcp_rate_per_rtt / convergence.rate_per_rtt, expected);
    }
}

fn figure_13(rtt: &str, cut: WindowCut, step: Step) -> Shares {
    let groups = [flows(2, "100 us"), flows(2, rtt)];
    MixedRtts::new(port("10 Gb/s"), &groups, Packets(35), parse("1/16")).unwrap().shares(cut, step)
}

/// By section 5, RTT-fair rates are proportional to 1 / RTT, and standard rates to up to its
/// square.
#[test]
fn shares_under_unequal_round_trips() {
    let ratio = |shares: &Shares| shares.per_flow[0] / shares.per_flow[1];
    for (rtt, microseconds) in [("400 us", 400.0), ("1 ms", 1000.0)] {
        let [standard, fair] =
            [WindowCut::AtOnce, WindowCut::Spread].map(|cut| figure_13(rtt, cut, Step::Full));
        let queueing = fair.queue_packets.mean * 1.2;
        let linear = (microseconds + queueing) / (100.0 + queueing);
        assert_near(ratio(&fair), linear, 0.15);
        assert!((1.1 * linear..1.1 * linear * linear).contains(&ratio(&standard)), "{standard:?}");
        assert!(standard.jain < fair.jain && standard.settled && fair.settled);
        assert_within_3_percent(
            ratio(&figure_13(rtt, WindowCut::AtOnce, Step::Half)),
            ratio(&standard),
        );
        assert_within_3_percent(
            ratio(&figure_13(rtt, WindowCut::Spread, Step::Half)),
            ratio(&fair),
        );
    }
    let equal = figure_13("100 us", WindowCut::Spread, Step::Full);
    equal.per_flow.iter().for_each(|share| assert_near(*share, 0.25, 1e-3));
    let alone = at_10_gbps(4, "100 us", 35, "1/16").steady(Step::Full);
    assert_near(equal.queue_packets.min, alone.queue_packets.min, 1e-3);
}

/// `docs/reference/figures.md` has these ratios for `examples/two-rtts-dctcp.yaml`, on the embedded switch.
#[test]
fn shares_agree_with_real_senders() {
    let groups = [flows(2, "1 ms"), flows(2, "4 ms")];
    let mix = MixedRtts::new(port("100 Mb/s"), &groups, Packets(20), parse("1/16")).unwrap();
    for (cut, measured) in [(WindowCut::AtOnce, 3.63), (WindowCut::Spread, 2.14)] {
        let shares = mix.shares(cut, Step::Full).per_flow;
        assert_within_3_percent(shares[0] / shares[1], measured);
    }
}
