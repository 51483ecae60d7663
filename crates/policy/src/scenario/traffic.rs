//! A scenario's traffic.

use quench_congestion::units::{Bytes, Rate, Time};
use serde::Serialize;

use super::{Draft, Topology, during};
use crate::document::Item;
use crate::fabric::RATES;
use crate::policy::{DscpSet, Sender};
use crate::suggest::Suggester;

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

pub fn read(list: Item<'_>, topology: &Draft, duration: Option<Time>) -> Vec<Flow> {
    let link_rate = topology.whole.as_ref().map_or(Rate(0), Topology::rate);
    let suggester = Suggester::default();
    let mut flows = Vec::new();
    let mut too_many = false;
    list.each(|item| {
        let fields = item
            .fields(&["kind", "from", "to", "count", "rate", "sender", "dscp", "start", "size"])?;
        let rate = fields.read("rate", |item| item.within(RATES)).unwrap_or(link_rate);
        let (tcp, udp) = (
            Transport::Tcp { sender: fields.read("sender", crate::policy::read_sender) },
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
        let [from, to] = [("from", "senders"), ("to", "receiver")].map(|(key, example)| {
            hosts(fields.require(key, example)?, topology.hosts.as_ref()?, &suggester)
        });
        let (transport, from, to) = (transport?, from?, to?);
        if too_many {
            return None;
        }

        let pairs = from.iter().flat_map(|from| to.iter().map(move |to| (from, to)));
        let pairs: Vec<_> = pairs.filter(|(from, to)| from != to).collect();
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
        for (from, to) in pairs {
            let flow =
                Flow { transport, from: from.to_string(), to: to.to_string(), dscp, start, size };
            flows.extend(std::iter::repeat_n(flow, count));
        }
        Some(())
    });
    flows
}

/// The hosts that `list` names, each once, out of `all`. The last of those is the receiver.
fn hosts<'a>(list: Item<'_>, all: &'a [String], suggester: &Suggester) -> Option<Vec<&'a str>> {
    let receiver = all.len() - 1;
    let mut listed = vec![false; all.len()];
    let mut hosts = Vec::new();
    let read = |item: Item<'_>| {
        let indices = match item.text()? {
            "senders" => 0..receiver,
            "receiver" => receiver..all.len(),
            name => {
                let Some(index) = all.iter().position(|host| host == name) else {
                    let roles = ["senders", "receiver"].into_iter();
                    let known: Vec<_> = roles.chain(all.iter().map(String::as_str)).collect();
                    let fix = suggester.suggest(name, known.into_iter());
                    return item.refuse(format!("the topology has no host `{name}`"), fix);
                };
                index..index + 1
            }
        };
        let new = indices.filter(|&index| !std::mem::replace(&mut listed[index], true));
        hosts.extend(new.map(|index| &*all[index]));
        Some(())
    };
    let (_, all_read) = list.watch(|| list.some(read));
    all_read.then_some(hosts)
}
