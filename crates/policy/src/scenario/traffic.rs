//! A scenario's traffic.

use quench_congestion::units::{Bytes, Rate, Time};
use serde::Serialize;

use super::{Topology, during};
use crate::document::Item;
use crate::fabric::RATES;
use crate::policy::{DscpSet, Sender};
use crate::problem::suggest;

const MAX_FLOWS: usize = 1000;

/// One flow. A traffic entry gives `count` of them for each pair of its hosts.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Flow {
    #[serde(flatten)]
    pub transport: Transport,
    pub from: String,
    pub to: String,
    pub dscp: u8,
    pub start: Time,
    /// The bytes of payload to send. A flow with no size is a long flow.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub size: Option<Bytes>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(tag = "kind", rename_all = "lowercase")]
pub enum Transport {
    Tcp {
        /// Takes the place of the host's sender.
        #[serde(skip_serializing_if = "Option::is_none")]
        sender: Option<Sender>,
    },
    Udp {
        /// The rate of frames offered.
        rate: Rate,
    },
}

pub fn read(list: Item<'_>, topology: &Topology, duration: Time) -> Vec<Flow> {
    let mut flows = Vec::new();
    list.each(|item| {
        let fields = item
            .fields(&["kind", "from", "to", "count", "rate", "sender", "dscp", "start", "size"])?;
        let rate = fields.read("rate", |item| item.within(RATES)).unwrap_or(topology.rate());
        let (tcp, udp) = (
            Transport::Tcp { sender: fields.read("sender", Sender::read) },
            Transport::Udp { rate },
        );
        let transport = fields
            .require("kind", "tcp")
            .and_then(|item| item.choice(&[("tcp", tcp), ("udp", udp)]));
        match transport {
            Some(Transport::Tcp { .. }) => fields.forbid(&["rate"], "belongs to `kind: udp`"),
            Some(Transport::Udp { .. }) => fields.forbid(&["sender"], "belongs to `kind: tcp`"),
            None => {}
        }
        let count = fields.read("count", |item| item.integer(1..=MAX_FLOWS)).unwrap_or(1);
        let dscp = fields.read("dscp", DscpSet::read_one).unwrap_or(0);
        let start = fields.read("start", |item| during(item, duration)).unwrap_or_default();
        let size = fields.read("size", |item| item.within(Bytes(1)..=Bytes(1_000_000_000_000_000)));
        let [from, to] = [("from", "senders"), ("to", "receiver")]
            .map(|(key, example)| hosts(fields.require(key, example)?, topology));
        let (transport, from, to) = (transport?, from?, to?);

        let pairs = from.iter().flat_map(|from| to.iter().map(move |to| (from, to)));
        let pairs: Vec<_> = pairs.filter(|(from, to)| from != to).collect();
        if pairs.is_empty() {
            return item.refuse("this entry sends from a host to itself", "change `from` or `to`");
        }
        if flows.len() + pairs.len() * count > MAX_FLOWS {
            return item.refuse(
                format!("the traffic passes {MAX_FLOWS} flows here"),
                "use fewer hosts or a lower `count`",
            );
        }
        for (from, to) in pairs {
            let flow = Flow { transport, from: from.clone(), to: to.clone(), dscp, start, size };
            flows.extend(std::iter::repeat_n(flow, count));
        }
        Some(())
    });
    flows
}

fn hosts(list: Item<'_>, topology: &Topology) -> Option<Vec<String>> {
    let (senders, receiver) = topology.roles();
    let groups = list.some(|item| match item.text()? {
        "senders" => Some(senders.clone()),
        "receiver" => Some(vec![receiver.clone()]),
        name if name == receiver || senders.iter().any(|sender| sender == name) => {
            Some(vec![name.into()])
        }
        name => {
            let known = ["senders", "receiver"]
                .into_iter()
                .chain(senders.iter().chain([&receiver]).map(String::as_str));
            item.refuse(format!("the topology has no host `{name}`"), suggest(name, known))
        }
    });
    let mut hosts: Vec<String> = Vec::new();
    for host in groups.into_iter().flatten() {
        if !hosts.contains(&host) {
            hosts.push(host);
        }
    }
    (!hosts.is_empty()).then_some(hosts)
}
