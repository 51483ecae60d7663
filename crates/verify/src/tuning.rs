//! Confirms the tuner's answer in the simulator, and asks again if the simulator refutes it.

use anyhow::Result;
use quench_analysis::tune::{self, Constraint, Infeasible, TuneRequest, Tuning};
use quench_fabric::Fabric;
use serde::Serialize;

use crate::{Coverage, Progress, Simulation, simulate};

/// The tuner gives at most this many answers.
const ANSWERS: u32 = 4;

/// Its fields are the JSON of `quench tune --json`.
#[derive(Debug, Clone, Serialize)]
pub struct Confirmed {
    #[serde(flatten)]
    pub tuning: Tuning,
    pub simulation: Simulation,
}

/// Fails with [`Infeasible`] if no policy meets the request.
pub fn tune(fabric: &Fabric, request: &TuneRequest, progress: Progress<'_>) -> Result<Confirmed> {
    let mut refutation = None;
    for refuted in 0..ANSWERS {
        let tuning = match tune::tune(fabric, &TuneRequest { refuted, ..*request }) {
            Ok(tuning) => tuning,
            Err(_) if refutation.is_some() => continue,
            Err(infeasible) => return Err(infeasible.into()),
        };
        let simulation =
            simulate(&tuning.review, &tuning.parsed, fabric, Coverage::EveryTransport, progress)?;
        refutation = simulation.faults().next();
        if refutation.is_none() {
            return Ok(Confirmed { tuning, simulation });
        }
    }
    Err(Infeasible {
        binds: Constraint::Simulation,
        cause: format!(
            "the simulator refutes every setting that the models find: {}",
            refutation.unwrap_or_default()
        ),
        fix: "raise the buffer or any bound that you gave, or narrow the range of flows".into(),
    }
    .into())
}
