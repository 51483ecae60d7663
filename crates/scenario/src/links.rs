//! The links, ports and hosts from which the generated topologies are built.

use quench_fabric::{
    DEFAULT_PACKET_SIZE, Fabric, FlowRange, Host, MAX_BUFFER, Peer, PfcWatchdog, Port,
    SharedBuffer, Switch,
};
use quench_units::ethernet::Mac;
use quench_units::{Bytes, Packets, QueueSize, Rate, Time};
use quench_yaml::keys::{Field, Mapping};
use quench_yaml::kinds::ValueKind;
use serde::Serialize;

use super::keys::TopologyKeys;
use super::topology::HostGroups;
use super::{Delay, addresses};

/// The settings of a topology's links.
#[derive(Debug, Clone, Serialize)]
pub struct Links {
    /// The rate of the hosts' links.
    pub rate: Rate,
    #[serde(flatten)]
    pub delay: Option<Delay>,
    /// The buffer of every port. If it is a time, it holds more packets on a faster link.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub buffer: Option<QueueSize>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub shared_buffer: Option<SharedBuffer>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub headroom: Option<Bytes>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pfc_watchdog: Option<PfcWatchdog>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reaction_delay: Option<Time>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub flows: Option<FlowRange>,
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
        let is_shared = keys.shared_buffer().is_given();
        let buffer = if is_shared { keys.buffer() } else { keys.buffer().required("200 pkt") };
        let buffer = buffer.item().and_then(|item| {
            let mut rates = [rate, other_rate.or(rate)].into_iter();
            rates.try_for_each(|rate| {
                quench_fabric::buffer(item, packet_size, rate.map(Some)).map(drop)
            })?;
            item.parse()
        });
        let delay = Delay::read(keys, senders);
        let shared_buffer =
            keys.shared_buffer().item().and_then(|it| SharedBuffer::read_for(it, packet_size));
        let links = Self {
            headroom: keys.headroom().read(),
            pfc_watchdog: keys.pfc_watchdog().item().and_then(PfcWatchdog::read),
            reaction_delay: keys.reaction_delay().read(),
            flows: keys.flows().item().and_then(quench_fabric::flows),
            rate: rate?,
            delay,
            buffer,
            shared_buffer,
            packet_size: packet_size?,
        };
        (if is_shared { shared_buffer.is_some() } else { buffer.is_some() }).then_some(links)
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
        let own = self.buffer.and_then(|buffer| buffer.in_packets(self.packet_size, Some(rate)));
        let whole = self.shared_buffer.map(|shared| shared.packets(self.packet_size));
        let buffer = own.into_iter().chain(whole).min().unwrap_or(Packets(1)).min(MAX_BUFFER);
        let delay = self.delay.as_ref().and_then(Delay::between_switches);
        Port { delay, headroom: self.headroom, ..Port::new(id, Some(rate), buffer, Some(peer)) }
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
        for (switch, id) in switches.iter_mut().zip(1..) {
            switch.device_id = id;
            (switch.shared_buffer, switch.pfc_watchdog) = (self.shared_buffer, self.pfc_watchdog);
        }
        let mut fabric = Fabric {
            packet_size: self.packet_size,
            reaction_delay: self.reaction_delay,
            flows: self.flows,
            switches,
            hosts: (1..=hosts).map(host).collect(),
            ..Fabric::default()
        };
        fabric.set_round_trips(self.delay.as_ref().and_then(|delay| delay.round_trips(&fabric)));
        fabric
    }
}

/// Reads the number of hosts on each of `switches`. The senders are the hosts of all switches but the
/// last.
pub(super) fn hosts_of_each(
    field: Field<'_, '_, impl ValueKind<Value = u16>>,
    switches: Option<u16>,
) -> Option<(u16, HostGroups)> {
    let each = field.required("2").read()?;
    let hosts = usize::from(switches? * each);
    Some((each, numbered_hosts(hosts, hosts - usize::from(each))))
}

pub(super) fn numbered_hosts(hosts: usize, senders: usize) -> HostGroups {
    HostGroups::new((1..=hosts as u16).map(host_name).collect(), senders)
}

fn host_name(number: u16) -> String {
    format!("h{number}")
}
