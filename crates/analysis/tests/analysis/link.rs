//! Tests the three link models against the paper's examples.

use quench_analysis::link::{Link, Model, Setting};
use quench_analysis::{Flows, Port, Step};
use quench_units::{Bytes, Packets};

use crate::support::*;

fn link(rate: &str, cross_traffic: &str, all: &[Flows], window: u64, forward_delay: &str) -> Link {
    let setting = Setting {
        port: Port { rate: parse(rate), packet_size: Bytes(1040) },
        flows: all.iter().map(|flows| (*flows, Packets(window))).collect(),
        cross_traffic: parse(cross_traffic),
        window_step: parse("10%"),
        forward_delay: parse(forward_delay),
    };
    Link::new(&setting).unwrap()
}

fn examples() -> [Link; 3] {
    [
        link("100 Mb/s", "0 b/s", &[flows(20, "200 ms")], 125, "100 ms"),
        link("500 Mb/s", "400 Mb/s", &[flows(20, "200 ms")], 125, "100 ms"),
        link("100 Mb/s", "0 b/s", &[flows(1, "50 ms"), flows(19, "250 ms")], 135, "25 ms"),
    ]
}

#[test]
fn every_model_goes_between_the_queues_of_examples_1_to_3() {
    for (link, printed) in
        examples().iter().zip([["96.2", "108.7"], ["480.8", "543.3"], ["135.7", "171.1"]])
    {
        link.queue_packets()
            .into_iter()
            .zip(printed)
            .for_each(|(queue, printed)| assert_rounds_to(queue, printed));
        for model in Model::ALL {
            let [full, half] = [Step::Full, Step::Half].map(|step| link.response(model, step));
            assert_rounds_to(full.trace.0[0].1[0], printed[0]);
            assert_rounds_to(full.trace.0.last().unwrap().1[0], printed[1]);
            assert_near(full.settling_time.as_secs_f64(), half.settling_time.as_secs_f64(), 1e-6);
        }
    }
}

#[test]
fn the_joint_model_is_static_without_cross_traffic_and_slow_with_it() {
    let settling = |link: &Link| {
        Model::ALL.map(|model| link.response(model, Step::Full).settling_time.as_secs_f64() - 0.1)
    };
    let [alone, crossed, _] = examples();
    // The time constant is the round trip of 209 ms, times the link's rate over what is left of it.
    let [integrator, fixed, joint] = settling(&alone);
    assert_within_3_percent(integrator, 0.209 * 10f64.ln());
    assert_eq!([fixed, joint], [0.0; 2]);
    // The 12.5 packets are a fifth of the change.
    let [integrator, _, joint] = settling(&crossed);
    assert_within_3_percent(integrator, 5.0 * 0.209 * 10f64.ln());
    assert_within_3_percent(joint, 5.0 * 0.209 * 8f64.ln());
    assert_rounds_to(crossed.response(Model::Joint, Step::Full).first_packets, "493.3");
}
