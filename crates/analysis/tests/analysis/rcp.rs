//! Tests RCP's delay margins with and without averaging.

use quench_analysis::Step;
use quench_analysis::averaging::Controller;
use quench_analysis::rcp::{Rcp, Setting};

use crate::support::*;

fn rcp(alpha: &str, beta: &str, assumed_rtt: &str) -> Rcp {
    let setting = Setting {
        alpha: parse(alpha),
        beta: parse(beta),
        period: parse("50 ms"),
        assumed_rtt: parse(assumed_rtt),
    };
    Rcp::new(setting).unwrap()
}

#[test]
fn each_averaging_step_doubles_the_margin() {
    let model = rcp("0.1", "1", "20 ms");
    for (controller, expected) in Controller::ALL.into_iter().zip([84.0, 194.0, 411.0, 193.0]) {
        let [full, half] =
            [Step::Full, Step::Half].map(|step| model.delay_margin(controller, step).unwrap());
        assert_within_3_percent(full.as_secs_f64() * 1e3, expected);
        assert_near(half.as_secs_f64(), full.as_secs_f64(), 2e-3);
    }
}

#[test]
fn the_papers_gains_are_stable_only_because_a_queue_is_never_negative() {
    for controller in Controller::ALL {
        assert!(rcp("0.1", "1", "20 ms").needs_floor(controller));
        assert!(!rcp("0.4", "0.2", "500 ms").needs_floor(controller));
    }
}

#[test]
fn a_rate_gain_over_2_is_unstable_with_no_delay() {
    assert_eq!(rcp("1", "1", "20 ms").delay_margin(Controller::Standard, Step::Full), None);
}

/// Reproduces figure 13, at delays on either side of both this model's margin and that of the
/// paper's packet simulations.
#[test]
fn the_rate_settles_inside_the_margin_and_runs_away_outside_it() {
    let last =
        |rtt| rcp("0.1", "1", "20 ms").trajectory(Controller::Ap, parse(rtt)).summary_after(0.9, 0);
    assert_near(last("110 ms").min, 1.0, 1e-5);
    assert!(last("480 ms").max - last("480 ms").min > 0.05);
}
