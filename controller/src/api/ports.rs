//! Compares the ports that each switch has with those that the fabric lists.

use std::time::Duration;

use quench_api::v1::{AttachedPort, Device, PortFault};
use quench_fabric::{Port, Switch, Target};
use quench_units::Bytes;
use quench_yaml::names;
use tokio::time::{Instant, timeout_at};

use crate::desired::layout::Layout;

/// How long a reload waits for a switch to list its ports again.
const LISTING_TIMEOUT: Duration = Duration::from_secs(2);

/// Gives a port's MTU. A bmv2 on another machine tells none, and its word on the carrier is then
/// not to be trusted either. The embedded switch gives 0 for an interface that is gone.
fn known_mtu(switch: &Switch, port: &AttachedPort) -> Option<Bytes> {
    (port.mtu != 0 || switch.target == Target::EMBEDDED).then_some(Bytes(port.mtu.into()))
}

fn find<'a>(attached: &'a [AttachedPort], port: &Port) -> Option<&'a AttachedPort> {
    attached.iter().find(|found| found.id == u32::from(port.id))
}

fn faults_of(layout: &Layout, at: usize) -> Vec<PortFault> {
    let (switch, packet_size) = (&layout.fabric.switches[at], layout.fabric.packet_size);
    let listed = layout.switches[at].ports.borrow();
    let Some(attached) = &*listed else { return Vec::new() };
    let (mut missing, mut small) = (Vec::new(), Vec::new());
    for port in &switch.ports {
        match find(attached, port).map(|found| known_mtu(switch, found)) {
            None | Some(Some(Bytes(0))) => missing.push(u32::from(port.id)),
            Some(Some(mtu)) if mtu < packet_size => small.push((u32::from(port.id), mtu)),
            Some(_) => {}
        }
    }
    missing.sort_unstable();
    small.sort_unstable();
    let fault = |problem, fix: &str| PortFault {
        switch: switch.name.clone(),
        problem,
        fix: fix.into(),
        has_no_ports: attached.is_empty(),
    };
    let missing = (!missing.is_empty()).then(|| {
        let problem = format!("it has no interface for {}", names::ports(&missing));
        let fix = match switch.target.is_fixed_function {
            true => {
                "give the port the `name` that it has on the switch, or take it out of the fabric"
            }
            false => "attach one with `quench port add`, or take the port out of the fabric",
        };
        fault(problem, fix)
    });
    let small = small.iter().map(|(_, mtu)| mtu).min().map(|mtu| {
        let ports = names::ports(&Vec::from_iter(small.iter().map(|(id, _)| *id)));
        let problem =
            format!("the MTU of {ports} is as low as {mtu}, and `packet_size` is {packet_size}");
        let tool =
            if switch.target.is_fixed_function { "config interface mtu" } else { "ip link set" };
        fault(problem, &format!("raise the MTU with `{tool}`, or lower `packet_size`"))
    });
    missing.into_iter().chain(small).collect()
}

pub fn faults(layout: &Layout) -> Vec<PortFault> {
    (0..layout.switches.len()).flat_map(|at| faults_of(layout, at)).collect()
}

/// Gives the warnings for a reload. A switch that seems to lack a port is asked again first, since
/// the port may have been added just before.
pub async fn warnings(layout: &Layout) -> Vec<String> {
    let suspects = (0..layout.switches.len()).filter(|&at| !faults_of(layout, at).is_empty());
    let ask = |at: usize| {
        let listing = layout.switches[at].ports.subscribe();
        layout.switches[at].list_now.notify_one();
        listing
    };
    let deadline = Instant::now() + LISTING_TIMEOUT;
    for mut listing in Vec::from_iter(suspects.map(ask)) {
        let _ = timeout_at(deadline, listing.changed()).await;
    }
    let faults = faults(layout).into_iter().filter(|fault| !fault.has_no_ports);
    faults.map(|fault| fault.to_string()).collect()
}

/// Adds the `faults` to the errors of their switches. They stay out of the controller's own record
/// of a device, because the switch holds its revision, and a policy must still reach it.
pub fn add_errors(layout: &Layout, devices: &mut [Device], faults: &[PortFault]) {
    for fault in faults.iter().filter(|fault| !fault.has_no_ports) {
        let error = &mut devices[layout.switch_index[&fault.switch]].error;
        if !error.is_empty() {
            error.push_str("; ");
        }
        error.push_str(&fault.problem);
    }
}

/// Gives each port that leads to a host, and whether it has a carrier, where the switch tells that.
pub fn host_carriers(layout: &Layout) -> Vec<(&Switch, &Port, bool)> {
    let mut all = Vec::new();
    for (switch, handle) in layout.fabric.switches.iter().zip(&layout.switches) {
        let Some(attached) = &*handle.ports.borrow() else { continue };
        for port in switch.ports.iter().filter(|port| port.host().is_some()) {
            let found = find(attached, port).filter(|found| known_mtu(switch, found).is_some());
            all.extend(found.map(|found| (switch, port, found.up)));
        }
    }
    all
}
