//! Tests the delay margins of the averaging controllers against their step responses.

use quench_analysis::Step;
use quench_analysis::averaging::{Averaging, Controller, Setting};
use quench_units::Time;

use crate::support::*;

fn plant(numerator: &[f64], denominator: &[f64], gain: f64) -> Averaging {
    let (numerator, denominator) = (numerator.into(), denominator.into());
    Averaging::new(&Setting { numerator, denominator, gain: fraction(gain), period: parse("1 s") })
        .unwrap()
}

fn example() -> Averaging {
    plant(&[1.0, 1.0], &[1.0, 1.6, 0.8, 0.6], 0.125)
}

#[test]
fn the_margins_of_the_papers_plant() {
    for (controller, printed) in
        Controller::ALL.into_iter().zip(["6.17", "14.78", "30.84", "14.76"])
    {
        assert_rounds_to(example().delay_margin(controller).unwrap().as_secs_f64(), printed);
    }
}

#[test]
fn ap_and_pd_respond_alike_at_either_step() {
    let response =
        |controller, step| example().step_response(controller, parse("8 s"), parse("600 s"), step);
    let peak = |controller, step| response(controller, step).summary_after(0.0, 0).max - 1.0;
    assert_within_3_percent(peak(Controller::Ap, Step::Full), peak(Controller::Pd, Step::Full));
    assert_near(peak(Controller::Ap, Step::Full), peak(Controller::Ap, Step::Half), 1e-3);
    assert_near(response(Controller::Ap, Step::Full).summary_after(0.9, 0).mean, 1.0, 1e-3);
    assert!(peak(Controller::Standard, Step::Full) > 10.0);
}

#[test]
fn a_loop_that_is_unstable_with_no_delay_has_no_margin() {
    // A quick plant is a gain of 1, so the error is multiplied by 1 - K each period.
    let margin = |gain| plant(&[50.0], &[1.0, 50.0], gain).delay_margin(Controller::Standard);
    assert!(margin(1.9).is_some() && margin(2.1).is_none());
    assert_eq!(plant(&[1.0], &[1.0, -1.0], 0.1).delay_margin(Controller::Ap), None);
}

fn response_grows(model: &Averaging, controller: Controller, delay: f64, duration: f64) -> bool {
    let [delay, duration] = [delay, duration].map(|seconds| Time((seconds * 1e9) as u64));
    let trace = model.step_response(controller, delay, duration, Step::Full);
    let (end, late) = (trace.duration(), trace.summary_after(0.75, 0));
    let early = trace.until(end / 2.0).summary_after(0.5, 0);
    late.max - late.min > (early.max - early.min).max(1e-9)
}

/// Draws a plant with a real pole, a zero and a pair of poles, and with a DC gain of 1.
fn random_plant(random: &mut Random, fastest: f64, min_damping: f64, max_gain: f64) -> Averaging {
    let (pole, natural) = (random.log_uniform(0.1, fastest), random.log_uniform(0.3, fastest));
    let (damping, square) =
        (2.0 * natural * random.log_uniform(min_damping, 1.5), natural * natural);
    let denominator = [1.0, pole + damping, pole * damping + square, pole * square];
    let numerator = [pole * square * random.log_uniform(0.1, 3.0), pole * square];
    plant(&numerator, &denominator, random.log_uniform(0.03, max_gain))
}

#[test]
fn the_margin_is_where_the_step_response_starts_to_grow() {
    let mut random = Random::new(2);
    for controller in Controller::ALL.repeat(4) {
        let model = random_plant(&mut random, 1.5, 0.3, 0.2);
        let margin = model.delay_margin(controller).unwrap().as_secs_f64();
        for (factor, unstable) in EITHER_SIDE {
            let grows = response_grows(&model, controller, factor * margin, 100.0 * (margin + 3.0));
            assert_eq!(grows, unstable, "{model:?} {controller:?}");
        }
    }
}

/// Such a loop can be unstable for only a small part of each period of delay.
#[test]
#[ignore = "it takes a minute"]
fn a_plant_that_rings_between_samples_is_stable_up_to_its_margin() {
    let mut random = Random::new(8);
    for controller in Controller::ALL.repeat(100) {
        let model = random_plant(&mut random, 8.0, 0.01, 1.5);
        let grows = |delay| response_grows(&model, controller, delay, 4000.0);
        let valid = match model.delay_margin(controller).map(Time::as_secs_f64) {
            None => grows(0.0),
            Some(margin) => {
                let mut inside = [0.0, 0.33, 0.5, 0.98].into_iter().map(|part| part * margin);
                let mut beyond = [0.01, 0.05, 0.2, 1.02].into_iter().map(|more| margin + more);
                !inside.any(grows) && beyond.any(grows)
            }
        };
        assert!(valid, "{controller:?} {model:?}");
    }
}
