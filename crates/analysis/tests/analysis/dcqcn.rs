//! Tests the fluid models under a ramp: DCQCN's, and DCTCP's.

use quench_analysis::dcqcn::{Dcqcn, Setting};
use quench_analysis::dctcp::ramp::DctcpRamp;
use quench_analysis::numerics::delay::History;
use quench_analysis::{Port, ramp};
use quench_congestion::reaction::{Algorithm, Constants, Link};
use quench_units::{Bytes, Packets, Time};

use crate::support::{assert_near, flows, grows, parse, port, study};

/// The paper's set-up: 40 Gb/s, packets of 1,000 B, and a ramp from 5 to 200 KB at 1%.
fn paper(flows: u64, increase: &str) -> Dcqcn {
    let port = Port { rate: parse("40 Gb/s"), packet_size: Bytes(1000) };
    let constants = Constants {
        interval: parse("50 us"),
        alpha_timer: parse("55 us"),
        timer: parse("55 us"),
        byte_cycle: parse("10 MB"),
        increase: parse(increase),
        ..Algorithm::Dcqcn.defaults(Link::new(port.rate, Time(0)))
    };
    let marking = ramp::marking(Packets(5), Packets(200), parse("1%"));
    Dcqcn::new(Setting { port, flows, marking, constants }).unwrap()
}

#[test]
fn rare_marks_follow_the_papers_cube_root() {
    // p^3 = Rai N^2 / (tau' C^2) (1 / B + N / (T C))^2, which holds while few cycles have a mark. With
    // Rai = 0.005 packets a second, that is 3.636e-10 times 1.330e-3.
    let point = paper(10, "40 b/s").fixed_point();
    assert_near(point.marking_probability, 7.85e-5, 0.01);
    assert_near(point.queue_packets, 5.0 + 195.0 * 7.85e-3, 0.01);
    // Alpha is the chance of a mark among the 27.5 packets of 55 us.
    assert_near(point.alpha, 27.5 * 7.85e-5, 0.01);
}

#[test]
fn flows_that_need_more_than_pmax_have_no_margin() {
    let crowded = paper(64, "40 Mb/s");
    assert!(crowded.fixed_point().above_ramp && crowded.delay_margin().is_none());
}

#[test]
fn the_nonlinear_model_turns_unstable_at_the_margin() {
    for count in [2, 10] {
        let model = paper(count, "40 Mb/s");
        let (point, margin) = (model.fixed_point(), model.delay_margin().unwrap().as_secs_f64());
        let [rate, target] = [point.rate, point.target_rate].map(|it| it.0 as f64 / 8000.0);
        for (factor, is_unstable) in [(0.95, false), (1.05, true)] {
            let delay = factor * margin;
            let start = vec![1.0001 * point.marking_probability, point.alpha, target - rate, rate];
            let derivative = |now: f64, state: &[f64], history: &History, out: &mut [f64]| {
                let then = std::array::from_fn(|at| history.at(now - delay).get(at));
                out.copy_from_slice(&model.derivative(
                    0.01 / 195.0,
                    state.try_into().unwrap(),
                    then,
                ));
            };
            assert_eq!(
                grows(start, delay, delay / 40.0, 400.0 * delay, derivative),
                is_unstable,
                "{count} {factor}"
            );
        }
    }
}

#[test]
fn a_nic_with_the_papers_values_has_the_papers_fixed_point() {
    let flags = "--rate 40Gb/s --flows 4 --interval 50us --g 1/256 --alpha-timer 55us --timer 55us \
                 --byte-cycle 2MB --threshold 5 --ai-rate 40Mb/s";
    let [paper, nic] = ["dcqcn", "dcqcn-nic"].map(|name| study(&format!("{name} {flags}")).json());
    assert_eq!(
        (&paper["fixed_point"], &paper["delay_margin_s"]),
        (&nic["fixed_point"], &nic["delay_margin_s"])
    );
}

#[test]
fn dctcp_stands_on_the_ramp_where_its_cuts_undo_its_growth() {
    let model = |pmax| {
        let marking = ramp::marking(Packets(0), Packets(200), parse(pmax));
        DctcpRamp::new(port("12 Gb/s"), flows(10, "100 us"), marking, parse("1/16")).unwrap()
    };
    // W p (1 - (1 - p)^W) = 2, with W = (100 + q) / 10 and p = q / 400. At q = 55.95, W p is 2.181 and
    // the chance of a mark 0.905, which gives 1.97. At q = 56.45 they are 2.208 and 0.9075, which gives 2.004.
    assert_near(model("50%").fixed_point().unwrap().queue_packets, 56.4, 0.002);
    // At the top of this ramp, W p is 0.3.
    assert_eq!(model("1%").fixed_point(), None);
    let step = ramp::marking(Packets(200), Packets(200), parse("50%"));
    let model = DctcpRamp::new(port("12 Gb/s"), flows(10, "100 us"), step, parse("1/16"));
    assert_eq!(model.unwrap().fixed_point(), None);
}
