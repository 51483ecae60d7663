//! Reads a switch's ports, each with the classes that its maps make.

use std::collections::{BTreeMap, HashMap, HashSet};

use quench_policy::DscpSet;
use quench_targets::sonic::schema::*;
use quench_targets::sonic::{Config, Ramp, Tables};
use quench_units::{Bytes, Fraction, QueueId, Rate, Time};

use super::{CHANNEL_MEMBERS, CHANNELS, NEIGHBORS, VLAN_MEMBERS};
use crate::sonic::remarks::Remarks;
use crate::sonic::values::cable_delay;

const ASSUMED_RATE: Rate = Rate::from_mbps(100_000);
const ASSUMED_CABLE: &str = "5m";
/// SONiC's default.
const DEFAULT_MTU: Bytes = Bytes(9100);

/// What one queue of a port does.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Profile {
    pub queue: QueueId,
    pub is_lossless: bool,
    /// This is `None` for a strict queue.
    pub weight: Option<u32>,
    pub marking: Option<Ramp>,
}

#[derive(Default)]
pub struct Port {
    pub id: u16,
    pub name: String,
    pub alias: Option<String>,
    pub rate: Rate,
    pub mtu: Bytes,
    /// This is `None` without a cable length.
    pub delay: Option<Time>,
    /// The device at the other end, and its port.
    pub neighbor: Option<(String, String)>,
    pub channel: Option<String>,
    pub is_in_vlan: bool,
    pub classes: Vec<(Profile, DscpSet)>,
    /// The keys of the fabric that follow from the buffer tables, and from the other switches.
    pub headroom: Option<Bytes>,
    pub alpha: Option<Fraction>,
    pub buffer: Option<Bytes>,
    pub peer: Option<String>,
    /// The position of the switch at the other end.
    pub far_switch: Option<usize>,
}

impl Port {
    pub fn is_lossless(&self) -> bool {
        self.classes.iter().any(|(profile, _)| profile.is_lossless)
    }

    /// Gives a port with no cable length a short one.
    pub fn assume_delay(&mut self, switch: &str, remarks: &mut Remarks) {
        if self.delay.is_none() {
            remarks.assume(
                switch,
                format!("a port with no {CABLE_LENGTH} has {ASSUMED_CABLE} of cable"),
            );
            self.delay = cable_delay(ASSUMED_CABLE);
        }
    }
}

/// Gives the port channel of each member. Older releases list the members in the channel's entry.
fn channels(tables: &Tables) -> HashMap<&str, &str> {
    let keyed = tables.entries(CHANNEL_MEMBERS).filter_map(|(key, _)| key.split_once('|'));
    let listed = tables.entries(CHANNELS).flat_map(|(channel, entry)| {
        entry
            .get("members")
            .into_iter()
            .flat_map(|it| it.split(','))
            .map(move |port| (channel, port))
    });
    keyed.chain(listed).map(|(channel, port)| (port, channel)).collect()
}

pub fn read_all(switch: &str, config: &Config<'_>, remarks: &mut Remarks) -> Vec<Port> {
    let (tables, mut ports) = (config.tables, Vec::new());
    let channels = channels(tables);
    let in_vlans = HashSet::<_>::from_iter(
        tables.entries(VLAN_MEMBERS).filter_map(|(key, _)| Some(key.split_once('|')?.1)),
    );
    // SONiC shuts a port down unless its entry says otherwise, but some files have no status at all.
    let has_status = tables.entries(PORT).any(|(_, entry)| entry.contains_key("admin_status"));
    if tables.has(PORT) && !has_status {
        remarks.assume(switch, "all ports are up, as none has an `admin_status`");
    }
    for name in config.ports() {
        let channel = channels.get(name).copied();
        let own = |field| tables.field(PORT, name, field);
        let of_channel = |field| tables.field(CHANNELS, channel?, field);
        let status = own("admin_status").or(has_status.then_some("down"));
        if [status, of_channel("admin_status")].contains(&Some("down")) {
            remarks.leave_out(switch, "the ports that are shut down");
            continue;
        }
        let number = |text: Option<&str>| text?.trim().parse::<u64>().ok();
        let rate = number(own("speed")).map(Rate::from_mbps);
        if rate.is_none() {
            remarks.assume(switch, format!("a port with no `speed` in {PORT} has {ASSUMED_RATE}"));
        }
        if channel.is_some() {
            remarks.assume(
                switch,
                "the members of a port channel are separate links, over which flows are hashed",
            );
        }
        let neighbor = |field| tables.field(NEIGHBORS, name, field).map(str::trim);
        ports.push(Port {
            name: name.into(),
            alias: own("alias").map(Into::into),
            rate: rate.unwrap_or(ASSUMED_RATE),
            mtu: number(of_channel("mtu").or(own("mtu"))).map_or(DEFAULT_MTU, Bytes),
            delay: config.cable_length(name).and_then(cable_delay),
            neighbor: neighbor("name")
                .filter(|it| !it.is_empty())
                .map(|it| (it.into(), neighbor("port").unwrap_or_default().into())),
            channel: channel.map(Into::into),
            is_in_vlan: in_vlans.contains(channel.unwrap_or(name)),
            classes: classes(switch, config, name, remarks),
            ..Port::default()
        });
    }
    ports
}

fn classes(
    switch: &str,
    config: &Config<'_>,
    port: &str,
    remarks: &mut Remarks,
) -> Vec<(Profile, DscpSet)> {
    let mut dscps = BTreeMap::<_, u64>::new();
    for (dscp, queue) in config.queues(port).into_iter().enumerate() {
        match queue {
            Some(queue) => *dscps.entry(queue).or_default() |= 1 << dscp,
            None => remarks.leave_out(switch, "the DSCPs that go to a queue above 7"),
        }
    }
    if config.object(DSCP_TO_TC, port, 0).is_none() {
        remarks.assume(
            switch,
            format!("a port with no `{}` has all traffic in class 0", DSCP_TO_TC.field),
        );
    }
    if QueueId::all()
        .any(|queue| config.lossless_priority(port, queue).is_some() && !dscps.contains_key(&queue))
    {
        remarks.leave_out(switch, "the lossless priorities that no DSCP leads to");
    }
    let class = |(queue, dscps)| {
        let (scheduling, priority) =
            (config.scheduling(port, queue), config.lossless_priority(port, queue));
        if scheduling.is_none() {
            remarks.assume(switch, "a queue with no scheduler has a weight of 1");
        }
        if let Some(priority) = priority.filter(|priority| *priority != queue) {
            remarks.assume(
                switch,
                format!(
                    "PFC's priority {priority} is called {queue}, after the queue that it pauses"
                ),
            );
        }
        let (weight, marking) =
            (scheduling.unwrap_or_default().weight(), config.marking(port, queue));
        (Profile { queue, is_lossless: priority.is_some(), weight, marking }, DscpSet(dscps))
    };
    dscps.into_iter().map(class).collect()
}
