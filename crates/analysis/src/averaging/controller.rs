//! One period of a controller, in an integration.

use super::Controller;
use crate::numerics::delay::Integrator;

/// Makes a `change` to the variable `input`, and has `run` go through the parts of one period,
/// which is the unit of time.
pub(crate) fn act(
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
