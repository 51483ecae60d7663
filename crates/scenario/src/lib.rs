//! The scenario file: a topology, a policy and traffic.

mod addresses;
mod chain;
mod changes;
mod collective;
mod columns;
mod coverage;
mod delay;
mod fabric_file;
mod fat_tree;
mod keys;
mod leaf_spine;
mod links;
mod output;
mod programs;
mod roce;
mod sizes;
mod star;
mod tcp;
mod topology;
mod trace;
mod traffic;
mod waits;
mod warnings;
mod workload;

use std::path::Path;
use std::sync::Arc;

use quench_yaml::keys::Mapping;

pub use addresses::flow_addresses;
pub use chain::{Dumbbell, ParkingLot};
pub use changes::{Cable, Change};
pub use collective::{Collective, Operation};
pub use delay::Delay;
pub use fabric_file::FabricFile;
pub use fat_tree::FatTree;
use keys::ScenarioKeys;
pub use keys::{MAX_FLOWS, schema_definitions};
pub use leaf_spine::LeafSpine;
pub use links::Links;
pub use output::{Dialect, HpccOutput, MAX_SIZE_BINS};
pub use programs::{OwnProgram, ProgramFile, Recorded};
use quench_fabric::Fabric;
use quench_policy::{Plan, Policy, Sender};
use quench_units::{Bytes, Time};
use quench_yaml::document::{self, Item};
use quench_yaml::{Edit, FORMAT_VERSION, Problem, Problems, Source};
pub use roce::{ROCE_HEADERS, Roce, RoceWindow};
use serde::Serialize;
pub use sizes::Sizes;
pub use star::Star;
pub use tcp::Tcp;
use topology::PartialTopology;
pub use topology::{MAX_HOSTS, Topology};
pub use trace::{Arrival, Trace};
pub use traffic::{Bursts, Flow, Step, Transport};
pub use waits::{Wait, awaiting, waits};
pub use workload::{Arrivals, Attached, Incast, Workload};

const DEFAULT_DURATION: Time = Time::from_secs(20);

/// A scenario, with its defaults filled in. [`files`](Self::files) writes it out.
#[derive(Debug, Clone, Serialize)]
pub struct Scenario {
    pub version: u32,
    pub topology: Topology,
    pub policy: Policy,
    /// The changes of policy and of links, in order of time.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub changes: Vec<Change>,
    #[serde(rename = "traffic")]
    pub flows: Vec<Flow>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub workloads: Vec<Workload>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub programs: Vec<OwnProgram>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tcp: Option<Tcp>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub roce: Option<Roce>,
    /// The largest flow of each size class but the last, in ascending order.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub size_bins: Option<Vec<Bytes>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub hpcc_output: Option<HpccOutput>,
    /// The length of a run, with its warm-up.
    pub duration: Time,
    /// The start of a run, which no figure includes.
    pub warmup: Time,
    /// The fabric that `topology` stands for. It is built once, as that may take a graph search.
    #[serde(skip)]
    fabric: Arc<Fabric>,
}

/// Fetches the file that a scenario names by this path.
pub type Loader<'a> = &'a dyn Fn(&str) -> Result<Source, Problem>;

impl Scenario {
    /// The name of the first of its [`files`](Self::files).
    pub const FILE: &str = "scenario.yaml";

    /// Reads a scenario file, and the files that it names relative to its own folder.
    pub fn read(path: &Path) -> Result<Self, Problems> {
        Self::read_through(path, &[], Source::open)
    }

    /// Like [`read`](Self::read), but applies `edits`, and opens every file through `read`.
    pub fn read_through(
        path: &Path,
        edits: &[Edit],
        read: impl Fn(&Path) -> Result<Source, Problem>,
    ) -> Result<Self, Problems> {
        let folder = path.parent().unwrap_or(path);
        Self::parse(&read(path)?.with_edits(edits), &|name| read(&folder.join(name)))
    }

    pub fn parse(source: &Source, load: Loader<'_>) -> Result<Self, Problems> {
        document::read(source, |root| read(root, load))
    }

