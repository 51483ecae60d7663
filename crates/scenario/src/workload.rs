//! Many flows with sizes, which are drawn at random or read from a file.

mod files;

use std::collections::HashSet;

pub use files::Attached;
use files::{Attachment, Files, Format};
use quench_fabric::{DEFAULT_PACKET_SIZE, Fabric};
use quench_units::{Bytes, Fraction, Time};
use quench_yaml::Source;
use quench_yaml::document::Item;
use quench_yaml::keys::Mapping;
use quench_yaml::suggest::Suggester;
use serde::Serialize;

use super::keys::{MAX_WORKLOADS, Protocol, STAR_SENDERS, WorkloadKeys};
use super::topology::HostGroups;
use super::{Collective, Loader, Sizes, Trace, Transport, traffic};

/// The keys of a workload that is drawn at random.
const POISSON_KEYS: [&str; 5] = ["sizes", "incast", "load", "from", "to"];
/// This lets 1,024 hosts send all to all.
const MAX_COLLECTIVE_FLOWS: usize = 1 << 20;

quench_yaml::mapping! {
    /// Bursts in which several hosts, drawn at random, start to send to another at the same instant.
    #[derive(Debug, Clone, Copy, PartialEq, Eq)]
    pub struct Incast {
        /// How many hosts send in each burst.
        senders: u16 = STAR_SENDERS, required "60";
        /// The payload that each of them sends.
        size: Bytes = Bytes(1)..=Bytes(1_000_000_000_000), required "500 KB";
    }
}

/// One entry of a scenario's `workloads`.
#[derive(Debug, Clone, Serialize)]
pub struct Workload {
    pub name: String,
    #[serde(flatten)]
    pub arrivals: Arrivals,
    #[serde(flatten)]
    format: Format,
    #[serde(flatten)]
    pub transport: Transport,
    pub dscp: u8,
    /// Flows begin between these times.
    pub start: Time,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub stop: Option<Time>,
}

#[derive(Debug, Clone, Serialize)]
#[serde(untagged)]
pub enum Arrivals {
    /// Each source starts flows at random times, each to one of the destinations other than itself.
    Poisson {
        sizes: Attached<Sizes>,
        /// The payload that a source offers, as a part of its link's rate.
        load: Fraction,
        from: Vec<String>,
        to: Vec<String>,
    },
    /// Bursts begin at random times, each to one of the destinations from some of the other sources.
    Incast {
        incast: Incast,
        /// The payload that the bursts offer, as a part of the rate of all the sources' links.
        load: Fraction,
        from: Vec<String>,
        to: Vec<String>,
    },
    Trace {
        trace: Attached<Trace>,
    },
    Collective(Collective),
}

/// Gives the copy of each file that `workloads` name, once.
pub(super) fn copies(workloads: &[Workload]) -> impl Iterator<Item = &Source> {
    attachments(workloads).map(|attachment| &attachment.copy)
}

pub(super) fn warnings(workloads: &[Workload]) -> impl Iterator<Item = String> {
    attachments(workloads).flat_map(|attachment| attachment.warnings.iter().cloned())
}

fn attachments(workloads: &[Workload]) -> impl Iterator<Item = &Attachment> {
    let all = workloads.iter().filter_map(|workload| match &workload.arrivals {
        Arrivals::Poisson { sizes, .. } => Some(&*sizes.file),
        Arrivals::Incast { .. } | Arrivals::Collective(_) => None,
        Arrivals::Trace { trace } => Some(&*trace.file),
    });
    let mut names = HashSet::new();
    all.filter(move |attachment| names.insert(attachment.copy.name()))
}

/// Reads workloads against the rest of the scenario. A part that could not be read is `None`.
pub(super) struct Reader<'a> {
    pub load: Loader<'a>,
    pub groups: Option<&'a HostGroups>,
    pub fabric: Option<&'a Fabric>,
    pub duration: Option<Time>,
}

