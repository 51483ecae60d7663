//! Writes a first scenario for an imported fabric: an incast into its first host.

use quench_fabric::Components;
use quench_units::{Bytes, Time};

use super::links::Host;
use super::switch::Switch;
use super::text::{scalar, wrapped};

const MAX_SENDERS: usize = 16;
const FLOW_SIZE: Bytes = Bytes(10_000_000);
/// The run lasts this many times as long as the receiver's link needs for all flows.
const TIME_TO_SPARE: u64 = 20;

/// The result is `None` if no other host can reach the first.
pub fn write(switches: &[Switch], hosts: &[Host], roce_dscp: Option<u8>) -> Option<String> {
    let mut components = Components::new(switches.len());
    for (at, switch) in switches.iter().enumerate() {
        switch
            .ports
            .iter()
            .filter_map(|port| port.far_switch)
            .for_each(|far| _ = components.join(at, far));
    }
    let (receiver, others) = hosts.split_first()?;
    let home = components.find(receiver.end.0);
    let senders =
        others.iter().filter(|host| host.link_of.is_none() && components.find(host.end.0) == home);
    let senders = Vec::from_iter(senders.take(MAX_SENDERS).map(|host| scalar(&host.name)));
    let rate = switches[receiver.end.0].ports[receiver.end.1].rate;
    let time = rate.time_for(Bytes(FLOW_SIZE.0 * senders.len() as u64 * TIME_TO_SPARE));
    let duration = Time(time.0.next_multiple_of(Time::from_millis(10).0));
    let kind = roce_dscp.map_or("tcp".into(), |dscp| format!("roce\n    dscp: {dscp}"));
    (!senders.is_empty()).then(|| {
        format!(
            "# An incast into one host. Replace it with traffic like your own.\nversion: 1\n\
             topology: {{fabric: fabric.yaml}}\npolicy: policy.yaml\ntraffic:\n  - kind: {kind}\n{}    \
             to: {}\n    size: {FLOW_SIZE}\nduration: {duration}\n",
            wrapped("    from: [", senders, "]", 6),
            scalar(&receiver.name)
        )
    })
}
