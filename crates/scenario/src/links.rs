//! The links, ports and hosts from which the generated topologies are built.

use quench_fabric::{DEFAULT_PACKET_SIZE, Fabric, Host, Peer, Port, Switch};
use quench_units::ethernet::Mac;
use quench_units::{Bytes, Packets, QueueSize, Rate};
use quench_yaml::keys::Field;
use quench_yaml::kinds::ValueKind;
use serde::Serialize;

use super::keys::TopologyKeys;
use super::topology::{HostGroups, MAX_HOSTS};
use super::{Delay, addresses};

/// The settings of a topology's links.
#[derive(Debug, Clone, Serialize)]
pub struct Links {
    /// The rate of the hosts' links.
    pub rate: Rate,
    #[serde(flatten)]
    pub delay: Option<Delay>,
    /// The buffer of every port. If it is a time, it holds more packets on a faster link.
    pub buffer: QueueSize,
    pub packet_size: Bytes,
}

impl Links {
    /// Reads the keys that every kind has. The buffer must also be valid at `other_rate`.
    pub(super) fn read(
        keys: &TopologyKeys<'_>,
        senders: Option<usize>,
        other_rate: Option<Rate>,
    ) -> Option<Self> {
        let rate = keys.rate().required("100 Mb/s").read();
        let packet_size = keys.packet_size().read_or(DEFAULT_PACKET_SIZE);
        let buffer = keys.buffer().required("200 pkt").item().and_then(|item| {
            let mut rates = [rate, other_rate.or(rate)].into_iter();
            rates.try_for_each(|rate| {
                quench_fabric::buffer(item, packet_size, rate.map(Some)).map(drop)
            })?;
            item.parse()
        });
        let delay = Delay::read(keys, senders);
        Some(Self { rate: rate?, delay, buffer: buffer?, packet_size: packet_size? })
    }

    /// Puts all of `rtt` on the links of the `senders`, as a star and a dumbbell do.
    pub(super) fn with_rtt_on(self, senders: u16) -> Self {
        match self.delay {
            Some(Delay::BetweenHosts(rtt)) => {
                Self { delay: Some(Delay::Senders(vec![rtt; senders.into()])), ..self }
            }
            _ => self,
        }
    }

    /// Like [`read`](Self::read), but also gives the rate of the links between switches.
    pub(super) fn with_uplinks(
        keys: &TopologyKeys<'_>,
        groups: Option<&HostGroups>,
    ) -> Option<(Self, Rate)> {
        let uplink_rate = keys.uplink_rate().read();
        let links = Self::read(keys, groups.map(|groups| groups.senders), uplink_rate)?;
        let uplink_rate = uplink_rate.unwrap_or(links.rate);
        Some((links, uplink_rate))
    }

    pub(super) fn port(&self, id: u16, rate: Rate, peer: Peer) -> Port {
        let buffer = self.buffer.in_packets(self.packet_size, Some(rate)).unwrap_or(Packets(1));
        let delay = self.delay.as_ref().and_then(Delay::between_switches);
        Port { delay, ..Port::new(id, Some(rate), buffer, Some(peer)) }
    }

    pub(super) fn host_port(&self, id: u16, host: u16) -> Port {
        let delay = self.delay.as_ref().and_then(|delay| delay.of_host(usize::from(host) - 1));
        Port { delay, ..self.port(id, self.rate, Peer::Host(host_name(host))) }
    }

    pub(super) fn fabric(&self, mut switches: Vec<Switch>, hosts: u16) -> Fabric {
        let host = |number: u16| {
            let mac = Mac::from_bits(0x0200_0000_0000 + u64::from(number));
            Host::new(host_name(number), mac, [addresses::numbered(number.into())])
        };
        switches.iter_mut().zip(1..).for_each(|(switch, id)| switch.device_id = id);
        let mut fabric = Fabric {
            packet_size: self.packet_size,
            switches,
            hosts: (1..=hosts).map(host).collect(),
            ..Fabric::default()
        };
        fabric.set_round_trips(self.delay.as_ref().and_then(|delay| delay.round_trips(&fabric)));
        fabric
    }
}

/// Reads the number of hosts on each of `switches`, which is the value of `other_key`. The senders
/// are the hosts of all switches but the last.
pub(super) fn hosts_of_each(
    field: Field<'_, '_, impl ValueKind<Value = u16>>,
    (other_key, switches): (&str, Option<u16>),
) -> Option<(u16, HostGroups)> {
    let field = field.required("2");
    let (item, each, switches) = (field.item()?, field.read()?, switches?);
    match usize::from(switches * each) {
        hosts @ ..=MAX_HOSTS => Some((each, numbered_hosts(hosts, hosts - usize::from(each)))),
        hosts => item.refuse(
            format!("this makes {hosts} hosts, and a scenario has at most {MAX_HOSTS}"),
            format!("lower it, or `{other_key}`"),
        ),
    }
}

pub(super) fn numbered_hosts(hosts: usize, senders: usize) -> HostGroups {
    HostGroups { hosts: (1..=hosts as u16).map(host_name).collect(), senders }
}

fn host_name(number: u16) -> String {
    format!("h{number}")
}
