//! The topologies that a scenario can name.

use std::net::Ipv4Addr;

use quench_congestion::ethernet::Mac;
use quench_congestion::units::{Bytes, Packets, Rate, Time};
use serde::Serialize;

use crate::document::{Fields, Item};
use crate::fabric::{self, Fabric, Host, Peer, Port, RATES, Switch, Target};

const MAX_SENDERS: u16 = 250;

#[derive(Debug, Clone, Serialize)]
#[serde(tag = "kind", rename_all = "kebab-case")]
pub enum Topology {
    Star(Star),
}

/// One switch, `s1`. Host `hN` is on port N, and the last host is the receiver.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Star {
    pub senders: u16,
    /// Every link's.
    pub rate: Rate,
    /// The delay added on each sender's link, half each way.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub rtts: Vec<Time>,
    pub buffer: Packets,
    pub packet_size: Bytes,
}

/// As much of a topology as could be read.
#[derive(Default)]
pub struct Draft {
    pub whole: Option<Topology>,
    /// The hosts that `senders` stands for, and then the `receiver`.
    pub hosts: Option<Vec<String>>,
}

impl Draft {
    pub fn read(item: Item<'_>) -> Self {
        let Some(fields) = Self::star_fields(item) else { return Self::default() };
        let senders = fields.require("senders", "4").and_then(|item| item.integer(1..=MAX_SENDERS));
        Self {
            whole: Star::read(&fields, senders).map(Topology::Star),
            hosts: senders.map(|senders| (1..=senders + 1).map(host_name).collect()),
        }
    }

    fn star_fields(item: Item<'_>) -> Option<Fields<'_>> {
        // The kind decides which keys exist, so a wrong one is the only problem worth reporting.
        if let Some((_, kind)) =
            item.entries()?.into_iter().find(|(key, _)| key.as_text() == Some("kind"))
        {
            kind.choice(&[("star", ())])?;
        }
        let fields =
            item.fields(&["kind", "senders", "rate", "rtt", "rtts", "buffer", "packet_size"])?;
        fields.require("kind", "star");
        Some(fields)
    }
}

impl Star {
    fn read(fields: &Fields<'_>, senders: Option<u16>) -> Option<Self> {
        let rate = fields.require("rate", "100 Mb/s").and_then(|item| item.within(RATES));
        let packet_size = fabric::packet_size(fields);
        let buffer = fields
            .require("buffer", "200 pkt")
            .and_then(|item| fabric::buffer(item, packet_size, rate.map(Some)));
        let rtt = fields.read("rtt", fabric::round_trip);
        let rtts = match fields.get("rtts") {
            Some(list) => {
                fields.forbid(&["rtt"], "cannot stand beside `rtts`");
                let given = list.items().len();
                if let Some(senders) = senders.filter(|&senders| usize::from(senders) != given) {
                    let cause = format!("`rtts` has {given} values for {senders} senders");
                    list.report(cause, "give one for each sender");
                }
                list.each(fabric::round_trip)
            }
            None => rtt.zip(senders).map_or(Vec::new(), |(rtt, count)| vec![rtt; count.into()]),
        };
        Some(Self {
            senders: senders?,
            rate: rate?,
            rtts,
            buffer: buffer?,
            packet_size: packet_size?,
        })
    }
}

impl Topology {
    /// The rate of the hosts' links.
    pub fn rate(&self) -> Rate {
        let Self::Star(star) = self;
        star.rate
    }

    /// The delay added on each host's link, there and back, in the order of the fabric's hosts.
    pub fn delays(&self) -> Vec<Time> {
        let Self::Star(star) = self;
        (0..=usize::from(star.senders))
            .map(|i| star.rtts.get(i).copied().unwrap_or_default())
            .collect()
    }

    pub(super) fn fabric(&self) -> Fabric {
        let Self::Star(star) = self;
        let numbers = 1..=star.senders + 1;
        let port = |id| Port {
            id,
            name: None,
            rate: Some(star.rate),
            buffer: star.buffer,
            peer: Some(Peer::Host(host_name(id))),
            trusted: false,
        };
        let host = |number: u16| Host {
            name: host_name(number),
            mac: Mac::from_bits(0x0200_0000_0000 + u64::from(number)),
            ip: Some(Ipv4Addr::from_bits(0x0a00_0000 + u32::from(number)).into()),
            more_ips: Vec::new(),
            subnets: Vec::new(),
        };
        let switch = Switch {
            name: "s1".into(),
            address: "127.0.0.1:9559".into(),
            device_id: 1,
            target: Target::Embedded,
            netns: None,
            tls: None,
            mac: Switch::default_mac("s1"),
            pipeline: Default::default(),
            ports: numbers.clone().map(port).collect(),
        };
        Fabric {
            rtt: star.rtts.iter().max().copied(),
            packet_size: star.packet_size,
            switches: vec![switch],
            hosts: numbers.map(host).collect(),
            ..Fabric::default()
        }
    }
}

fn host_name(number: u16) -> String {
    format!("h{number}")
}
