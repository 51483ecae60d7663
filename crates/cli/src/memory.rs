//! Refuses a simulation that would not fit in memory.

use std::num::NonZero;

use anyhow::Result;
use quench_scenario::Scenario;
use quench_sim::Wanted;
use quench_units::Bytes;

use crate::BadInput;

/// Gives how many runs of `scenario` fit at once, and fails if not even one does.
pub fn runs_that_fit(scenario: &Scenario, wanted: &Wanted) -> Result<NonZero<usize>> {
    let Some(available) = quench_linux::memory::available() else {
        return Ok(NonZero::<usize>::MAX);
    };
    let needed = quench_sim::memory_needed(scenario, wanted);
    NonZero::new((available.0 / needed.0.max(1)) as usize).ok_or_else(|| {
        let [needed, available] = [needed, available].map(|Bytes(bytes)| bytes >> 20);
        let fix = "use fewer hosts or flows or smaller buffers, or give it more memory";
        BadInput(format!("this run needs at least {needed} MiB of memory, and {available} MiB are available; {fix}")).into()
    })
}
