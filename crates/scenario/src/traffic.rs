//! Reads a scenario's `traffic`, and expands each entry into its flows.

use std::collections::{BTreeSet, HashMap, HashSet};

use quench_fabric::{Fabric, Paths};
use quench_policy::Sender;
use quench_targets::too_slow_for_hpcc;
use quench_units::{Bytes, Packets, Rate, Time};
use quench_yaml::document::Item;
use quench_yaml::kinds::{NAME, ValueKind};
use quench_yaml::suggest::Suggester;
use serde::Serialize;

use super::keys::{MAX_FLOWS, Pairing, Protocol, StepKeys, TrafficKeys};
use super::topology::HostGroups;
use super::{time_in_run, waits};

const MAX_STEPS: usize = 100;

/// One flow. A traffic entry gives `count` of them for each pair of its hosts.
#[derive(Debug, Clone, Serialize)]
pub struct Flow {
    #[serde(flatten)]
    pub transport: Transport,
    pub from: String,
    pub to: String,
    pub dscp: u8,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub name: Vec<String>,
    /// The flow starts `start` after this many of the flows with these names have finished.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub after: Vec<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub after_flows: Option<u32>,
    pub start: Time,
    /// The time at which the flow stops, whatever it has sent.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub stop: Option<Time>,
    /// The bytes of payload to send. A flow with no size is a long flow.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub size: Option<Bytes>,
    /// The changes of a fixed window, in order of time.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub steps: Vec<Step>,
    #[serde(flatten)]
    pub bursts: Option<Bursts>,
}

/// A fixed window's new size.
#[derive(Debug, Clone, Copy, Serialize)]
pub struct Step {
    pub at: Time,
    pub window: Packets,
}

/// UDP that is on and off in turns, for exponentially distributed times with these means.
#[derive(Debug, Clone, Copy, Serialize)]
pub struct Bursts {
    pub burst: Time,
    pub pause: Time,
}

impl Flow {
    /// Whether this is a long flow that has not stopped before `end`.
    pub fn stays_until(&self, end: Time) -> bool {
        self.size.is_none() && self.stop.is_none_or(|stop| stop >= end)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(tag = "kind", rename_all = "lowercase")]
pub enum Transport {
    Tcp {
        /// The congestion control, in place of the host's.
        #[serde(skip_serializing_if = "Option::is_none")]
        sender: Option<Sender>,
    },
    Udp {
        /// The rate of frames offered.
        rate: Rate,
    },
    Roce {
        /// The congestion control, in place of the host's sender or reaction.
        #[serde(skip_serializing_if = "Option::is_none")]
        sender: Option<Sender>,
    },
}

impl Transport {
    /// The value of `kind`.
    pub fn name(self) -> &'static str {
        match self {
            Self::Tcp { .. } => "tcp",
            Self::Udp { .. } => "udp",
            Self::Roce { .. } => "roce",
        }
    }

    /// The flow's own congestion control.
    pub fn sender(self) -> Option<Sender> {
        match self {
            Self::Tcp { sender } | Self::Roce { sender } => sender,
            Self::Udp { .. } => None,
        }
    }

    pub fn is_tcp(self) -> bool {
        matches!(self, Self::Tcp { .. })
    }

    pub fn is_roce(self) -> bool {
        matches!(self, Self::Roce { .. })
    }
}

/// Checks that the `sender` that is written at `item` suits the flows' `protocol` and their fabric.
pub(super) fn check_sender(
    item: Item<'_>,
    sender: Sender,
    protocol: Protocol,
    fabric: Option<&Fabric>,
) {
    let name = sender.algorithm();
    let slow = || fabric?.switches.iter().find_map(|it| Some((it, too_slow_for_hpcc(it)?)));
    match protocol {
        Protocol::Tcp if sender.is_for_roce() => {
            item.report(format!("`{name}` is a sender for RoCE"), "write `kind: roce`");
        }
        Protocol::Roce if !sender.is_for_roce() => item.report(
            format!("`{name}` is a sender for TCP"),
            "write `hpcc` or `timely`, or leave it out to follow the policy's `reaction`",
        ),
        _ => {
            if let Some((switch, reason)) =
                matches!(sender, Sender::Hpcc { .. }).then(slow).flatten()
            {
                let cause = format!("{} cannot stamp the packets of `hpcc`: {reason}", switch.name);
                item.report(cause, "raise the rate, or choose another sender");
            }
        }
    }
}

/// Numbers the part of the fabric that each host is linked to.
pub(super) fn components(fabric: &Fabric) -> HashMap<&str, Option<usize>> {
    let names = fabric.hosts.iter().map(|host| &*host.name);
    names.zip(Paths::new(fabric).components(fabric)).collect()
}

/// The paths and rates against which flows are checked.
struct Network<'a> {
    components: HashMap<&'a str, Option<usize>>,
    link_rates: HashMap<&'a str, Rate>,
    fastest: Option<Rate>,
}

impl<'a> Network<'a> {
    fn new(fabric: &'a Fabric) -> Self {
        Self {
            components: components(fabric),
            link_rates: fabric.link_rates(),
            fastest: fabric.max_port_rate(),
        }
    }

