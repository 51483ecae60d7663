//! Each model's flags, verdict, figures and plots.

mod aqm;
mod averaging;
mod bounds;
mod dctcp;
mod fast;
mod link;
mod qcn;
mod rcp;
mod shares;

use quench_units::Time;
use serde_json::Value;

use super::Model;
use super::parameter::{Kind, Parameter};
use crate::Utility;

pub static MODELS: [Model; 9] = [
    dctcp::MODEL,
    qcn::MODEL,
    qcn::AIMD,
    averaging::MODEL,
    rcp::MODEL,
    bounds::MODEL,
    aqm::MODEL,
    link::MODEL,
    fast::MODEL,
];

const RATE: Parameter = Parameter::new("rate", Kind::Rate, "The bottleneck's rate");
const PACKET_SIZE: Parameter =
    Parameter::new("packet-size", Kind::Bytes, "What a packet takes of the rate").or("1500B");
const RTTS: Parameter =
    Parameter::new("rtt", Kind::Time, "The round trip without queueing, or several").list();
const FLOWS_PER_RTT: Parameter =
    Parameter::new("flows", Kind::Count, "The flows at each round trip").list().or("1");
const CROSS_TRAFFIC: Parameter =
    Parameter::new("cross-traffic", Kind::Rate, "The rate of traffic that does not respond")
        .or("0");
const SOURCE: Parameter = Parameter::new(
    "source",
    Kind::Word("tcp-like|proportionally-fair"),
    "How a source reacts to marks",
)
.or("tcp-like");

fn utility(word: &str) -> Utility {
    if word == "tcp-like" { Utility::TcpLike } else { Utility::ProportionallyFair }
}

/// The outcome of a loop with this `margin`, or with none even at no delay, at the user's `delay`.
fn judge(margin: Option<Time>, delay: Option<Time>) -> &'static str {
    match (margin, delay) {
        (Some(_), None) => "stable-within-margin",
        (Some(margin), Some(delay)) if delay < margin => "stable",
        _ => "unstable",
    }
}

/// An object with a figure under each name.
fn by_name<T: Into<Value>>(names: &[&str], figures: impl IntoIterator<Item = T>) -> Value {
    names.iter().copied().zip(figures).collect()
}
