//! The start at line rate, as a part of the reports of QCN and DCQCN.

use quench_congestion::reaction::Constants;
use quench_plot::format::duration;
use quench_units::Time;
use serde_json::{Value, json};

use crate::criteria::settling_time;
use crate::error::check_range;
use crate::study::inputs::Inputs;
use crate::transient::{MAX_FLOWS, Setting, Signal};
use crate::{Flows, ParameterError};

/// Returns the transient model's setting, if the flags ask for it.
pub fn setting(
    inputs: &Inputs,
    signal: Signal,
    constants: Constants,
) -> Result<Option<Setting>, ParameterError> {
    let Some(rtt) = inputs.delay("rtt")? else {
        return inputs.forbid("buffer", "--rtt").map(|()| None);
    };
    let Some(buffer) = inputs.optional("buffer") else { return Ok(None) };
    crate::network::packets("buffer", buffer, 1)?;
    let flows = Flows { count: check_range("flows", inputs.get("flows"), 2, MAX_FLOWS)?, rtt };
    flows.checked()?;
    Ok(Some(Setting {
        port: inputs.port(),
        buffer,
        is_lossless: false,
        flows,
        reaction_delay: Time(0),
        settling_time: settling_time(inputs.port().rate, rtt),
        signal,
        constants,
    }))
}

/// Runs the start, and adds it to a report's sentences and figures.
pub fn report(setting: Option<&Setting>, verdict: &mut Vec<String>, figures: &mut Value) {
    let Some(setting) = setting else { return };
    let start = match setting.run(1) {
        Ok(start) => start,
        Err(error) => return verdict.push(format!("The model gives up: {}.", error.cause)),
    };
    let end = duration(setting.settling_time + setting.settling_time);
    let after = |time: Option<Time>, state: &str| {
        time.map_or(format!("not {state} after {end}"), |it| {
            format!("{state} after {}", duration(it))
        })
    };
    verdict.push(format!(
        "From a start at line rate, the queue is {}, with {} drops on the way. The shares are {}.",
        after(start.drain_time, "drained"),
        start.early_drops,
        after(start.fairness_time, "fair"),
    ));
    let fault = start.settled.fault(setting.signal.qeq());
    verdict.extend(fault.map(|fault| {
        format!("After {}, that start still has {fault}.", duration(setting.settling_time))
    }));
    figures["start"] = json!(start);
}
