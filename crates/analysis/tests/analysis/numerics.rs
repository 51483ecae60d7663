//! Tests the numerical methods on problems with closed-form solutions.

use std::f64::consts::{FRAC_PI_2, PI};

use quench_analysis::numerics::delay::{History, Integrator};
use quench_analysis::numerics::margin::{OpenLoop, delayed, frequencies};
use quench_analysis::numerics::{Complex, solve};

use crate::support::assert_near;

#[test]
fn a_delay_equation_gives_what_the_method_of_steps_does_by_hand() {
    // x' = -x(t - 1) from x = 1 is 1 - t + (t - 1)^2 / 2 - (t - 2)^3 / 6 up to t = 3.
    let mut integrator = Integrator::new(vec![1.0], 1.0);
    let derivative = |now: f64, _: &[f64], history: &History, derivative: &mut [f64]| {
        derivative[0] = -history.at(now - 1.0).get(0)
    };
    integrator.run(3.0, 0.005, &derivative, |_| {});
    assert_near(integrator.state[0], -1.0 / 6.0, 1e-12);
}

#[test]
fn an_event_is_found_inside_a_step() {
    let mut integrator = Integrator::new(vec![1.0, 0.0], 0.0);
    let circle = |_, x: &[f64], _: &History, derivative: &mut [f64]| {
        derivative.copy_from_slice(&[-x[1], x[0]])
    };
    integrator.run(1.6, 0.05, &circle, |_| {});
    assert_near(integrator.extremum(1).unwrap(), 1.0, 1e-6);
    integrator.rewind_to_event(|state| state.get(0));
    assert_near(integrator.time, FRAC_PI_2, 1e-6);
}

#[test]
fn an_integrator_has_a_phase_margin_of_90_degrees() {
    assert_near(
        OpenLoop::rational(1.0, |s| 4.0 / s).delay_margin().unwrap().delay,
        PI / 8.0,
        1e-12,
    );
    assert_eq!(OpenLoop::rational(1.0, |s| 0.9 / (s + 1.0)).delay_margin(), None);
    let with_delay = |at| delayed(at, 1.0) / Complex::new(0.0, at);
    assert_near(
        OpenLoop::new(frequencies(0.01, 100.0, 1.0), with_delay).phase_crossover_gain(),
        2.0 / PI,
        1e-12,
    );
}

#[test]
fn minimize_finds_the_global_minimum_between_grid_points() {
    let two_minima = |x: f64| (x - 1.0).powi(2).min((x - 3.4).powi(2) - 0.1);
    let (at, value) = solve::minimize(&[0.0, 1.0, 2.0, 3.0, 4.0], two_minima);
    assert_near(at, 3.4, 1e-5);
    assert_near(value, -0.1, 1e-8);
}
