//! A fabric, together with all that can be computed from it without a policy.

use std::collections::HashMap;
use std::sync::Arc;

use quench_fabric::{Fabric, LinkSet};
use quench_units::Time;
use quench_yaml::Source;
use sha2::{Digest, Sha256};
use tokio::sync::watch;

use super::agent_settings::FabricLists;
use super::devices::{HostHandle, SwitchHandle};
use super::links::LinkTable;
use super::rounds::{Reason, Routes};
use crate::store::history::Blob;

/// Revisions share one layout until the fabric changes. Its lists of switches and hosts are in the
/// fabric's order, and other modules refer to a device by that position.
pub struct Layout {
    pub fabric: Fabric,
    pub file: Blob,
    /// The [`canonical_hash`] of the fabric.
    pub canonical_hash: [u8; 32],
    pub links: watch::Sender<LinkTable>,
    /// The routes that the switches should hold. They start with the move from the previous
    /// fabric's paths, and the `rerouting` task then keeps them in line with `links`.
    pub routes: watch::Sender<Routes>,
    /// What every agent is told about the fabric.
    pub lists: FabricLists,
    /// The number of ports on all switches together.
    pub ports: usize,
    /// The shortest time between two readings of a link's probes.
    pub probe_period: Time,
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
        let links = earlier.map(|earlier| earlier.links.clone()).unwrap_or_default();
        let out_of_use = earlier.map(|earlier| earlier.routes().out_of_use()).unwrap_or_default();
        Self::build(fabric, source, earlier, links, &out_of_use)
    }

    /// Makes a new leader's first layout, whose routes avoid what the store has in `links` and in
    /// `out_of_use`.
    pub fn restored(
        fabric: Fabric,
        source: &Source,
        links: LinkTable,
        out_of_use: &LinkSet,
    ) -> Self {
        Self::build(fabric, source, None, watch::Sender::new(links), out_of_use)
    }

    /// Says what a port gets once no policy covers it any more.
    pub fn without_policy(&self) -> &'static str {
        let fixed = self.fabric.switches.iter().filter(|it| it.target.is_fixed_function).count();
        match fixed {
            0 => "tail drop",
            _ if fixed == self.fabric.switches.len() => "the settings that Quench found there",
            _ => "tail drop, or on SONiC the settings that Quench found there",
        }
    }

    pub fn routes(&self) -> Routes {
        self.routes.borrow().clone()
    }

    fn build(
        fabric: Fabric,
        source: &Source,
        earlier: Option<&Self>,
        links: watch::Sender<LinkTable>,
        out_of_use: &LinkSet,
    ) -> Self {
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
        let held = earlier.map(|earlier| (&earlier.fabric, earlier.routes()));
        let settled = held.as_ref().filter(|(_, routes)| routes.have_arrived());
        let start = settled.map(|(fabric, routes)| fabric.without(&routes.change.avoided));
        let avoided = fabric.delaying_returns(&links.borrow().avoided(&fabric), out_of_use);
        Self {
            file: Blob::of(source),
            canonical_hash: canonical_hash(&fabric),
            routes: watch::Sender::new(Routes::new(&fabric, avoided, start, Reason::NewFabric)),
            links,
            lists: FabricLists::new(&fabric),
            ports: fabric.ports().count(),
            probe_period: fabric.probe_period(),
            switches: switch_names().map(switch).collect(),
            hosts: host_names().map(host).collect(),
            host_switches,
            switch_index,
            host_index,
            fabric,
        }
    }
}