    /// Gives the rate that UDP from `host` offers if its `entry` has no `rate`.
    fn line_rate(&self, entry: Item<'_>, host: &str) -> Option<Rate> {
        self.link_rates.get(host).copied().or(self.fastest).or_else(|| {
            entry
                .refuse("no port has a `rate` for UDP to offer", "add one, such as `rate: 10 Mb/s`")
        })
    }
}

/// Reads all entries. `groups` and `fabric` are `None` if the topology could not be read that far.
pub(super) fn read(
    list: Item<'_>,
    groups: Option<&HostGroups>,
    fabric: Option<&Fabric>,
    duration: Option<Time>,
) -> Vec<Flow> {
    let network = fabric.map(Network::new);
    let suggester = Suggester::default();
    let mut flows = Vec::new();
    let (mut too_many, mut waiting) = (false, Vec::new());
    let read_entry = |item| {
        let keys = TrafficKeys::open(item)?;
        let (rate, sender) = (keys.rate().read_optional(), keys.sender().read());
        let protocol = keys.kind().read();
        match protocol {
            Some(Protocol::Tcp | Protocol::Roce) => {
                keys.forbid(&["rate", "burst", "pause"], "belongs to `kind: udp`")
            }
            Some(Protocol::Udp) => keys.forbid(&["sender"], "belongs to `kind: tcp`"),
            None => {}
        }
        if let (Some(item), Some(sender), Some(protocol)) = (keys.sender().item(), sender, protocol)
        {
            check_sender(item, sender, protocol, fabric);
        }
        let count = keys.count().read().unwrap_or(1) as usize;
        let dscp = keys.dscp().read().unwrap_or(0);
        let (start, stop) = start_and_stop(keys.start().item(), keys.stop().item(), duration);
        let stagger = keys.stagger().read().unwrap_or_default();
        let (steps, bursts) = (steps(&keys, sender, duration), bursts(&keys));
        let pairing = keys.pairs().read().unwrap_or(Pairing::All);
        let size = keys.size().read();
        let [name, after] =
            [keys.name().item(), keys.after().item()].map(|list| list.map_or(Vec::new(), names));
        let after_flows = keys.after_flows().read();
        if keys.after_flows().is_given() {
            keys.after().required("first").item();
        }
        if !after.is_empty() {
            keys.size().required("1 MB").item();
        }
        waiting.extend(keys.after().item().map(|item| (flows.len(), item)));
        let [from, to] =
            [keys.from().item(), keys.to().item()].map(|list| hosts(list?, groups?, &suggester));
        let (protocol, from, to) = (protocol?, from?, to?);
        if too_many {
            return None;
        }

        let sinks = |at: usize| match pairing {
            Pairing::All => &to[..],
            Pairing::InOrder => &to[at % to.len()..][..1],
        };
        let pairs = from
            .iter()
            .enumerate()
            .flat_map(|(at, from)| sinks(at).iter().map(move |to| (from, to)));
        let pairs: Vec<_> = pairs.filter(|(from, to)| from != to).take(MAX_FLOWS + 1).collect();
        if pairs.is_empty() {
            return item.refuse("this entry sends from a host to itself", "change `from` or `to`");
        }
        if flows.len() + pairs.len() * count > MAX_FLOWS {
            too_many = true;
            return item.refuse(
                format!("the traffic passes {MAX_FLOWS} flows here"),
                "use fewer hosts or a lower `count`",
            );
        }
        let network = network.as_ref()?;
        let last = start + Time(stagger.0.saturating_mul((pairs.len() * count - 1) as u64));
        if let Some(end) = stop.into_iter().chain(duration).min().filter(|end| last >= *end) {
            let cause = format!("the last of these flows would start at {last}, not before {end}");
            return keys.stagger().item()?.refuse(cause, "lower `stagger`");
        }
        let mut starts = (0..).map(|earlier| start + Time(stagger.0 * earlier));
        for (from, to) in pairs {
            let [near, far] =
                [from, to].map(|host| network.components.get(host).copied().flatten());
            if near.is_none() || near != far {
                let cause = format!("no path leads from {from} to {to}");
                return item.refuse(cause, "link them, with the `peer` of the fabric's ports");
            }
            let transport = match protocol {
                Protocol::Tcp => Transport::Tcp { sender },
                Protocol::Roce => Transport::Roce { sender },
                Protocol::Udp => {
                    Transport::Udp { rate: rate?.or_else(|| network.line_rate(item, from))? }
                }
            };
            let flow = Flow {
                transport,
                from: from.to_string(),
                to: to.to_string(),
                dscp,
                name: name.clone(),
                after: after.clone(),
                after_flows,
                start,
                stop,
                size,
                steps: steps.clone(),
                bursts,
            };
            flows.extend(starts.by_ref().take(count).map(|start| Flow { start, ..flow.clone() }));
        }
        Some(())
    };
    if list.checked(|| list.each(read_entry)).1 {
        check_waits(&flows, &waiting);
    }
    flows
}

