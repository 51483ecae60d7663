//! Tests the transient model by hand. `crates/verify` compares it with the simulator.

use quench_analysis::criteria::{Fault, Figures, settling_time};
use quench_analysis::transient::{Setting, Signal};
use quench_congestion::qcn::PointId;
use quench_congestion::reaction::Constants;
use quench_mechanisms::MeasuredAt;
use quench_mechanisms::qcn::{CongestionPoint, Feedback};
use quench_units::{Packets, Time};

use crate::support::{Random, assert_near, flows, parse, port};

/// The port sends a million packets in a second.
fn qcn(count: u64, sampling: &str, constants: Constants) -> Setting {
    let point = CongestionPoint {
        id: PointId(0),
        qeq: Packets(22),
        w: parse("2"),
        sampling: parse(sampling),
        adaptive: false,
        at: MeasuredAt::Dequeue,
        feedback: Feedback::Standard,
    };
    Setting {
        port: port("12 Gb/s"),
        buffer: Packets(1000),
        is_lossless: false,
        flows: flows(count, "10 us"),
        reaction_delay: Time(0),
        settling_time: parse("50 ms"),
        signal: Signal::Qcn(point),
        constants,
    }
}

#[test]
fn flows_that_never_slow_down_lose_all_that_does_not_fit() {
    let setting = qcn(4, "1%", Constants { min_factor: parse("1"), ..Constants::standard() });
    let start = setting.run(1).unwrap();
    // Three million packets too many arrive in a second, and the buffer takes the first thousand.
    assert_eq!(
        (start.drain_time, start.early_drops, start.settled.drops),
        (None, 299_000, 150_000)
    );
    assert_near(start.settled.jain, 1.0, 1e-9);
    assert_eq!(Setting { is_lossless: true, ..setting }.run(1).unwrap().settled.drops, 0);
}

#[test]
fn without_recovery_an_overload_drains_exponentially() {
    let (gd, byte_cycle, timer) = (parse("1/12600"), parse("1000 GB"), parse("1000 s"));
    let start = qcn(10, "50%", Constants { gd, byte_cycle, timer, ..Constants::standard() })
        .run(1)
        .unwrap();
    // Each flow gets 50,000 cuts of 0.5% in a second, so its rate falls as exp(-250 t), and is at a
    // tenth after 9.2 ms. The drops are 10^6 (9 / 250 - 0.0092), less the buffer.
    assert_near(start.early_drops as f64, 25_800.0, 0.03);
    assert!((parse("9.2 ms")..parse::<Time>("14 ms")).contains(&start.drain_time.unwrap()));
}

#[test]
fn any_start_ends_with_figures_that_are_possible() {
    let mut random = Random::new(71);
    for seed in 0..25 {
        let (count, sampling) =
            (random.integer(1, 300), format!("1/{}", random.integer(20, 10_000)));
        let gd = parse(&format!("1/{}", random.integer(2, 10_000)));
        let setting = qcn(count, &sampling, Constants { gd, ..Constants::standard() });
        let start = setting.run(seed).unwrap();
        let Figures { utilization, drops, jain, mean_queue_packets } = start.settled;
        assert!(utilization > 0.0 && drops <= 50_000 * (count - 1), "{setting:?}: {start:?}");
        assert!((1.0 / count as f64..1.0 + 1e-9).contains(&jain) && mean_queue_packets < 1020.0);
        assert_eq!(setting.run(seed).unwrap(), start);
    }
}

#[test]
fn each_criterion_has_its_bound() {
    assert_eq!(
        [("100 Gb/s", "8 us"), ("10 Gb/s", "8 us"), ("10 Gb/s", "200 us"), ("100 Mb/s", "2 ms")]
            .map(|(rate, rtt)| settling_time(parse(rate), parse(rtt))),
        ["50 ms", "50 ms", "200 ms", "5 s"].map(parse)
    );
    let (good, qeq) =
        (Figures { utilization: 0.95, drops: 0, jain: 0.9, mean_queue_packets: 44.0 }, Packets(22));
    assert_eq!(good.fault(Some(qeq)), None);
    for (bad, fault) in [
        (Figures { drops: 1, ..good }, Fault::Drops(1)),
        (Figures { utilization: 0.94, ..good }, Fault::Utilization(0.94)),
        (Figures { jain: 0.89, ..good }, Fault::Unfair(0.89)),
        (Figures { mean_queue_packets: 10.0, ..good }, Fault::Queue { mean: 10.0, qeq }),
    ] {
        assert!(bad.fault(Some(qeq)) == Some(fault) && bad.shortfall(Some(qeq)) > 1.0);
    }
    assert_eq!(Figures { mean_queue_packets: 500.0, ..good }.fault(None), None);
}
