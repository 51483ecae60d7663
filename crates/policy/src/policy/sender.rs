//! A profile's `sender`.

use quench_congestion::units::{Fraction, Packets, QueueSize};

use super::Sender;
use crate::document::Item;

/// Reads `{algorithm: dctcp, g: 1/16}`, or just `dctcp`.
pub fn read_sender(item: Item<'_>) -> Option<Sender> {
    let choices = Sender::all().map(|sender| (sender.algorithm(), sender));
    if item.as_text().is_some() {
        return item.choice(&choices);
    }
    let fields = item.fields(&["algorithm", "g", "gamma", "alpha"])?;
    let gain = |key, most| fields.read(key, |item| item.within(Fraction::new(1, 1024)..=most));
    let (g, gamma) = (gain("g", Fraction::ONE), gain("gamma", Fraction::new(2, 1)));
    let alpha = fields.read("alpha", packets);
    let sender = fields.require("algorithm", "dctcp")?.choice(&choices)?;
    if sender.gain().is_none() {
        fields.forbid(&["g"], "belongs to `algorithm: dctcp`");
    }
    if !matches!(sender, Sender::Fast { .. }) {
        fields.forbid(&["gamma", "alpha"], "belongs to `algorithm: fast`");
    }
    Some(match sender {
        Sender::Dctcp { g: usual } => Sender::Dctcp { g: g.unwrap_or(usual) },
        Sender::DctcpRttFair { g: usual } => Sender::DctcpRttFair { g: g.unwrap_or(usual) },
        Sender::Fast { gamma: usual, alpha: queued } => {
            Sender::Fast { gamma: gamma.unwrap_or(usual), alpha: alpha.unwrap_or(queued) }
        }
        other => other,
    })
}

/// A sender counts segments, and knows no port's rate.
fn packets(item: Item<'_>) -> Option<Packets> {
    match item.parse()? {
        QueueSize::Packets(packets @ Packets(1..=100_000)) => Some(packets),
        other => item.refuse(format!("`alpha` cannot be {other}"), "write 1 pkt to 100000 pkt"),
    }
}
