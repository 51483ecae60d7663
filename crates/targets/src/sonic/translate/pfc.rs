//! Turns PFC on and off for each queue, and sets the watchdog.

use std::collections::BTreeMap;

use quench_fabric::WatchdogAction;
use quench_units::{QueueSet, Time};

use super::Wanted;
use crate::sonic::Config;
use crate::sonic::config::{number, priorities};
use crate::sonic::editor::Editor;
use crate::sonic::schema::*;

/// The priorities that the watchdog polls. Each must have PFC.
const WATCHED: &str = "pfcwd_sw_enable";
/// The egress profile that SONiC's templates give a lossless queue.
const LOSSLESS_QUEUE_PROFILE: &str = "egress_lossless_profile";

/// Gives a list of priorities. It is the `present` text if that means the same.
fn list(present: Option<&str>, wanted: QueueSet) -> Option<String> {
    if present.map(priorities).unwrap_or_default() == wanted {
        return present.map(String::from);
    }
    Some(Vec::from_iter(wanted.ascending().map(|it| it.to_string())).join(","))
}

pub fn set_priorities(editor: &mut Editor, wanted: Wanted<'_>) -> Result<(), String> {
    let config = Config::new(&editor.tables);
    let (mut enabled, mut watched, mut egress) =
        (BTreeMap::new(), BTreeMap::new(), BTreeMap::new());
    for (port, _, plan) in
        wanted.ports().filter(|it| it.2.classes.iter().any(|it| it.queue.is_some()))
    {
        let before = config.enabled_priorities(port);
        let mut after = before;
        for queue in plan.classes.iter().filter_map(|class| class.queue) {
            let pausing = config.priorities_of(port, queue.id);
            if !queue.is_lossless {
                after = after.without(pausing);
            } else if config.lossless_priority(port, queue.id).is_none() {
                if !pausing.contains(queue.id) {
                    return Err(format!(
                        "the {} of {port} does not let priority {1} pause queue {1}; change that \
                         map, or use another queue",
                        PFC_TO_QUEUE.target, queue.id
                    ));
                }
                after.insert(queue.id);
                // A lossy profile would drop at egress before the ingress pauses.
                let like = config.lossless_queues(port).highest();
                let like = like
                    .and_then(|it| config.object(QUEUE_PROFILE, port, it.get()))
                    .map(|it| it.name);
                let name = like.unwrap_or(LOSSLESS_QUEUE_PROFILE);
                if config.tables.entry(BUFFER_PROFILE, name).is_some() {
                    egress.insert(
                        (port.into(), queue.id.get()),
                        Some(editor.reference_to(BUFFER_PROFILE, name)),
                    );
                }
            }
        }
        let present = |field| config.field(PORT_QOS_MAP, port, 0, field);
        enabled.insert((port.into(), 0), list(present(PFC_ENABLE), after));
        let polled = present(WATCHED).map(priorities).unwrap_or_default();
        // A port whose priorities are watched has a new one watched too.
        let added = after.without(before).0 * u8::from(!polled.is_empty());
        let kept = QueueSet(polled.without(before.without(after)).0 | added);
        watched.extend((kept != polled).then(|| ((port.into(), 0), list(present(WATCHED), kept))));
    }
    editor.set_fields(PORT_QOS_MAP, PFC_ENABLE, &enabled);
    editor.set_fields(PORT_QOS_MAP, WATCHED, &watched);
    editor.set_fields(BUFFER_QUEUE, QUEUE_PROFILE.field, &egress);
    Ok(())
}

/// Sets the watchdog of each lossless port, if the fabric has one.
pub fn set_watchdog(editor: &mut Editor, wanted: Wanted<'_>) -> Result<(), String> {
    let Some(watchdog) = wanted.switch.pfc_watchdog else { return Ok(()) };
    let ports = Vec::from_iter(wanted.ports().filter(|it| !it.2.lossless_queues().is_empty()));
    let interval =
        editor.tables.entry(PFC_WD, "GLOBAL").and_then(|it| number::<u32>(it, "POLL_INTERVAL"));
    let interval = Time::from_millis(interval.unwrap_or(0).into());
    if !ports.is_empty() && watchdog.detection.min(watchdog.restoration) < interval {
        return Err(format!(
            "its watchdog polls every {interval}, by {PFC_WD}|GLOBAL; make the times of \
             `pfc_watchdog` at least that long, or run `pfcwd interval`"
        ));
    }
    let millis = |time: Time| (time.0 / Time::from_millis(1).0).to_string();
    let action = if watchdog.action == WatchdogAction::Drop { "drop" } else { "alert" };
    for (field, value) in [
        ("action", action.into()),
        ("detection_time", millis(watchdog.detection)),
        ("restoration_time", millis(watchdog.restoration)),
    ] {
        let values = ports.iter().map(|(port, ..)| ((port.to_string(), 0), Some(value.clone())));
        editor.set_fields(PFC_WD, field, &values.collect());
    }
    // A port that names no priority to poll has a watchdog that watches nothing.
    let config = Config::new(&editor.tables);
    let unwatched = ports
        .iter()
        .map(|it| it.0)
        .filter(|port| config.field(PORT_QOS_MAP, port, 0, WATCHED).is_none());
    let polled =
        unwatched.map(|port| ((port.into(), 0), list(None, config.enabled_priorities(port))));
    editor.set_fields(PORT_QOS_MAP, WATCHED, &polled.collect());
    Ok(())
}
