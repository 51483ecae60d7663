//! A fabric, together with all that can be computed from it without a policy.

use std::collections::HashMap;
use std::sync::Arc;

use quench_fabric::{Fabric, Forwarding};
use quench_yaml::Source;
use sha2::{Digest, Sha256};

use super::agent_settings::FabricLists;
use super::devices::{HostHandle, SwitchHandle};
use super::rounds::RouteRounds;
use crate::store::history::Blob;

/// Revisions share one layout until the fabric changes. Its lists of switches and hosts are in the
/// fabric's order, and other modules refer to a device by that position.
pub struct Layout {
    pub fabric: Fabric,
    pub file: Blob,
    /// The [`canonical_hash`] of the fabric.
    pub canonical_hash: [u8; 32],
    pub forwarding: Vec<Forwarding>,
    /// The rounds that move the routes from the previous fabric's paths to this one's.
    pub rounds: RouteRounds,
    /// What every agent is told about the fabric.
    pub lists: FabricLists,
    /// The number of ports on all switches together.
    pub ports: usize,
    pub switches: Vec<Arc<SwitchHandle>>,
    pub hosts: Vec<Arc<HostHandle>>,
    /// For each host, the switch that it is attached to.
    pub host_switches: Vec<Option<usize>>,
    pub switch_index: HashMap<String, usize>,
    pub host_index: HashMap<String, usize>,
}

/// Hashes a parsed file. Files that differ only in comments or formatting have the same hash.
pub fn canonical_hash(parsed: &impl serde::Serialize) -> [u8; 32] {
    Sha256::digest(serde_json::to_vec(parsed).expect("it is plain data")).into()
}

impl Layout {
    /// `source` is the fabric's file. A device that `earlier` has under the same name keeps its
    /// handle.
    pub fn new(fabric: Fabric, source: &Source, earlier: Option<&Self>) -> Self {
        let switch = |name: &String| {
            let kept =
                earlier.and_then(|old| Some(old.switches[*old.switch_index.get(name)?].clone()));
            kept.unwrap_or_else(|| Arc::new(SwitchHandle::new(name)))
        };
        let host = |name: &String| {
            let kept = earlier.and_then(|old| Some(old.hosts[*old.host_index.get(name)?].clone()));
            kept.unwrap_or_else(|| Arc::new(HostHandle::new(name)))
        };
        let switch_names = || fabric.switches.iter().map(|switch| &switch.name);
        let host_names = || fabric.hosts.iter().map(|host| &host.name);
        let switch_index: HashMap<_, _> = switch_names().cloned().zip(0..).collect();
        let host_index: HashMap<_, _> = host_names().cloned().zip(0..).collect();
        let mut host_switches = vec![None; fabric.hosts.len()];
        for (switch, port) in fabric.ports() {
            if let Some(&host) = port.host().and_then(|name| host_index.get(name)) {
                host_switches[host] = Some(switch_index[&switch.name]);
            }
        }
        // The rounds start from the earlier fabric's routes. The switches hold those only if that
        // fabric's own rounds are over.
        let settled = earlier.filter(|earlier| earlier.rounds.are_over());
        let transition = settled.map(|earlier| fabric.transition_from(&earlier.fabric));
        Self {
            file: Blob::of(source),
            canonical_hash: canonical_hash(&fabric),
            forwarding: fabric.forwarding(),
            rounds: RouteRounds::new(transition.unwrap_or_default()),
            lists: FabricLists::new(&fabric),
            ports: fabric.ports().count(),
            switches: switch_names().map(switch).collect(),
            hosts: host_names().map(host).collect(),
            host_switches,
            switch_index,
            host_index,
            fabric,
        }
    }
}
