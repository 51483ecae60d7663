//! Warns of the flows that a run has left out of its figures, or that cannot finish, and why.

use anyhow::Result;
use quench_fabric::Switch;
use quench_results::{CollectiveFigures, FlowTrace, FrameCounts};
use quench_scenario::Arrivals;
use quench_units::Time;

use crate::ledger::Ledger;
use crate::setup::Setup;
use crate::switch::SwitchNode;
use crate::world::World;

/// Any thread's `world` will do, once the run has ended.
pub fn of_flows(setup: &Setup<'_>, world: &World<'_>, traces: &[FlowTrace]) -> Result<Vec<String>> {
    let (mut warnings, end) = (Vec::new(), setup.scenario.duration);
    for (at, workload) in setup.scenario.workloads.iter().enumerate() {
        let number = at + 1;
        if let Arrivals::Trace { trace } = &workload.arrivals {
            let before = |time: Time| trace.value.flows_before(time - workload.start);
            let wanted = workload.stop.map_or(Ok(trace.value.flows), before)?;
            let late = wanted.saturating_sub(before(end)?);
            if late > 0 {
                warnings.push(format!(
                        "workload {number}: {late} of the trace's flows would start after the end of the run, at \
                         {end}, and its last at {}; raise `duration`, or leave them out with `stop`",
                        workload.start + trace.value.last_start
                    ));
            }
        }
        if !world.streams.is_measured[at] && !matches!(workload.arrivals, Arrivals::Collective(_)) {
            warnings.push(format!(
                "workload {number} began no flow in the measured time, so `completions` has none \
                     of its flows; check `warmup`, and its `start`, `stop` and `load`"
            ));
        }
    }
    for trace in traces.iter().filter(|trace| trace.points.is_empty()) {
        let flows = u64::from(setup.first_workload_flow()) + world.streams.flows;
        warnings.push(format!(
            "flow {} has no trace, as it never began; the run has {flows} flows, counted from 0",
            trace.flow
        ));
    }
    Ok(warnings)
}

/// Warns of the losses from which flows do not recover.
pub fn of_losses(ledger: &Ledger<'_>, frames: FrameCounts) -> impl Iterator<Item = String> {
    let lost = ledger.cut_short;
    let udp = (lost != 0 && frames.dropped != 0).then(|| {
        format!(
            "UDP does not send a lost packet again, so {lost} of its flows can never finish; for \
                 RDMA, use `kind: roce` in a `lossless` queue"
        )
    });
    let roce = (2 * ledger.repeated_in_nics > frames.sent).then(|| {
            "most packets are RoCE's retransmissions, as each loss repeats all that follows it; put the \
             flows in a `lossless` queue"
                .into()
        });
    udp.into_iter().chain(roce)
}

pub fn of_collectives(all: &[CollectiveFigures]) -> Vec<String> {
    let warning = |it: &CollectiveFigures| {
        let (name, finished) = (&it.name, it.repeats_s.len());
        format!(
            "the collective {name} finished {finished} of its {} repeats; raise `duration`",
            finished + it.unfinished as usize
        )
    };
    all.iter().filter(|it| it.unfinished != 0).map(warning).collect()
}

/// Warns of the packets that a user's program has lost, which no other figure shows.
pub fn of_program(
    described: &Switch,
    node: &SwitchNode,
    end: Time,
) -> impl Iterator<Item = String> {
    let (name, counts) = (&described.name, node.switch.packet_counts());
    let counted: u64 = node
        .counters(described, end)
        .ports
        .iter()
        .map(|port| port.drops + port.protection_drops)
        .sum();
    let dropped = counts.discarded.saturating_sub(counts.replaced + counted);
    let drops = (dropped != 0).then(|| {
        format!("the program of {name} dropped {dropped} packets, which are not among `drops`")
    });
    let missing = node.missing_ports().next();
    drops.into_iter().chain(missing.map(|port| format!("the program of {name} sent packets to port {port}, which {name} lacks; check its entries")))
}
