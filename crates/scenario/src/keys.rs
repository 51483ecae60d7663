//! The keys of a scenario file.

use std::ops::RangeInclusive;

use quench_fabric::{HEADROOMS, PACKET_SIZES, RATES, ROUND_TRIPS, flows_schema};
use quench_policy::{DscpSet, Sender, read_sender, segments};
use quench_units::{Bytes, Fraction, Packets, Rate, Time};
use quench_yaml::keys;
use quench_yaml::keys::Mapping;
use quench_yaml::kinds::{HasSchema, NAME, NamedKind, TIME, VERSION};
use quench_yaml::schema::{Definitions, Schema, any_of, json, list, named, words};

use crate::collective::Operation;
use crate::programs::{MAX_PROGRAMS, ProgramKeys};
use crate::topology::KINDS;
use crate::{HpccOutput, Incast, Roce, Tcp};

pub const MAX_CHANGES: usize = 1000;
pub const MAX_WORKLOADS: usize = 64;
pub const MAX_FLOWS: usize = 10_000;
const MAX_DURATION: Time = Time::from_secs(24 * 3600);
pub const HOSTS_PER_SWITCH: RangeInclusive<u16> = 1..=250;
pub const STAR_SENDERS: RangeInclusive<u16> = 1..=4095;
const SWITCHES: RangeInclusive<u16> = 2..=64;
const SPINES: RangeInclusive<u16> = 1..=16;
pub const FAT_TREE_K: RangeInclusive<u16> = 2..=40;
const BURST_TIMES: RangeInclusive<Time> = Time::from_micros(1)..=Time::from_secs(3600);

const SENDER: NamedKind<Sender> = NamedKind::new("sender", read_sender);
pub const DSCP: NamedKind<u8> = NamedKind::new("dscp", DscpSet::read_one);

keys! {
    /// A topology, a policy and traffic.
    pub struct ScenarioKeys {
        /// The version of the file format.
        version: u32 = VERSION, required "1";
        /// The switches and the hosts.
        topology = named("topology"),
            required "{kind: star, senders: 4, rate: 100 Mb/s, buffer: 200 pkt}";
        /// The policy itself, or its path from this file's folder. Without a policy, switches use
        /// tail drop and hosts use CUBIC.
        policy = path_or_policy();
        /// The policies that take over during the run, and the links that fail or return.
        changes = list(named("change"), Some(MAX_CHANGES));
        /// The flows, at most 1000 in the lab and 10000 in the simulator.
        traffic = list(named("traffic"), None);
        /// Sets of flows with sizes, which are drawn at random or read from a file. The lab
        /// refuses them.
        workloads = list(named("workload"), Some(MAX_WORKLOADS));
        /// The P4 programs of your own that switches run. The other switches run Quench's.
        programs = list(named("program"), Some(MAX_PROGRAMS));
        /// The TCP settings of simulated hosts. The lab refuses them.
        tcp = named("tcp");
        /// The RoCE settings of simulated hosts. The lab refuses them.
        roce = named("roce");
        /// The largest flow of each size class in a simulation's `completions`. The default is 1 KB,
        /// 10 KB, 100 KB, 1 MB and 10 MB.
        size_bins = json!({"type": ["array", "string", "integer"], "items": named("size")});
        /// Also writes the output files of HPCC's simulator.
        hpcc_output = named("hpcc_output");
        /// The length of the run, with its warm-up. The default is 20 s.
        duration: Time = Time(1)..=MAX_DURATION;
        /// The first part of the run, which no figure includes.
        warmup = named("time");
    }
}

