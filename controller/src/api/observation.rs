//! Takes one snapshot of every switch and agent, for `quench top` and `quench doctor`.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use quench_api::v1::{
    Device, HostObservation, Observation, PortFacts, QueueFacts, RoceFacts, SwitchObservation,
};
use quench_congestion::reaction::RunsIn;
use quench_fabric::{Port, Switch};
use quench_policy::DscpSet;
use quench_policy::plan::{Class, PortPlan};
use quench_targets::capabilities;
use quench_units::{QueueId, QueueSet};

use crate::counters::CounterKind;
use crate::desired::devices::{DeviceHandle, ask_agents, has_revision};
use crate::desired::revision::Revision;
use crate::state::LeaderState;

const SWITCH_TIMEOUT: Duration = Duration::from_secs(2);
const AGENT_TIMEOUT: Duration = Duration::from_secs(1);

pub async fn observe(state: &LeaderState) -> Observation {
    let desired = state.desired();
    let layout = desired.layout();
    let is_read = Vec::from_iter(layout.switches.iter().map(|it| {
        let device = it.device.0.borrow();
        device.connected && !device.backup
    }));
    let read = layout.switches.iter().zip(&is_read).filter(|(_, is_read)| **is_read);
    let read = Vec::from_iter(read.map(|(handle, _)| handle.clone()));
    let (readings, answers) = tokio::join!(
        state.read_counters(&read, SWITCH_TIMEOUT),
        ask_agents(&layout.hosts, AGENT_TIMEOUT)
    );

    let mut sources = super::sources::heaviest(state, layout);
    let mut readings = readings.into_iter();
    let switches = layout.fabric.switches.iter().enumerate().map(|(at, switch)| {
        let revision = desired.for_switch(at);
        let counters = if is_read[at] { readings.next().flatten() } else { None };
        let (handle, has_answered) = (&layout.switches[at], counters.is_some());
        let Device { connected, backup, .. } = *handle.device.0.borrow();
        let counts_depths = handle.counter_details.borrow().available.contains(CounterKind::Depths);
        SwitchObservation {
            name: switch.name.clone(),
            target: switch.target.name.into(),
            address: switch.address.clone(),
            netns: switch.netns.as_ref().map_or(String::new(), |path| path.display().to_string()),
            error: device_error(&handle.device, revision.number),
            ports: switch
                .ports
                .iter()
                .zip(&revision.plan.switches[at].ports)
                .map(|(port, plan)| port_facts(switch, port, plan))
                .collect(),
            counters: counters.map(Arc::unwrap_or_clone),
            connected,
            backup,
            sources: std::mem::take(&mut sources[at]),
            lacks_queue_depths: has_answered && !counts_depths,
        }
    });
    let hosts = answers.into_iter().enumerate().map(|(at, activity)| {
        let (revision, handle) = (desired.for_host(at), &layout.hosts[at].device);
        let (plan, connected) = (&revision.plan.hosts[at], handle.0.borrow().connected);
        let reactions = revision.plan.reactions.iter().filter(|it| it.is_for(&plan.name));
        let reactions = reactions.map(|it| it.constants);
        let reactions =
            Vec::from_iter(reactions.filter(|it| it.algorithm.runs_in() == RunsIn::Agent));
        HostObservation {
            name: plan.name.clone(),
            connected,
            error: device_error(handle, revision.number),
            sender: plan.sender.map_or("", |sender| sender.algorithm()).into(),
            sender_needs_ecn: plan.sender.is_some_and(|sender| sender.needs_ecn()),
            reacts: !reactions.is_empty(),
            activity,
            runs_dcqcn: reactions.iter().any(|it| it.algorithm.reacts_to_marks()),
            min_rate_bps: reactions.iter().map(|it| it.min_rate.0).max().unwrap_or(0),
            roce: revision.plan.nic_reaction(&plan.name).map(|_| {
                layout.host_switches[at]
                    .and_then(|switch| roce_facts(revision, switch, &plan.name))
                    .unwrap_or_default()
            }),
        }
    });
    Observation {
        revision: desired.current.number,
        switches: switches.collect(),
        hosts: hosts.collect(),
        packet_bytes: layout.fabric.packet_size.0,
        rollout: desired.running().and(state.rollout(&desired)),
        no_policy: desired.current.no_policy.is_some(),
    }
}

