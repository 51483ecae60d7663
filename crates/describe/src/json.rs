//! A plan as `quench policy check --json` prints it.

use quench_targets::capabilities;
use serde_json::{Map, Value, json};

use crate::Resolved;

/// Gives the plan with what only its targets know: the thresholds in cells, and the warnings.
pub fn json(Resolved { fabric, plan, .. }: Resolved<'_>) -> Value {
    let mut json = json!(plan);
    for (s, (switch, planned)) in fabric.switches.iter().zip(&plan.switches).enumerate() {
        let target = capabilities(&switch.target);
        for (p, port) in planned.ports.iter().enumerate() {
            if target.cells(port.buffer, plan.packet_size).is_none() {
                continue;
            }
            for (c, class) in port.classes.iter().enumerate() {
                let (ecn, qcn) = (class.mechanisms.ecn, class.mechanisms.qcn);
                let thresholds = [
                    ("min", ecn.map(|ecn| ecn.min)),
                    ("max", ecn.map(|ecn| ecn.max)),
                    ("qeq", qcn.map(|qcn| qcn.qeq)),
                ];
                let cells = thresholds.into_iter().filter_map(|(key, depth)| {
                    Some((key.into(), target.cells(depth?, plan.packet_size)?.into()))
                });
                json["switches"][s]["ports"][p]["classes"][c]["cells"] =
                    Map::from_iter(cells).into();
            }
        }
    }
    json["warnings"] = quench_targets::warnings(plan, fabric).into();
    json
}
