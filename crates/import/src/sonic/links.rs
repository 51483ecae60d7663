//! Joins the switches by their tables of neighbors. Any other neighbor becomes a host.

use std::collections::{HashMap, HashSet};

use super::remarks::Remarks;
use super::switch::Switch;
use super::text;

/// The position of a switch, and of one of its ports.
type End = (usize, usize);

pub struct Host {
    pub name: String,
    pub link_of: Option<String>,
    pub end: End,
}

/// Sets each port's `peer` and `delay`, and gives the hosts.
pub fn connect(switches: &mut [Switch], remarks: &mut Remarks) -> Vec<Host> {
    let mut index = HashMap::new();
    for (at, switch) in switches.iter().enumerate() {
        index.extend(
            switch.hostname.iter().chain([&switch.name]).map(|name| (name.to_lowercase(), at)),
        );
    }
    let ends = Vec::from_iter(
        switches
            .iter()
            .enumerate()
            .flat_map(|(at, it)| (0..it.ports.len()).map(move |port| (at, port))),
    );
    let mut outside = Vec::new();
    for &near in &ends {
        let Some((name, port)) = switches[near.0].ports[near.1].neighbor.clone() else { continue };
        match index.get(&name.to_lowercase()) {
            Some(&far) => join(switches, near, (far, &port), remarks),
            None => outside.push((near, Some(name))),
        }
    }

    // Most files name no servers. Without any, there would be nothing to simulate.
    let names_hosts = !outside.is_empty();
    let has_host = |&&(at, port): &&End| {
        let port = &switches[at].ports[port];
        port.neighbor.is_none() && port.far_switch.is_none() && (port.is_in_vlan || !names_hosts)
    };
    outside.extend(ends.iter().filter(has_host).map(|end| (*end, None)));
    outside.sort();
    let mut taken = HashSet::<_>::from_iter(switches.iter().map(|switch| switch.name.clone()));
    let (mut first_links, mut hosts) = (HashMap::<_, String>::new(), Vec::new());
    for (end, neighbor) in outside {
        let Switch { name: switch, ports, .. } = &mut switches[end.0];
        let base =
            neighbor.as_deref().map_or_else(|| format!("{switch}-{}", ports[end.1].id), text::name);
        let mut candidates =
            [base.clone()].into_iter().chain((2..).map(|count| format!("{base}-{count}")));
        let name =
            candidates.find(|name| taken.insert(name.clone())).expect("the numbers do not end");
        let link_of = match neighbor {
            Some(neighbor) => Some(first_links.entry(neighbor).or_insert(name.clone()).clone()),
            None => {
                remarks.assume(
                    switch,
                    "a port with no neighbor leads to a host, which is named after that port",
                );
                None
            }
        };
        ports[end.1].peer = Some(name.clone());
        hosts.push(Host { link_of: link_of.filter(|first| *first != name), name, end });
    }
    for Switch { name, ports, .. } in switches {
        ports.iter_mut().for_each(|port| port.assume_delay(name, remarks));
    }
    hosts
}

/// Links a port with the one that it names, by name or by alias, on the switch `far`.
fn join(switches: &mut [Switch], near: End, (far, named): (usize, &str), remarks: &mut Remarks) {
    let ports = &switches[far].ports;
    let by_alias = || ports.iter().position(|it| it.alias.as_deref() == Some(named));
    let found =
        ports.iter().position(|it| it.name == named).or_else(by_alias).filter(|_| far != near.0);
    let peer = |(switch, port): End| {
        format!("{}:{}", switches[switch].name, switches[switch].ports[port].id)
    };
    let port = |(switch, port): End| &switches[switch].ports[port];
    let agrees = |from: End, to: End| {
        let Switch { name, hostname, .. } = &switches[to.0];
        let is_named =
            |it: &String| hostname.iter().chain([name]).any(|own| own.eq_ignore_ascii_case(it));
        port(from).neighbor.as_ref().is_none_or(|(name, _)| is_named(name))
            && port(from).peer.as_ref().is_none_or(|it| *it == peer(to))
    };
    let Some(far) =
        found.map(|port| (far, port)).filter(|far| agrees(near, *far) && agrees(*far, near))
    else {
        remarks.warnings.push(format!(
            "DEVICE_NEIGHBOR|{} of {} names {} {named}, which is missing, shut down or cabled elsewhere, \
             so that link is left out",
            port(near).name,
            switches[near.0].name,
            switches[far].name
        ));
        return;
    };
    let delays = [near, far].map(|end| port(end).delay);
    if delays[0].zip(delays[1]).is_some_and(|(near, far)| near != far) {
        remarks.assume(
            &switches[near.0].name,
            "a link whose ends have two cable lengths has the longer",
        );
    }
    for (own, other, peer) in [(near, far, peer(far)), (far, near, peer(near))] {
        let port = &mut switches[own.0].ports[own.1];
        (port.peer, port.far_switch, port.delay) =
            (Some(peer), Some(other.0), delays[0].max(delays[1]));
    }
}