fn roce_facts(revision: &Revision, at: usize, host: &str) -> Option<RoceFacts> {
    let switch = &revision.layout.fabric.switches[at];
    let mut ports = switch.ports.iter().zip(&revision.plan.switches[at].ports);
    let (port, plan) = ports.find(|(port, _)| port.host() == Some(host))?;
    let known = QueueSet::from_iter(plan.classes.iter().filter_map(|class| Some(class.queue?.id)));
    let lossless = plan.classes.iter().filter(|class| class.is_lossless());
    let dscps = lossless
        .flat_map(|it| it.dscp.iter().map(|dscp| (dscp.into(), it.queue_id().get().into())));
    Some(RoceFacts {
        port: switch.port_id(port).to_string(),
        known_priorities: known.0.into(),
        lossless_priorities: plan.lossless_queues().0.into(),
        dscp_priorities: dscps.collect(),
    })
}

/// Says why a device does not hold the revision `wanted`. It is empty if the device does.
fn device_error(handle: &DeviceHandle, wanted: u64) -> String {
    let device: &Device = &handle.0.borrow();
    match &*device.error {
        "" if !has_revision(device, wanted) => format!("it has not confirmed revision {wanted}"),
        error => error.into(),
    }
}

/// Gives the highest depth above which one of these classes marks every packet, and their highest Qeq.
fn thresholds<'a>(classes: impl Iterator<Item = &'a Class> + Clone) -> [Option<u64>; 2] {
    let mechanisms = classes.map(|class| &*class.mechanisms);
    let on_real_queue = mechanisms.clone().filter(|it| it.virtual_queue.is_none());
    let by_depth = on_real_queue.filter_map(|it| it.ecn.filter(|ecn| ecn.weight.is_none()));
    [by_depth.map(|ecn| ecn.max.0).max(), mechanisms.filter_map(|it| Some(it.qcn?.qeq.0)).max()]
}

fn port_facts(switch: &Switch, port: &Port, plan: &PortPlan) -> PortFacts {
    let active = plan.classes.iter().filter(|class| class.is_active());
    let unmanaged = DscpSet(!active.fold(0, |all, class| all | class.dscp.0));
    let [mark_packets, qeq_packets] = thresholds(plan.classes.iter());
    let mixed_depth = |queue| capabilities(&switch.target).mixed_depth(plan, queue);
    let queues = plan.data_queues().filter(|_| plan.has_several_queues());
    PortFacts {
        port: port.id.into(),
        peer: port.peer.as_ref().map_or(String::new(), ToString::to_string),
        rate_bps: port.rate.map(|rate| rate.0),
        buffer_packets: plan.capacity_of_all().0,
        mark_packets,
        qeq_packets,
        mixed_packets: plan.data_queues().filter_map(mixed_depth).max().unwrap_or_default().0,
        unmanaged_dscp: if unmanaged.0 == 0 { String::new() } else { unmanaged.to_string() },
        queues: queues.map(|queue| queue_facts(plan, queue)).collect(),
    }
}

fn queue_facts(plan: &PortPlan, queue: QueueId) -> QueueFacts {
    let [mark_packets, qeq_packets] = thresholds(plan.classes_in(queue));
    let profiles = BTreeSet::from_iter(plan.classes_in(queue).map(|class| &class.profile));
    QueueFacts {
        queue: queue.get().into(),
        scheduling: plan.scheduling()[queue.index()].to_string(),
        profiles: profiles.into_iter().cloned().collect(),
        mark_packets,
        qeq_packets,
    }
}