    /// Serializes the scenario and its fabric, as file names and texts. Together with the
    /// [`attached_files`](Self::attached_files), these are self-contained.
    pub fn files(&self) -> Vec<(String, String)> {
        fn yaml(value: &impl Serialize) -> String {
            serde_saphyr::to_string(value).expect("its keys are all text")
        }
        let mut files = vec![(Self::FILE.into(), yaml(self))];
        if let Topology::File(file) = &self.topology {
            files.push((FabricFile::NAME.into(), yaml(&file.fabric)));
        }
        files
    }

    /// Gives each file of a workload or of a program once, under the name by which
    /// [`files`](Self::files) refers to it.
    pub fn attached_files(&self) -> impl Iterator<Item = &Source> {
        workload::copies(&self.workloads).chain(programs::copies(&self.programs))
    }

    /// Finds a key or an algorithm of the scenario that only the simulator supports.
    pub fn simulator_key(&self) -> Option<&'static str> {
        let keys = [
            (self.flows.iter().any(|flow| flow.stop.is_some()), "stop"),
            (self.flows.iter().any(|flow| !flow.after.is_empty()), "after"),
            (!self.workloads.is_empty(), "workloads"),
            (self.tcp.is_some(), "tcp"),
            (self.roce.is_some() || self.transports().any(Transport::is_roce), "roce"),
            (self.size_bins.is_some(), "size_bins"),
            (self.hpcc_output.is_some(), "hpcc_output"),
            (self.flows.iter().any(|flow| flow.bursts.is_some()), "burst"),
        ];
        let sender = self.senders().find(|sender| !sender.runs_on_linux());
        let key = keys.into_iter().find_map(|(is_used, key)| is_used.then_some(key));
        let in_policy = self.policies().flat_map(Policy::simulator_only).next();
        sender.map(Sender::algorithm).or(in_policy.map(|(_, name, _)| name)).or(key)
    }

    /// Gives the senders that the flows, the workloads and the policies name.
    pub fn senders(&self) -> impl Iterator<Item = Sender> {
        self.transports().filter_map(Transport::sender).chain(self.host_senders())
    }

    /// Gives the transport of each flow and of each workload.
    fn transports(&self) -> impl Iterator<Item = Transport> {
        let listed = self.flows.iter().map(|flow| flow.transport);
        listed.chain(self.workloads.iter().map(|workload| workload.transport))
    }

    /// Gives the senders that any of the policies assigns to hosts.
    pub fn host_senders(&self) -> impl Iterator<Item = Sender> {
        self.policies().flat_map(Policy::senders).map(|(sender, _)| sender)
    }

    /// Whether a switch may pause a host: it has a shared buffer, or some policy a lossless queue.
    pub fn may_pause(&self) -> bool {
        let mut queues = self.policies().flat_map(Policy::bindings).filter_map(|(_, it)| it.queue);
        self.fabric.switches.iter().any(|it| it.shared_buffer.is_some())
            || queues.any(|it| it.is_lossless)
    }

    pub fn policies(&self) -> impl Iterator<Item = &Policy> {
        [&self.policy].into_iter().chain(self.policy_changes().map(|(_, policy)| policy))
    }

    /// The topology as a fabric of embedded switches, in which every host has an address and every
    /// port the delay that a run gives it.
    pub fn fabric(&self) -> Fabric {
        Fabric::clone(&self.fabric)
    }
}

