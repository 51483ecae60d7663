//! Builds the entries by which a switch samples the flows of its congested ports.

use quench_policy::plan::PortPlan;
use quench_units::Bytes;

use super::FLOW_SAMPLING;
use crate::entries::{Entry, Match};

/// A port that is busy with full frames takes about this many samples a second.
const SAMPLES_PER_SECOND: u64 = 100;
/// These are in units of 2^-32. The second is the table's default, and also the program's limit.
const CERTAIN: u64 = 1 << 32;
const MAX_PROBABILITY: u64 = CERTAIN / 8;

/// The result is `None` for a port that is slow enough for the default.
pub fn entry(port: &PortPlan, packet_size: Bytes) -> Option<Entry> {
    let frames = port.rate?.packets_per_second(packet_size).max(1);
    let probability = (SAMPLES_PER_SECOND * CERTAIN).div_ceil(frames);
    (probability < MAX_PROBABILITY).then(|| {
        let action = ("quench_sample_flows", vec![("probability", probability)]);
        Entry::new(FLOW_SAMPLING, vec![("port", Match::exact(port.id))], action)
    })
}