keys! {
    /// A topology that is generated from its `kind`, or read from a `fabric` file.
    pub struct TopologyKeys {
        /// The shape of the topology. A star is one switch, and a leaf-spine and a fat tree are
        /// routed. The last host is the receiver.
        kind = words(&KINDS.map(|kind| kind.name));
        /// The number of a star's hosts beside the receiver, or of the hosts on a dumbbell's first
        /// switch, which has at most 250.
        senders: u16 = STAR_SENDERS;
        /// The number of hosts on a dumbbell's second switch. The default is `senders`.
        receivers: u16 = HOSTS_PER_SWITCH;
        /// The number of switches that have hosts. The senders are the hosts of all but the last.
        leaves: u16 = SWITCHES;
        /// The number of switches that each have a link to every leaf.
        spines: u16 = SPINES;
        /// The number of hosts on each leaf.
        hosts_per_leaf: u16 = HOSTS_PER_SWITCH;
        /// The number of switches in a parking lot. The senders are the hosts of all but the last.
        switches: u16 = SWITCHES;
        /// The number of hosts on each switch of a parking lot.
        hosts_per_switch: u16 = HOSTS_PER_SWITCH;
        /// The number of ports on each switch of a fat tree, which then has k^3 / 4 hosts.
        k = even(FAT_TREE_K);
        /// The rate of every link.
        rate: Rate = RATES;
        /// The rate of the links between switches, in place of `rate`.
        uplink_rate: Rate = RATES;
        /// The round-trip time between any two hosts. In a star and a dumbbell, it is that between
        /// a sender and a receiver.
        rtt: Time = ROUND_TRIPS;
        /// The round-trip time that each sender's own link adds, in place of `rtt`.
        rtts = any_of([json!({"type": "array", "items": named("time")}), named("time")]);
        /// The one-way delay of every link, in place of `rtt`.
        link_delay: Time = ROUND_TRIPS;
        /// The size of every port's queue. Under a `shared_buffer`, it only caps each lossy queue.
        buffer = named("queue");
        /// One buffer for all the ports of each switch.
        shared_buffer = named("shared_buffer");
        /// Every port's headroom for each lossless priority. The default is derived.
        headroom: Bytes = HEADROOMS;
        /// What every switch does about a lossless queue that stays paused.
        pfc_watchdog = named("pfc_watchdog");
        /// The time that a host takes to react to a notification.
        reaction_delay: Time = ROUND_TRIPS;
        /// How many long flows may share a port, such as `2..40`, for the models.
        flows = flows_schema();
        /// The size of an IP packet, from 68 to 9216 B. The default is 1500 B.
        packet_size: Bytes = PACKET_SIZES;
        /// The path of a fabric file from this file's folder, in place of all other keys.
        fabric = named("path");
    }
    where {
        "oneOf": [
            {"required": ["kind", "senders", "rate"]},
            {"required": ["kind", "leaves", "spines", "hosts_per_leaf", "rate"]},
            {"required": ["kind", "switches", "hosts_per_switch", "rate"]},
            {"required": ["kind", "k", "rate"]},
            {"required": ["fabric"], "maxProperties": 1},
        ],
        "anyOf": [{"required": ["buffer"]}, {"required": ["shared_buffer"]}, {"required": ["fabric"]}],
        "not": {"anyOf": [
            {"required": ["rtt", "rtts"]},
            {"required": ["rtt", "link_delay"]},
            {"required": ["rtts", "link_delay"]},
        ]},
    }
}

keys! {
    /// A change of the policy or of a link during the run.
    pub struct ChangeKeys {
        /// When the change happens, counted from the start of the run.
        at = named("time"), required "10 s";
        /// The policy itself, or its path from this file's folder.
        policy = path_or_policy();
        /// The SWITCH:PORT whose link stops delivering frames, in both directions.
        link_down = json!({"type": "string"});
        /// The SWITCH:PORT whose link delivers frames again.
        link_up = json!({"type": "string"});
    }
    where {"anyOf": [{"required": ["policy"]}, {"required": ["link_down"]}, {"required": ["link_up"]}]}
}

keys! {
    /// Flows of one kind between some hosts.
    pub struct TrafficKeys {
        /// The transport protocol. The lab refuses `roce`.
        kind: Protocol = [("tcp", Protocol::Tcp), ("udp", Protocol::Udp), ("roce", Protocol::Roce)],
            required "tcp";
        /// The sources: `senders`, `receivers`, `receiver`, `all`, or the names of hosts.
        from = named("names"), required "senders";
        /// The destinations: `senders`, `receivers`, `receiver`, `all`, or the names of hosts.
        to = named("names"), required "receiver";
        /// With `all` (the default), each source sends to every destination. With `in-order`, the
        /// first source sends to the first destination, and so on.
        pairs: Pairing = [("all", Pairing::All), ("in-order", Pairing::InOrder)];
        /// The number of flows for each pair of hosts. The default is 1.
        count: u32 = 1..=MAX_FLOWS as u32;
        /// The rate that a UDP flow offers. The default is the link's rate.
        rate: Rate = RATES;
        /// The congestion control of these TCP or RoCE flows, in place of the host's.
        sender: Sender = SENDER;
        /// The DSCP of the packets. The default is 0.
        dscp: u8 = DSCP;
        /// A name for these flows, or several, by which `after` can refer to them.
        name = named("names");
        /// The names of the flows that must finish before these start. The lab refuses it.
        after = named("names");
        /// How many of the flows that `after` names must have finished. The default is all of them.
        after_flows: u32 = 1..=MAX_FLOWS as u32;
        /// When the first flow starts, counted from the start of the run, or with `after` from the end
        /// of its wait.
        start = named("time");
        /// When the flows stop, whatever they have sent. The lab refuses it.
        stop = named("time");
        /// The payload of each flow. A flow without a size lasts to the end of the run.
        size: Bytes = Bytes(1)..=Bytes(1_000_000_000_000_000);
        /// The time between the starts of two consecutive flows.
        stagger: Time = TIME;
        /// The changes of the window during the run, for `sender: fixed`.
        steps = list(named("step"), None);
        /// The mean time for which an on/off UDP flow sends.
        burst: Time = BURST_TIMES;
        /// The mean time for which an on/off UDP flow is silent.
        pause: Time = BURST_TIMES;
    }
    where {"dependencies": {"burst": ["pause"], "pause": ["burst"], "after_flows": ["after"]}}
}

