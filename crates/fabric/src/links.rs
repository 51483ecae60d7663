//! Resolves each port's `peer`. A link between switches, and its `delay`, may be written at one end
//! or at both.

use std::collections::{HashMap, HashSet};

use quench_yaml::document::Item;
use quench_yaml::suggest::Suggester;

use super::{Fabric, Peer, Switch};
use crate::PortName;

/// One end of a link: the index of a switch, and the index of one of its ports.
type End = (usize, usize);

/// The `peer` keys of a file, which are resolved once all names are known.
#[derive(Default)]
pub struct Links<'a> {
    pub written: Vec<(End, Item<'a>)>,
    /// Whether a host could not be read. An unknown peer may then be that host, and is not
    /// reported.
    pub has_invalid_host: bool,
    /// Whether a switch or a port could not be read, which has the same effect.
    pub has_invalid_port: bool,
}

impl Links<'_> {
    pub fn connect(self, fabric: &mut Fabric) {
        let hosts: HashSet<&str> = fabric.hosts.iter().map(|host| &*host.name).collect();
        let switches: HashMap<String, usize> =
            fabric.switches.iter().map(|switch| switch.name.clone()).zip(0..).collect();
        let (mut linked, suggester) = (HashMap::new(), Suggester::default());
        for (near, item) in self.written.into_iter().take_while(|(_, item)| !item.overflowed()) {
            let Some(text) = item.text() else { continue };
            let far = text.rsplit_once(':').and_then(|(name, port)| {
                let (&switch, port) = (switches.get(name.trim())?, PortName::new(port.trim()));
                Some((switch, fabric.switches[switch].ports.iter().position(|p| p.is(&port))?))
            });
            let cause = || format!("`{text}` is neither a host nor a port of another switch");
            if hosts.contains(text) {
                if let Some(line) = linked.insert(text, item.location().line) {
                    item.report(
                        format!("`{text}` is already the peer of the port on line {line}"),
                        format!(
                            "for a second link, list a host such as `{{name: {text}-eth1, link_of: \
                             {text}, mac: ..., ip: ...}}`, and make that this port's peer"
                        ),
                    );
                }
                attach(&mut fabric.switches, near, Peer::Host(text.into()), item);
            } else if let Some(far) = far.filter(|far| far.0 != near.0) {
                for (from, (switch, port)) in [(near, far), (far, near)] {
                    let switch = &fabric.switches[switch];
                    let peer =
                        Peer::Switch { name: switch.name.clone(), port: switch.ports[port].id };
                    attach(&mut fabric.switches, from, peer, item);
                }
                share_delay(&mut fabric.switches, [near, far], item);
            } else if switches.contains_key(text) || text.contains(':') {
                if !self.has_invalid_port {
                    item.report(cause(), "write SWITCH:PORT, for a port that another switch lists");
                }
            } else if !self.has_invalid_host {
                let known = fabric.hosts.iter().map(|host| &*host.name);
                item.report(cause(), suggester.suggest(text, known));
            }
        }
    }
}

fn attach(switches: &mut [Switch], (switch, port): End, peer: Peer, item: Item<'_>) {
    let Switch { name, ports, .. } = &mut switches[switch];
    let port = &mut ports[port];
    match &port.peer {
        None => port.peer = Some(peer),
        Some(other) if *other == peer => {}
        Some(other) => item.report(
            format!("{name}:{} is linked to both {other} and {peer}", port.id),
            "make the two ends of each link name each other",
        ),
    }
}

/// Gives both `ends` of a link the delay that either has.
fn share_delay(switches: &mut [Switch], ends: [End; 2], item: Item<'_>) {
    let [near, far] = ends.map(|(switch, port)| switches[switch].ports[port].delay);
    if let Some((near, far)) = near.zip(far).filter(|(near, far)| near != far) {
        item.report(
            format!("this link has a `delay` of {near} here, and of {far} at its other end"),
            "make the two equal, or remove one",
        );
    }
    for (switch, port) in ends {
        switches[switch].ports[port].delay = near.or(far);
    }
}