impl Reader<'_> {
    pub fn read(&self, list: Item<'_>) -> Option<Vec<Workload>> {
        if list.items().len() > MAX_WORKLOADS {
            return list
                .refuse(format!("there are more than {MAX_WORKLOADS} workloads"), "merge some");
        }
        let (mut files, mut names) = (Files::new(self.load), HashSet::new());
        Some(list.each(|item| {
            files.workload += 1;
            let workload = self.workload(item, &mut files)?;
            if !names.insert(workload.name.clone()) {
                let cause = format!("an earlier workload is also called `{}`", workload.name);
                return item.refuse(cause, "give each its own `name`");
            }
            Some(workload)
        }))
    }

    fn workload(&self, item: Item<'_>, files: &mut Files<'_>) -> Option<Workload> {
        let keys = WorkloadKeys::open(item)?;
        let (sender, dscp) = (keys.sender().read(), keys.dscp().read().unwrap_or(0));
        let name = keys.name().read_or(format!("workload{}", files.workload));
        let protocol = keys.kind().read_or(Protocol::Tcp);
        if let (Some(item), Some(sender), Some(protocol)) = (keys.sender().item(), sender, protocol)
        {
            traffic::check_sender(item, sender, protocol, self.fabric);
        }
        let (start, stop) =
            traffic::start_and_stop(keys.start().item(), keys.stop().item(), self.duration);
        let format = Format::read(&keys);
        if !keys.collective().is_given() {
            keys.forbid(&["size", "hosts", "repeats", "compute"], "belongs to a `collective`");
        }
        let arrivals = match keys.trace().item() {
            Some(path) => {
                keys.forbid(&POISSON_KEYS, "cannot stand beside `trace`");
                keys.forbid(&["collective"], "cannot stand beside `trace`");
                Arrivals::Trace { trace: files.trace(path, format.as_ref()?, self.fabric?)? }
            }
            None if keys.collective().is_given() => {
                Arrivals::Collective(self.collective(item, &keys)?)
            }
            None => self.poisson(item, &keys, format.as_ref(), files)?,
        };
        let transport = match protocol? {
            Protocol::Roce => Transport::Roce { sender },
            Protocol::Tcp | Protocol::Udp => Transport::Tcp { sender },
        };
        Some(Workload { name: name?, arrivals, format: format?, transport, dscp, start, stop })
    }

    fn collective(&self, item: Item<'_>, keys: &WorkloadKeys<'_>) -> Option<Collective> {
        keys.forbid(&POISSON_KEYS, "cannot stand beside `collective`");
        keys.forbid(&["columns", "unit", "stop"], "cannot stand beside `collective`");
        let (operation, size) = (keys.collective().read(), keys.size().required("64 MB").read());
        let (repeats, compute) = (keys.repeats().read_or(1), keys.compute().read_or(Time(0)));
        let hosts = self.hosts(keys.hosts().item())?;
        self.check_linked(item, hosts.iter(), "`hosts`")?;
        let (words, mut seen) =
            (keys.hosts().item().into_iter().flat_map(Item::items), HashSet::new());
        if let Some(twice) =
            words.flat_map(Item::split_at_commas).find(|word| !seen.insert(word.as_text()))
        {
            return twice.refuse("this host is already in the collective", "name each host once");
        }
        if hosts.len() < 2 {
            return item.refuse("a collective needs at least two hosts", "add to `hosts`");
        }
        let hosts = hosts.into_iter().map(String::from).collect();
        let collective = Collective {
            operation: operation?,
            size: size?,
            hosts,
            repeats: repeats?,
            compute: compute?,
        };
        match collective.flows() {
            ..=MAX_COLLECTIVE_FLOWS => Some(collective),
            flows => item.refuse(
                format!(
                    "this takes {flows} flows, and a collective has at most {MAX_COLLECTIVE_FLOWS}"
                ),
                "use fewer `hosts`",
            ),
        }
    }

    /// Without a `list`, these are all hosts.
    fn hosts(&self, list: Option<Item<'_>>) -> Option<Vec<&str>> {
        match list {
            Some(list) => traffic::hosts(list, self.groups?, &Suggester::default()),
            None => Some(self.groups?.hosts.iter().map(String::as_str).collect()),
        }
    }

    /// Checks that there are paths among all the `hosts`, which the entry gives under `keys`.
    fn check_linked<'h>(
        &self,
        item: Item<'_>,
        hosts: impl Iterator<Item = &'h &'h str>,
        keys: &str,
    ) -> Option<()> {
        let (components, mut hosts) = (traffic::components(self.fabric?), hosts.peekable());
        let first = components[**hosts.peek()?];
        let Some(apart) = hosts.find(|host| first.is_none() || components[**host] != first) else {
            return Some(());
        };
        let cause = format!("no path leads between {apart} and the other hosts");
        item.refuse(cause, format!("link them, or leave it out of {keys}"))
    }

    fn poisson(
        &self,
        item: Item<'_>,
        keys: &WorkloadKeys<'_>,
        format: Option<&Format>,
        files: &mut Files<'_>,
    ) -> Option<Arrivals> {
        if POISSON_KEYS.iter().all(|key| keys.get(key).is_none()) {
            keys.trace().required("flows.txt").item()?;
        }
        keys.forbid(&["columns"], "belongs to a `trace`");
        let packet_size = self.fabric.map_or(DEFAULT_PACKET_SIZE, |fabric| fabric.packet_size);
        let incast = keys.incast().item().map(|item| (item, Incast::read(item)));
        if incast.is_some() {
            keys.forbid(&["sizes", "unit"], "cannot stand beside `incast`");
        }
        let sizes =
            incast.is_none().then(|| keys.sizes().required("web-search.txt").item()).flatten();
        let sizes = sizes.and_then(|path| files.sizes(path, format?, packet_size));
        let load = keys.load().required("50%").read();
        let [from, to] = [keys.from().item(), keys.to().item()].map(|list| self.hosts(list));
        let (fabric, mut from, to) = (self.fabric?, from?, to?);
        from.retain(|source| to != [*source]);
        if from.is_empty() {
            return item.refuse("this entry sends from a host to itself", "change `from` or `to`");
        }
        self.check_linked(item, from.iter().chain(&to), "`from` and `to`")?;
        let rates = fabric.link_rates();
        if let Some(host) = from.iter().find(|host| !rates.contains_key(**host)) {
            return item
                .refuse(format!("the link of {host} has no `rate` to load"), "give its port one");
        }
        let others = from.len() - usize::from(to.iter().any(|sink| from.contains(sink)));
        let [from, to] = [from, to].map(|names| names.into_iter().map(String::from).collect());
        match incast {
            None => Some(Arrivals::Poisson { sizes: sizes?, load: load?, from, to }),
            Some((item, incast)) if usize::from(incast?.senders) > others => item.refuse(
                format!("a destination has only {others} other hosts that may send to it"),
                "lower `senders`, or add hosts",
            ),
            Some((_, incast)) => Some(Arrivals::Incast { incast: incast?, load: load?, from, to }),
        }
    }
}