fn read(item: Item<'_>, load: Loader<'_>) -> Option<Scenario> {
    let keys = ScenarioKeys::open(item)?;
    keys.version().read();
    let topology = keys.topology().item().map(|item| PartialTopology::read(item, load));
    let topology = topology.unwrap_or_default();
    let mut fabric = topology.complete.as_ref().map(Topology::fabric);
    let programs = keys.programs().item().zip(fabric.as_mut());
    let programs = programs.map_or(Vec::new(), |(list, fabric)| programs::read(list, load, fabric));
    if let Some((fabric, item)) = fabric.as_ref().zip(keys.get("topology")) {
        fabric.check_round_trip(item);
    }
    let read_policy = |item: Item<'_>| read_policy(item, load, fabric.as_ref());
    let policy = keys.policy().item().and_then(read_policy).unwrap_or_default();

    let duration = keys.duration().read_or(DEFAULT_DURATION);
    let warmup =
        keys.warmup().item().and_then(|item| time_in_run(item, duration)).unwrap_or_default();

    let read_changes = |list| changes::read(list, fabric.as_ref(), duration, read_policy);
    let changes = keys.changes().item().and_then(read_changes).unwrap_or_default();

    let read_flows =
        |list| traffic::read(list, topology.groups.as_ref(), fabric.as_ref(), duration);
    let flows = keys.traffic().item().map_or(Vec::new(), read_flows);
    let reader = workload::Reader {
        load,
        groups: topology.groups.as_ref(),
        fabric: fabric.as_ref(),
        duration,
    };
    let workloads = keys.workloads().item().and_then(|list| reader.read(list)).unwrap_or_default();
    let tcp = keys.tcp().item().and_then(Tcp::read);
    let roce = keys.roce().item().and_then(|item| Roce::read_for(item, fabric.as_ref()));
    let size_bins = keys.size_bins().item().and_then(output::size_bins);
    let hpcc_output = keys.hpcc_output().item().and_then(HpccOutput::read);
    let (mut topology, mut fabric, duration) = (topology.complete?, fabric?, duration?);
    if let Topology::File(file) = &mut topology {
        file.warnings.extend(addresses::complete(&mut file.fabric, &flows, !workloads.is_empty()));
        fabric.hosts.clone_from(&file.fabric.hosts);
    }
    Some(Scenario {
        version: FORMAT_VERSION,
        topology,
        policy,
        changes,
        flows,
        workloads,
        programs,
        tcp,
        roce,
        size_bins,
        hpcc_output,
        duration,
        warmup,
        fabric: fabric.into(),
    })
}

/// Reads a time that must be before the end of the run, if the duration is known.
fn time_in_run(item: Item<'_>, duration: Option<Time>) -> Option<Time> {
    let time: Time = item.parse()?;
    if let Some(duration) = duration.filter(|&duration| time >= duration) {
        let cause = format!("{time} is not before the end of the run, at {duration}");
        return item.refuse(cause, "lower it, or raise `duration`");
    }
    Some(time)
}

/// Reads a policy or the path of one, and checks it against the fabric if that is known.
fn read_policy(item: Item<'_>, load: Loader<'_>, fabric: Option<&Fabric>) -> Option<Policy> {
    let read = |item: Item<'_>, whole_file| {
        let policy = Policy::read(item, whole_file, fabric)?;
        if let Some(fabric) = fabric {
            Plan::or_report(item, &policy, fabric, &quench_targets::AllTargets)?;
        }
        Some(policy)
    };
    match item.as_text() {
        Some(_) => {
            read_edited_file(item, load, |source| document::read(source, |root| read(root, true)))
        }
        None => read(item, false),
    }
}

/// Like [`read_file`], for a YAML file, to which the edits that reach into it are applied.
fn read_edited_file<T>(
    path: Item<'_>,
    load: Loader<'_>,
    parse: impl FnOnce(&Source) -> Result<T, Problems>,
) -> Option<T> {
    read_file(path, load, |source| parse(&Source { edits: path.take_edits(), ..source.clone() }))
}

/// Reads the file at `path`. Its problems join those of the scenario.
fn read_file<T>(
    path: Item<'_>,
    load: Loader<'_>,
    parse: impl FnOnce(&Source) -> Result<T, Problems>,
) -> Option<T> {
    match load(path.text()?).map(|source| parse(&source)) {
        Ok(Ok(value)) => return Some(value),
        Ok(Err(problems)) => path.record_all(problems),
        Err(problem) => {
            path.report(format!("{}: {}", problem.location, problem.cause), problem.fix)
        }
    }
    None
}
