//! A topology that is read from a fabric file.

use std::collections::{BTreeSet, HashSet};
use std::mem::take;

use quench_fabric::{Fabric, Pipeline, Switch, Target};
use quench_targets::capabilities;
use quench_yaml::document::Item;
use quench_yaml::{names, printable};
use serde::{Serialize, Serializer};

use super::topology::{HostGroups, MAX_HOSTS, PartialTopology, Topology};
use super::{Delay, Loader, read_edited_file};

/// The receiver is the last host that has a link, and the senders are the others that do.
#[derive(Debug, Clone, Serialize)]
pub struct FabricFile {
    #[serde(serialize_with = "by_name")]
    pub(super) fabric: Fabric,
    /// The warnings about settings and addresses that a run cannot use.
    #[serde(skip)]
    pub(super) warnings: Vec<String>,
}

fn by_name<S: Serializer>(_: &Fabric, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_str(FabricFile::NAME)
}

impl FabricFile {
    /// The name of the fabric's copy, when the scenario is written out.
    pub(super) const NAME: &str = "scenario.fabric.yaml";

    pub(super) fn read(path: Item<'_>, load: Loader<'_>) -> PartialTopology {
        let Some(file) = Self::read_fabric(path, load) else { return PartialTopology::default() };
        let fabric = &file.fabric;
        let linked: HashSet<&str> = fabric.ports().filter_map(|(_, port)| port.host()).collect();
        let names = fabric.hosts.iter().map(|host| host.name.clone());
        let (mut hosts, unlinked): (Vec<_>, Vec<_>) =
            names.partition(|name| linked.contains(&**name));
        let senders = hosts.len().saturating_sub(1);
        hosts.splice(senders..senders, unlinked);
        PartialTopology {
            complete: Some(Topology::File(file)),
            groups: Some(HostGroups::new(hosts, senders)),
        }
    }

    /// Reads the fabric, and drops the keys that say how to reach real switches, because a run
    /// starts its own.
    fn read_fabric(path: Item<'_>, load: Loader<'_>) -> Option<Self> {
        let mut fabric = read_edited_file(path, load, quench_targets::read_fabric)?;
        if fabric.ports().next().is_none() {
            return path.refuse("this fabric has no port", "give its switches `ports`");
        }
        if fabric.hosts.len() > MAX_HOSTS {
            let cause = format!("this fabric has more than {MAX_HOSTS} hosts");
            return path.refuse(cause, "run a part of it");
        }
        let warnings = ignored(&fabric);
        for (switch, device_id) in fabric.switches.iter_mut().zip(1..) {
            let own = Switch::new(take(&mut switch.name), take(&mut switch.ports));
            let Switch { mac, shared_buffer, pfc_watchdog, .. } = *switch;
            let gateway = take(&mut switch.gateway);
            // The simulator imitates a fixed-function switch with entries of its own.
            let target = match switch.target.is_fixed_function {
                true => Target { options: Vec::new(), ..switch.target },
                false => Target::EMBEDDED,
            };
            *switch =
                Switch { device_id, target, mac, gateway, shared_buffer, pfc_watchdog, ..own };
        }
        Some(Self { fabric, warnings })
    }

    /// Gives the fabric with the delays of a run. If no port has a delay, any two hosts are the
    /// fabric's `rtt` apart.
    pub(super) fn with_delays(&self) -> Fabric {
        let mut fabric = self.fabric.clone();
        if let Some(rtt) = fabric.rtt.filter(|_| !fabric.has_delays()) {
            let ports = fabric.switches.iter_mut().flat_map(|switch| &mut switch.ports);
            for (position, port) in ports.filter(|port| port.host().is_some()).enumerate() {
                port.delay = Delay::BetweenHosts(rtt).of_host(position);
            }
        }
        fabric
    }
}

/// Gives a warning for each setting of `fabric` that a run ignores, other than the keys that only
/// say how to reach a real switch.
fn ignored(fabric: &Fabric) -> Vec<String> {
    let on_switches = |is_set: &dyn Fn(&Switch) -> bool, key: &str, instead: &str| {
        let found = Vec::from_iter(fabric.switches.iter().filter(|s| is_set(s)).map(|s| &s.name));
        (!found.is_empty()).then(|| {
            format!("{key} is ignored on {}: {instead}", printable(&names::list(found), 200))
        })
    };
    let pipeline = on_switches(
        &|switch| switch.pipeline == Pipeline::External && !switch.target.is_fixed_function,
        "`pipeline: external`",
        "a run uses Quench's own program, unless the scenario has `programs`",
    );
    let difference = |switch: &Switch| capabilities(&switch.target).difference_in_runs();
    let differences = BTreeSet::from_iter(fabric.switches.iter().filter_map(difference));
    let targets = differences.into_iter().filter_map(|it| {
        let key = format!("the {} `target`", it.family);
        on_switches(&|switch| difference(switch) == Some(it), &key, it.explanation)
    });
    let rtt = fabric.rtt.and_then(|rtt| match fabric.link_round_trips() {
        Some(links) => (*links.end() != rtt).then(|| {
            format!(
                "`rtt` is {rtt}, but the ports' delays put hosts at most {} apart: a run follows \
                 the delays, and the policy's defaults follow `rtt`; remove `rtt` to make them agree",
                links.end()
            )
        }),
        None => fabric.min_rtt.map(|_| {
            format!(
                "the `min` of `rtt` is ignored: a run puts any two hosts {rtt} apart; give the \
                 ports a `delay` to make their round trips differ"
            )
        }),
    });
    pipeline.into_iter().chain(targets).chain(rtt).collect()
}