#[derive(Clone, Copy)]
pub enum Protocol {
    Tcp,
    Udp,
    Roce,
}

/// Which of a traffic entry's sources send to which of its destinations.
#[derive(Clone, Copy)]
pub enum Pairing {
    All,
    InOrder,
}

keys! {
    /// A change of a fixed window.
    pub struct StepKeys {
        /// When the window changes, counted from the start of the run.
        at = named("time"), required "10 s";
        /// The new window, in packets.
        window: Packets = NamedKind::new("queue", segments), required "20 pkt";
    }
}

keys! {
    /// Flows with sizes, which are drawn at random or read from a file.
    pub struct WorkloadKeys {
        /// The workload's name in `completions.csv`. The default is `workload1`, `workload2` and so on.
        name: String = NAME;
        /// The transport protocol. The default is `tcp`.
        kind: Protocol = [("tcp", Protocol::Tcp), ("roce", Protocol::Roce)];
        /// The path of a file with the distribution of the flows' sizes.
        sizes = named("path");
        /// Bursts in which many sources send to one destination at once, in place of `sizes`.
        incast = Incast::schema();
        /// A collective operation among `hosts`, in place of `sizes`.
        collective: Operation = Operation::ALL;
        /// The size of each host's whole buffer in a `collective`.
        size: Bytes = Bytes(1)..=Bytes(1_000_000_000_000);
        /// The hosts of a `collective`, in the order of their ranks. The default is `all`.
        hosts = named("names");
        /// How many times the hosts run the `collective`. The default is 1.
        repeats: u32 = 1..=10_000u32;
        /// The time for which a host computes between two repeats. The default is 0 s.
        compute: Time = TIME;
        /// The payload that each source offers, as a fraction of its link's rate.
        load: Fraction = Fraction::MILLIONTH..=Fraction::ONE;
        /// The sources. The default is every host.
        from = named("names");
        /// The destinations. The default is every host.
        to = named("names");
        /// The path of a file of flows, in place of `sizes`, `load`, `from` and `to`.
        trace = named("path");
        /// The trace's format, which is `hpcc`, `conweave` or `ns3-rdma`, or a name for each of its
        /// columns. By default, Quench tells the format from the heading or the values.
        columns = named("names");
        /// The unit of the file's sizes, which is `B`, `KB`, `pkt` or a size such as `1460 B`. A
        /// file of sizes in three columns or in Homa's format needs it.
        unit = json!({"type": "string"});
        /// The congestion control of these flows, in place of the hosts'.
        sender: Sender = SENDER;
        /// The DSCP of the packets. The default is 0.
        dscp: u8 = DSCP;
        /// The earliest time at which a flow starts.
        start = named("time");
        /// The time after which no flow starts.
        stop = named("time");
    }
    where {"oneOf": [{"required": ["sizes", "load"]}, {"required": ["incast", "load"]}, {"required": ["collective", "size"]}, {"required": ["trace"]}]}
}

/// The JSON Schemas of a scenario and of its parts, other than its policy.
pub fn schema_definitions() -> Definitions {
    vec![
        ("scenario", ScenarioKeys::schema()),
        ("topology", TopologyKeys::schema()),
        ("change", ChangeKeys::schema()),
        ("traffic", TrafficKeys::schema()),
        ("tcp", Tcp::schema()),
        ("roce", Roce::schema()),
        ("hpcc_output", HpccOutput::schema()),
        ("step", StepKeys::schema()),
        ("workload", WorkloadKeys::schema()),
        ("program", ProgramKeys::schema()),
    ]
}

fn path_or_policy() -> Schema {
    any_of([named("path"), named("policy")])
}

fn even(range: RangeInclusive<u16>) -> Schema {
    let mut schema = range.schema();
    schema["anyOf"][0]["multipleOf"] = 2.into();
    schema
}