fn names(list: Item<'_>) -> Vec<String> {
    list.each_non_empty(|item| NAME.read(item))
}

/// `entries` has the position of the first flow of each entry with an `after`, and that key's value.
fn check_waits(flows: &[Flow], entries: &[(usize, Item<'_>)]) {
    let (known, suggester) =
        (BTreeSet::from_iter(flows.iter().flat_map(|it| &it.name)), Suggester::default());
    let mut all_known = true;
    for (first, item) in entries {
        if let Some(name) = flows[*first].after.iter().find(|name| !known.contains(name)) {
            all_known = false;
            item.report(
                format!("no flow under `traffic` has the `name` {name}"),
                suggester.suggest(name, known.iter().map(|it| it.as_str())),
            );
        }
    }
    if let Some((_, item)) = entries.last().filter(|_| waits::signals(flows) > waits::MAX_SIGNALS) {
        let cause = format!("the hosts wait for more than {} flows in all", waits::MAX_SIGNALS);
        return item.report(cause, "let each host wait for fewer, or write a `collective`");
    }
    let stuck = (all_known && !entries.is_empty()).then(|| waits::first_stuck(flows)).flatten();
    if let Some((_, item)) =
        stuck.and_then(|flow| entries.iter().rfind(|(first, _)| *first <= flow))
    {
        item.report(
            "these flows can never start, as too few of those that they wait for can finish",
            "give each of those a `size`, and see that none of them waits for these",
        );
    }
}

fn steps(keys: &TrafficKeys<'_>, sender: Option<Sender>, duration: Option<Time>) -> Vec<Step> {
    let is_unreadable = sender.is_none() && keys.sender().is_given();
    if !is_unreadable && !matches!(sender, Some(Sender::Fixed { .. })) {
        keys.forbid(&["steps"], "needs the entry's own `sender: fixed`");
    }
    let step = |item: Item<'_>| {
        let keys = StepKeys::open(item)?;
        let at = keys.at().item().and_then(|item| time_in_run(item, duration));
        let window = keys.window().read();
        Some(Step { at: at?, window: window? })
    };
    let steps = keys.steps().item().and_then(|list| match list.items().len() {
        ..=MAX_STEPS => Some(list.each(step)),
        _ => list.refuse(format!("there are more than {MAX_STEPS} steps"), "split the run"),
    });
    let mut steps = steps.unwrap_or_default();
    steps.sort_by_key(|step| step.at);
    steps
}

fn bursts(keys: &TrafficKeys<'_>) -> Option<Bursts> {
    if !keys.burst().is_given() && !keys.pause().is_given() {
        return None;
    }
    let burst = keys.burst().required("200 ms").read();
    let pause = keys.pause().required("200 ms").read();
    Some(Bursts { burst: burst?, pause: pause? })
}

/// Reads the `start` and the `stop` of a traffic entry or a workload.
pub(super) fn start_and_stop(
    start: Option<Item<'_>>,
    stop: Option<Item<'_>>,
    duration: Option<Time>,
) -> (Time, Option<Time>) {
    let start = start.and_then(|item| time_in_run(item, duration)).unwrap_or_default();
    let stop = stop.and_then(|item| match item.parse()? {
        stop if stop > start => Some(stop),
        stop => item.refuse(format!("{stop} is not after the start, at {start}"), "raise it"),
    });
    (start, stop)
}

/// Reads the hosts that `list` names, without duplicates. A host's own name wins over a role.
pub(super) fn hosts<'a>(
    list: Item<'_>,
    groups: &'a HostGroups,
    suggester: &Suggester,
) -> Option<Vec<&'a str>> {
    let all = &groups.hosts;
    let mut listed = HashSet::new();
    let mut hosts = Vec::new();
    let mut read = |item: Item<'_>| {
        let name = item.text()?;
        let indices = match (groups.position(name), name) {
            (Some(index), _) => index..index + 1,
            (None, "senders" | "receiver" | "receivers") if groups.senders == 0 => {
                let cause = format!("`{name}` needs a fabric in which two hosts have a link");
                return item.refuse(cause, "name each host as the `peer` of a port");
            }
            (None, "all") => 0..all.len(),
            (None, "senders") => 0..groups.senders,
            (None, "receiver") => all.len() - 1..all.len(),
            (None, "receivers") => groups.senders..all.len(),
            (None, _) => {
                let roles = ["senders", "receiver", "receivers", "all"].into_iter();
                let known: Vec<_> = roles.chain(all.iter().map(String::as_str)).collect();
                let fix = suggester.suggest(name, known.into_iter());
                return item.refuse(format!("the topology has no host `{name}`"), fix);
            }
        };
        let new = indices.filter(|&index| listed.insert(index));
        hosts.extend(new.map(|index| &*all[index]));
        Some(())
    };
    let read_each = |item: Item<'_>| match item.text()? {
        text if groups.position(text).is_some() => read(item),
        _ => item.split_at_commas().into_iter().try_for_each(&mut read),
    };
    let (_, all_read) = list.checked(|| list.each_non_empty(read_each));
    all_read.then_some(hosts)
}
