//! A fabric, with all that follows from it alone.

use std::collections::HashMap;
use std::sync::Arc;

use quench_fabric::{Fabric, Forwarding, Switch};
use quench_yaml::Source;
use sha2::{Digest, Sha256};

use crate::devices::{HostCell, SwitchCell};
use crate::history::Blob;
use crate::rounds::Rounds;
use crate::switch::dialect::Dialect;

/// The lists are in the fabric's order.
pub struct Layout {
    pub fabric: Fabric,
    pub file: Blob,
    /// It is the same for files that mean the same.
    pub meaning: [u8; 32],
    pub forwarding: Vec<Forwarding>,
    /// How the routes get here from those of the fabric before.
    pub rounds: Rounds,
    /// How many all switches have.
    pub ports: usize,
    pub switches: Vec<Arc<SwitchCell>>,
    pub hosts: Vec<Arc<HostCell>>,
    /// For each host, the switch that it is attached to.
    pub homes: Vec<Option<usize>>,
    pub switch_index: HashMap<String, usize>,
    pub host_index: HashMap<String, usize>,
}

/// Whether a connection to one serves for the other.
pub fn same_endpoint(a: &Switch, b: &Switch) -> bool {
    (&a.address, a.device_id, &a.netns, &a.tls, a.pipeline, Dialect::of(&a.target))
        == (&b.address, b.device_id, &b.netns, &b.tls, b.pipeline, Dialect::of(&b.target))
}

/// The hash of a file's canonical form.
pub fn meaning(parsed: &impl serde::Serialize) -> [u8; 32] {
    Sha256::digest(serde_json::to_vec(parsed).expect("it is plain data")).into()
}

impl Layout {
    /// `source` is the fabric's file. Devices that `earlier` has under the same name keep
    /// what is known of them.
    pub fn new(fabric: Fabric, source: &Source, earlier: Option<&Self>) -> Self {
        let switch = |name: &String| {
            let kept =
                earlier.and_then(|old| Some(old.switches[*old.switch_index.get(name)?].clone()));
            kept.unwrap_or_else(|| Arc::new(SwitchCell::new(name)))
        };
        let host = |name: &String| {
            let kept = earlier.and_then(|old| Some(old.hosts[*old.host_index.get(name)?].clone()));
            kept.unwrap_or_else(|| Arc::new(HostCell::new(name)))
        };
        let switch_names = || fabric.switches.iter().map(|switch| &switch.name);
        let host_names = || fabric.hosts.iter().map(|host| &host.name);
        let switch_index: HashMap<_, _> = switch_names().cloned().zip(0..).collect();
        let host_index: HashMap<_, _> = host_names().cloned().zip(0..).collect();
        let mut homes = vec![None; fabric.hosts.len()];
        for (switch, port) in fabric.ports() {
            if let Some(&host) = port.host().and_then(|name| host_index.get(name)) {
                homes[host] = Some(switch_index[&switch.name]);
            }
        }
        // Rounds start from the earlier routes, which the switches hold only once its own are over.
        let settled = earlier.filter(|earlier| earlier.rounds.are_over());
        let transition = settled.map(|earlier| fabric.transition_from(&earlier.fabric));
        Self {
            file: Blob::of(source),
            meaning: meaning(&fabric),
            forwarding: fabric.forwarding(),
            rounds: Rounds::new(transition.unwrap_or_default()),
            ports: fabric.ports().count(),
            switches: switch_names().map(switch).collect(),
            hosts: host_names().map(host).collect(),
            homes,
            switch_index,
            host_index,
            fabric,
        }
    }
}
