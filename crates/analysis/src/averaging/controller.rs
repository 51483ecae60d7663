//! Applies one period of a controller's action during an integration.

use super::Controller;
use crate::numerics::delay::Integrator;

/// Applies `change` to the state variable `input` as the controller does, and calls `run` to
/// integrate each part of the period. The period is the unit of time.
pub(crate) fn apply_control(
    controller: Controller,
    integrator: &mut Integrator,
    input: usize,
    change: f64,
    mut run: impl FnMut(&mut Integrator, f64),
) {
    let (start, before) = (integrator.time.round(), integrator.state[input]);
    let (parts, lasting) = controller.pulse();
    for (done, part) in parts.iter().enumerate() {
        integrator.state[input] = before + part * change;
        run(integrator, start + (done + 1) as f64 / parts.len() as f64);
    }
    integrator.state[input] = before + lasting * change;
}
