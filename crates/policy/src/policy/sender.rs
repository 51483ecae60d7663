//! A profile's `sender`.

use quench_mechanisms::MIN_FRACTION;
use quench_units::{Fraction, Packets, QueueSize};
use quench_yaml::document::Item;

use super::Sender;

const KEYS: [&str; 7] = ["algorithm", "g", "gamma", "alpha", "gain", "weight", "window"];

/// Reads `{algorithm: dctcp, g: 1/16}`, `dctcp, g = 1/16`, or just `dctcp`.
pub fn read_sender(item: Item<'_>) -> Option<Sender> {
    let choices = Sender::all().map(|sender| (sender.algorithm(), sender));
    if item.as_text().is_some_and(|text| !text.contains(',')) {
        return item.choice(&choices);
    }
    let fields = item.inline_fields(&KEYS)?;
    let fraction = |key, least, most| fields.read(key, |item| item.within(least..=most));
    let g = fraction("g", Fraction::new(1, 1024), Fraction::ONE);
    let gamma = fraction("gamma", Fraction::new(1, 1024), Fraction::new(2, 1));
    let weight = fraction("weight", MIN_FRACTION, Fraction::new(1_000_000_000, 1));
    let (alpha, window) = (fields.read("alpha", segments), fields.read("window", segments));
    let mut sender = fields.require("algorithm", "dctcp")?.choice(&choices)?;
    let most_gain = if matches!(sender, Sender::TcpLike { .. }) { 1 } else { 1_000_000 };
    let gain = fraction("gain", MIN_FRACTION, Fraction::new(most_gain, 1));
    let own: &[&str] = match &mut sender {
        Sender::Dctcp { g: usual } | Sender::DctcpRttFair { g: usual } => {
            *usual = g.unwrap_or(*usual);
            &["g"]
        }
        Sender::Fast { gamma: usual, alpha: queued } => {
            (*usual, *queued) = (gamma.unwrap_or(*usual), alpha.unwrap_or(*queued));
            &["gamma", "alpha"]
        }
        Sender::ProportionallyFair { gain: k, weight: w }
        | Sender::TcpLike { gain: k, weight: w } => {
            (*k, *w) = (gain.unwrap_or(*k), weight.unwrap_or(*w));
            &["gain", "weight"]
        }
        Sender::Fixed { window: usual } => {
            *usual = window.unwrap_or(*usual);
            &["window"]
        }
        _ => &[],
    };
    let owners = ["dctcp", "fast", "fast", "tcp-like", "tcp-like", "fixed"];
    for (key, owner) in KEYS[1..].iter().zip(owners).filter(|(key, _)| !own.contains(key)) {
        fields.forbid(&[key], &format!("belongs to `algorithm: {owner}`"));
    }
    Some(sender)
}

/// A sender counts segments, and knows no port's rate.
pub fn segments(item: Item<'_>) -> Option<Packets> {
    match item.parse()? {
        QueueSize::Packets(packets @ Packets(1..=100_000)) => Some(packets),
        other => {
            item.refuse(format!("`{}` cannot be {other}", item.key()), "write 1 pkt to 100000 pkt")
        }
    }
}
