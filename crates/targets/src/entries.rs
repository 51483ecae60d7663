//! Table entries, and the entries that the v1model and the Tofino program have in common.

use quench_congestion::reaction::Notifier;
use quench_fabric::{Forwarding, IpNet, Switch};
use quench_mechanisms::Action;
use quench_policy::plan::{Class, NOTIFICATION_QUEUE, PortPlan, SwitchPlan};
use quench_units::{Bytes, QueueId};
use quench_yaml::SourceLocation;

use crate::{capabilities, routes};

pub const CLASSES: &str = "quench_classes";
/// The two tables that choose a packet's queue. Without them, everything is in queue 0.
pub const QUEUES: &str = "quench_queues";
pub const NOTIFICATION_QUEUES: &str = "quench_notification_queues";
/// The ports on which QCN notifications may come in.
pub const TRUSTED: &str = "quench_trusted";
pub(crate) const NEXT_HOPS: &str = "quench_next_hops";
pub(crate) const IPV4: &str = "quench_ipv4";
pub(crate) const IPV6: &str = "quench_ipv6";
pub const L2: &str = "quench_l2";

/// The multicast group that floods frames for unknown destinations.
pub const FLOOD_GROUP: u32 = 1;

/// What an entry matches in one key field.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Match {
    Exact(u64),
    Prefix(IpNet),
    /// This matches the first `length` bits of `value`, whose other bits are 0.
    Leading {
        value: u64,
        length: u32,
    },
}

impl Match {
    pub(crate) fn exact(value: impl Into<u64>) -> Self {
        Self::Exact(value.into())
    }

    /// Gives the value, and the prefix length if the match is not exact.
    pub fn bits(self) -> (u128, Option<u32>) {
        match self {
            Self::Exact(value) => (value.into(), None),
            Self::Leading { value, length } => (value.into(), Some(length)),
            Self::Prefix(IpNet::V4(net)) => {
                (net.addr().to_bits().into(), Some(net.prefix_len().into()))
            }
            Self::Prefix(IpNet::V6(net)) => (net.addr().to_bits(), Some(net.prefix_len().into())),
        }
    }
}

