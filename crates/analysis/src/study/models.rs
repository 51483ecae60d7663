//! The subcommands of `quench analyze`. Each module has one model's flags, report and plots.

mod aqm;
mod averaging;
mod bounds;
mod dcqcn;
mod dctcp;
mod dctcp_ramp;
mod fast;
mod link;
mod qcn;
mod rcp;
mod shares;
mod start;

use quench_mechanisms::ecn::Marking;
use quench_units::Time;
use serde_json::Value;

use super::Model;
use super::inputs::Inputs;
use super::parameter::{Parameter, ValueKind};
use crate::{Utility, ramp};

pub static MODELS: [Model; 12] = [
    dctcp::MODEL,
    dctcp_ramp::MODEL,
    qcn::MODEL,
    qcn::AIMD,
    dcqcn::MODEL,
    dcqcn::NIC,
    averaging::MODEL,
    rcp::MODEL,
    bounds::MODEL,
    aqm::MODEL,
    link::MODEL,
    fast::MODEL,
];

const RATE: Parameter = Parameter::new("rate", ValueKind::Rate, "The bottleneck's rate");
const PACKET_SIZE: Parameter =
    Parameter::new("packet-size", ValueKind::Bytes, "What a packet takes of the rate").or("1500B");
const FLOWS: Parameter = Parameter::new("flows", ValueKind::Count, "The flows through the port");
const KMIN: Parameter =
    Parameter::new("kmin", ValueKind::Queue, "The depth at which marking begins").or("5KB");
const KMAX: Parameter =
    Parameter::new("kmax", ValueKind::Queue, "The depth above which every packet is marked")
        .or("200KB");
const PMAX: Parameter =
    Parameter::new("pmax", ValueKind::Fraction, "The marking probability at --kmax").or("1%");
const LOOP_DELAY: Parameter = Parameter::new(
    "rtt",
    ValueKind::Time,
    "The round trip without queueing, with the host's time to react",
)
.optional();
const BUFFER: Parameter = Parameter::new(
    "buffer",
    ValueKind::Queue,
    "The port's buffer. With it and --rtt, the flows' start at line rate is computed too",
)
.optional();
const RTTS: Parameter =
    Parameter::new("rtt", ValueKind::Time, "The round trip without queueing, or several").list();
const FLOWS_PER_RTT: Parameter =
    Parameter::new("flows", ValueKind::Count, "The flows at each round trip").list().or("1");
const CROSS_TRAFFIC: Parameter =
    Parameter::new("cross-traffic", ValueKind::Rate, "The rate of traffic that does not respond")
        .or("0");
const SOURCE: Parameter = Parameter::new(
    "source",
    ValueKind::Keyword("tcp-like|proportionally-fair"),
    "How a source reacts to marks",
)
.or("tcp-like");

fn marking(inputs: &Inputs) -> Marking {
    ramp::marking(inputs.get("kmin"), inputs.get("kmax"), inputs.get("pmax"))
}

fn utility(keyword: &str) -> Utility {
    if keyword == "tcp-like" { Utility::TcpLike } else { Utility::ProportionallyFair }
}

/// Returns the outcome of a loop at the user's `delay`. `margin` is `None` if the loop is unstable
/// even without delay.
fn outcome_of(margin: Option<Time>, delay: Option<Time>) -> &'static str {
    match (margin, delay) {
        (Some(_), None) => "stable-within-margin",
        (Some(margin), Some(delay)) if delay < margin => "stable",
        _ => "unstable",
    }
}

/// Builds a JSON object with one figure under each name.
fn by_name<T: Into<Value>>(names: &[&str], figures: impl IntoIterator<Item = T>) -> Value {
    names.iter().copied().zip(figures).collect()
}
