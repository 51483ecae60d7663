//! A plan as `quench policy check --json` prints it. These views borrow the plan, which may be large.

use quench_policy::plan::{Class, HostPlan, PortPlan, ReactionPlan, SwitchPlan};
use quench_targets::Capabilities;
use quench_units::{Bytes, Packets, Rate, Time};
use serde::Serialize;

use crate::Resolved;

/// A plan, with what only its targets know: the thresholds in cells, and the warnings.
#[derive(Serialize)]
pub struct PlanJson<'a> {
    rtt: Time,
    packet_size: Bytes,
    switches: Vec<SwitchJson<'a>>,
    hosts: &'a [HostPlan],
    reactions: &'a [ReactionPlan],
    warnings: &'a [String],
}

#[derive(Serialize)]
struct SwitchJson<'a> {
    name: &'a str,
    ports: Vec<PortJson<'a>>,
}

#[derive(Serialize)]
struct PortJson<'a> {
    id: u16,
    rate: Option<Rate>,
    buffer: Packets,
    classes: Vec<ClassJson<'a>>,
}

#[derive(Serialize)]
struct ClassJson<'a> {
    #[serde(flatten)]
    class: &'a Class,
    #[serde(skip_serializing_if = "Option::is_none")]
    cells: Option<Box<ThresholdsInCells>>,
}

#[derive(Serialize)]
struct ThresholdsInCells {
    #[serde(skip_serializing_if = "Option::is_none")]
    min: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    max: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    qeq: Option<String>,
}

impl<'a> PlanJson<'a> {
    pub fn new(resolved: Resolved<'a>, warnings: &'a [String]) -> Self {
        let plan = resolved.plan;
        let switch = |(at, switch): (usize, &'a SwitchPlan)| {
            let port = |port| PortJson::new(port, resolved.target(at), plan.packet_size);
            SwitchJson { name: &switch.name, ports: switch.ports.iter().map(port).collect() }
        };
        Self {
            rtt: plan.rtt,
            packet_size: plan.packet_size,
            switches: plan.switches.iter().enumerate().map(switch).collect(),
            hosts: &plan.hosts,
            reactions: &plan.reactions,
            warnings,
        }
    }
}

impl<'a> PortJson<'a> {
    fn new(port: &'a PortPlan, target: &dyn Capabilities, packet_size: Bytes) -> Self {
        let in_cells = |depth| target.cells(depth, packet_size);
        let counts_cells = in_cells(port.buffer).is_some();
        let class = |class: &'a Class| {
            let (ecn, qcn) = (class.mechanisms.ecn, class.mechanisms.qcn);
            let cells = counts_cells.then(|| ThresholdsInCells {
                min: ecn.and_then(|ecn| in_cells(ecn.min)),
                max: ecn.and_then(|ecn| in_cells(ecn.max)),
                qeq: qcn.and_then(|qcn| in_cells(qcn.qeq)),
            });
            ClassJson { class, cells: cells.map(Box::new) }
        };
        let classes = port.classes.iter().map(class).collect();
        Self { id: port.id, rate: port.rate, buffer: port.buffer, classes }
    }
}