/// An entry of a table, by the names in the P4 program.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Entry {
    pub table: &'static str,
    pub key: Vec<(&'static str, Match)>,
    pub action: &'static str,
    pub parameters: Vec<(&'static str, u64)>,
    /// The rule that needs this entry, for the error if a user's program lacks the table.
    pub rule: Option<SourceLocation>,
}

impl Entry {
    pub(crate) fn new(
        table: &'static str,
        key: Vec<(&'static str, Match)>,
        (action, parameters): Action,
    ) -> Self {
        Self { table, key, action, parameters, rule: None }
    }

    /// Makes an entry that is keyed by port and class.
    pub(crate) fn of_class(
        table: &'static str,
        port: &PortPlan,
        class: &Class,
        action: Action,
    ) -> Self {
        let key = vec![("port", Match::exact(port.id)), ("class", Match::exact(class.id))];
        Self::new(table, key, action).needed_by(class)
    }

    pub(crate) fn needed_by(self, class: &Class) -> Self {
        Self { rule: Some(class.rule.clone()), ..self }
    }
}

/// Everything that one switch's pipeline must hold.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct PipelineEntries {
    /// Within a table, a longer prefix comes before a shorter one.
    pub entries: Vec<Entry>,
    /// The ports of [`FLOOD_GROUP`].
    pub flood: Vec<u16>,
    /// Each VLAN's multicast group, and the port and the instance of each of its replicas.
    pub vlan_groups: Vec<(u32, Vec<(u16, u16)>)>,
    /// Each clone session's id, and its egress port.
    pub clone_sessions: Vec<(u32, u16)>,
    /// The queue of all clones, which become notifications.
    pub clone_queue: QueueId,
}

impl PipelineEntries {
    /// Translates a switch's plan for that switch's target.
    pub fn new(
        switch: &Switch,
        plan: &SwitchPlan,
        forwarding: &Forwarding,
        packet_size: Bytes,
    ) -> Self {
        capabilities(&switch.target).entries(switch, plan, forwarding, packet_size)
    }

    /// Adds the classifier's and the forwarding tables' entries to a program's own `entries`.
    pub(crate) fn with_common_entries(
        mut entries: Vec<Entry>,
        clone_sessions: Vec<(u32, u16)>,
        plan: &SwitchPlan,
        forwarding: &Forwarding,
    ) -> Self {
        entries.extend(plan.ports.iter().flat_map(classifier_entries));
        entries.extend(forwarding_entries(forwarding));
        Self { entries, flood: forwarding.flood.clone(), clone_sessions, ..Self::default() }
    }

    /// Lets the notifications that the switch makes overtake data.
    pub(crate) fn prioritize_own_notifications(&mut self, plan: &SwitchPlan) {
        if plan.notifiers.contains(&Notifier::Switch) {
            self.clone_queue = NOTIFICATION_QUEUE;
        }
    }

    /// Lets the notifications that cross the switch overtake data. Any host can send one of DCQCN,
    /// so a kind to which no host reacts gets no priority.
    pub(crate) fn prioritize_forwarded_notifications(&mut self, plan: &SwitchPlan) {
        self.entries.extend(plan.notifiers.iter().map(|notifier| {
            // These are the values of `quench_notifier_t`.
            let number = match notifier {
                Notifier::Switch => 1,
                Notifier::Receiver => 2,
            };
            let key = vec![("notifier", Match::Exact(number))];
            Entry::new(NOTIFICATION_QUEUES, key, set_queue(NOTIFICATION_QUEUE))
        }));
    }
}

pub(crate) fn set_queue(queue: QueueId) -> Action {
    ("quench_set_queue", vec![("queue", queue.get().into())])
}

/// Gives the prefixes, longest first, that select each class in a key of `bits` bits that holds a
/// DSCP. The last one matches all else, which is class 0 or else no class.
pub(crate) fn dscp_prefixes(
    port: &PortPlan,
    bits: u32,
) -> impl Iterator<Item = (Vec<Match>, Option<&Class>)> {
    let exact = move |dscp: u8| Match::Leading { value: dscp.into(), length: bits };
    let selected = port.classes.iter().filter(|class| class.id != 0);
    let rest = port.classes.iter().find(|class| class.id == 0);
    selected
        .map(move |class| (class.dscp.iter().map(exact).collect(), Some(class)))
        .chain([(vec![Match::Leading { value: 0, length: 0 }], rest)])
}

/// The value of `quench_uses_t` for a class, which has a bit for each optional control.
fn uses_bits(class: &Class) -> u64 {
    class.mechanisms.controls().filter_map(|control| control.uses_bit).map(|bit| 1 << bit).sum()
}

/// A miss means class 0 with no optional control, so such a class needs no entry.
fn classifier_entries(port: &PortPlan) -> impl Iterator<Item = Entry> {
    let classes = port.classes.iter().map(|class| (class, uses_bits(class)));
    classes.filter(|(class, uses)| class.id != 0 || *uses != 0).flat_map(move |(class, uses)| {
        class.dscp.iter().map(move |dscp| {
            let key = vec![("port", Match::exact(port.id)), ("dscp", Match::exact(dscp))];
            let id = ("class", class.id.into());
            let action = match uses {
                0 => ("quench_set_class", vec![id]),
                _ => ("quench_set_class_using", vec![id, ("uses", uses)]),
            };
            Entry::new(CLASSES, key, action).needed_by(class)
        })
    })
}

pub(crate) fn forwarding_entries(forwarding: &Forwarding) -> Vec<Entry> {
    let mac_table = forwarding.mac_table.iter().map(|&(mac, port)| {
        let action = ("quench_forward", vec![("port", port.into())]);
        Entry::new(L2, vec![("destination", Match::exact(mac.to_bits()))], action)
    });
    let trusted = forwarding.trusted.iter().map(|&port| {
        Entry::new(TRUSTED, vec![("port", Match::exact(port))], ("quench_admit", vec![]))
    });
    mac_table.chain(trusted).chain(forwarding.router.iter().flat_map(routes::entries)).collect()
}
