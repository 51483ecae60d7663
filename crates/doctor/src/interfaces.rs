//! Inspects the interfaces behind a software switch's ports, if the switch runs on this machine.
//!
//! P4Runtime does not name interfaces, so they are taken from the switch's command line.

use std::collections::HashMap;
use std::fs;
use std::net::{ToSocketAddrs, UdpSocket};
use std::path::Path;

use quench_api::v1::SwitchObservation;
use quench_linux::qdisc::Handle;
use quench_linux::{Namespace, Netlink, offload};
use quench_targets::v1model::BMV2_PROGRAM;

use crate::fabric::software_kind;

const DEFAULT_PORT: &str = "9559";

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Interface {
    pub port: u32,
    pub name: String,
    /// The kind of a root qdisc that someone has added.
    pub qdisc: Option<String>,
    pub offloads: Vec<&'static str>,
    /// The frames that the kernel has received on it.
    pub received: u64,
}

/// Returns `None` if the switch runs on another machine, or if this user may not inspect it.
pub fn inspect(switch: &SwitchObservation) -> Option<Vec<Interface>> {
    let namespace = match &*switch.netns {
        "" => Namespace::current().ok().filter(|_| is_local(&switch.address))?,
        path => Namespace::open(Path::new(path)).ok()?,
    };
    let (id, grpc_port) = (namespace.id().ok()?, switch.address.rsplit(':').next()?);
    let switch_interfaces = fs::read_dir("/proc").ok()?.flatten().find_map(|process| {
        let line = fs::read_to_string(process.path().join("cmdline")).ok()?;
        let switch_interfaces = switch_interfaces(&Vec::from_iter(line.split('\0')), grpc_port)?;
        let theirs = Namespace::open(&process.path().join("ns/net")).ok()?;
        (theirs.id().ok()? == id).then_some(switch_interfaces)
    })?;
    let examine = |Interface { port, name, .. }: Interface| {
        let mut netlink = Netlink::open()?;
        let link = netlink.link(&name)?;
        // The kernel's default qdisc has the handle 0, which tells it from one that was added.
        let added = netlink.qdiscs(&link)?.into_iter().find(|qdisc| {
            qdisc.parent == Handle::ROOT && qdisc.handle.major != 0 && qdisc.kind != "noqueue"
        });
        let (qdisc, offloads) = (added.map(|it| it.kind), offload::enabled(&name)?);
        Ok(Interface { port, name, qdisc, offloads, received: link.received_packets })
    };
    namespace.run(|| switch_interfaces.into_iter().map(examine).collect()).ok()
}

/// Counts the frames that have reached the fabric's ports of each switch that can be inspected.
pub fn received_frames(switches: &[SwitchObservation]) -> HashMap<&str, u64> {
    let sum = |switch: &SwitchObservation| {
        let is_listed = |it: &Interface| switch.ports.iter().any(|port| port.port == it.port);
        Some(inspect(switch)?.into_iter().filter(is_listed).map(|it| it.received).sum())
    };
    let software = switches.iter().filter(|switch| software_kind(switch).is_some());
    software.filter_map(|switch| Some((&*switch.name, sum(switch)?))).collect()
}

fn is_local(address: &str) -> bool {
    let mut all = address.to_socket_addrs().into_iter().flatten();
    all.any(|address| UdpSocket::bind((address.ip(), 0)).is_ok())
}

/// Returns the interfaces in `args`, if that is the command line of a switch that serves P4Runtime
/// on `grpc_port`.
fn switch_interfaces(args: &[&str], grpc_port: &str) -> Option<Vec<Interface>> {
    let program = args.first()?.rsplit('/').next()?;
    let is_embedded = program.contains("quench") && args.get(1) == Some(&"switch");
    let values = |flag: &'static str| {
        args.iter().enumerate().filter_map(move |(at, arg)| match arg.strip_prefix(flag)? {
            "" => args.get(at + 1).copied(),
            joined => Some(joined.trim_start_matches('=')),
        })
    };
    let address = values("--grpc-server-addr").next().unwrap_or(DEFAULT_PORT);
    let interfaces = values("-i").chain(values("--interface")).filter_map(|value| {
        let (port, name) = value.split_once('@')?;
        Some(Interface { port: port.parse().ok()?, name: name.into(), ..Interface::default() })
    });
    let is_switch = is_embedded || program.ends_with(BMV2_PROGRAM);
    (is_switch && address.rsplit(':').next() == Some(grpc_port)).then(|| interfaces.collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_switch_is_known_by_its_program_and_its_port() {
        let ports = |line: &str, grpc_port| {
            let found = switch_interfaces(&Vec::from_iter(line.split(' ')), grpc_port)?;
            Some(
                Vec::from_iter(found.iter().map(|it| format!("{}@{}", it.port, it.name))).join(" "),
            )
        };
        let bmv2 = "/usr/bin/simple_switch_grpc -i 1@a -i2@b --interface=3@c -- --grpc-server-addr";
        assert_eq!(ports(&format!("{bmv2} 0.0.0.0:50051"), "50051").unwrap(), "1@a 2@b 3@c");
        assert_eq!(ports(&format!("{bmv2} 0.0.0.0:50052"), "50051"), None);
        assert_eq!(ports("quench switch --interface 7@d", "9559").unwrap(), "7@d");
        assert_eq!(ports("sudo quench switch -i 1@a", "9559"), None);
    }
}
