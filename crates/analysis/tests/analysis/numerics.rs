use std::f64::consts::{FRAC_PI_2, PI};

use quench_analysis::numerics::delay::{Integrator, Past};
use quench_analysis::numerics::margin::{OpenLoop, delayed, frequencies};
use quench_analysis::numerics::{Complex, solve};

use crate::support::near;

#[test]
fn a_delay_equation_gives_what_the_method_of_steps_does_by_hand() {
    // x' = -x(t - 1) from x = 1 is 1 - t + (t - 1)^2 / 2 - (t - 2)^3 / 6 up to t = 3.
    let mut integrator = Integrator::new(vec![1.0], 1.0);
    let slope =
        |now: f64, _: &[f64], past: &Past, slope: &mut [f64]| slope[0] = -past.at(now - 1.0).get(0);
    integrator.run(3.0, 0.005, &slope, |_| {});
    near(integrator.state[0], -1.0 / 6.0, 1e-12);
}

#[test]
fn an_event_is_found_inside_a_step() {
    let mut integrator = Integrator::new(vec![1.0, 0.0], 0.0);
    let circle = |_, x: &[f64], _: &Past, slope: &mut [f64]| slope.copy_from_slice(&[-x[1], x[0]]);
    integrator.run(1.6, 0.05, &circle, |_| {});
    near(integrator.turn(1).unwrap(), 1.0, 1e-6);
    integrator.back_to(|moment| moment.get(0));
    near(integrator.time, FRAC_PI_2, 1e-6);
}

#[test]
fn an_integrator_bears_a_quarter_turn() {
    near(OpenLoop::rational(1.0, |s| 4.0 / s).delay_margin().unwrap().delay, PI / 8.0, 1e-12);
    assert_eq!(OpenLoop::rational(1.0, |s| 0.9 / (s + 1.0)).delay_margin(), None);
    let with_delay = |at| delayed(at, 1.0) / Complex::new(0.0, at);
    near(
        OpenLoop::new(frequencies(0.01, 100.0, 1.0), with_delay).gain_at_half_turn(),
        2.0 / PI,
        1e-12,
    );
}

#[test]
fn the_deeper_of_two_dips_wins_though_the_grid_misses_its_bottom() {
    let dips = |x: f64| (x - 1.0).powi(2).min((x - 3.4).powi(2) - 0.1);
    let (at, value) = solve::least(&[0.0, 1.0, 2.0, 3.0, 4.0], dips);
    near(at, 3.4, 1e-5);
    near(value, -0.1, 1e-8);
}
