//! What it means for a port to work. The models and the simulator are judged by the same rule.

use std::fmt;

use quench_plot::format::{number, percent};
use quench_units::{Bytes, Packets, Rate, Time};
use serde::Serialize;

pub const MIN_UTILIZATION: f64 = 0.95;
pub const MIN_JAIN: f64 = 0.9;
/// Under QCN, the mean queue may be this many times above or below Qeq.
const QUEUE_TOLERANCE: f64 = 2.0;
/// What a port of 10 Gb/s sends in 50 ms. A slower port gets the time for as many packets, since its
/// loop acts on samples of them.
const SETTLING_BYTES: Bytes = Bytes(62_500_000);

/// Returns T, the time that flows which start together get to settle. They are judged from T to 2T.
pub fn settling_time(rate: Rate, rtt: Time) -> Time {
    Time(rtt.0.saturating_mul(1000)).max(Time::from_millis(50)).max(rate.time_for(SETTLING_BYTES))
}

/// What a port does from T to 2T.
#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
pub struct Figures {
    pub utilization: f64,
    pub drops: u64,
    pub jain: f64,
    pub mean_queue_packets: f64,
}

/// One way in which [`Figures`] fall short, with the figure.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Fault {
    Drops(u64),
    Utilization(f64),
    Unfair(f64),
    Queue { mean: f64, qeq: Packets },
}

impl Figures {
    pub const HEADER: [&str; 4] = ["utilization", "drops", "Jain", "mean queue"];

    /// Returns the gravest fault. `qeq` is given under QCN.
    pub fn fault(&self, qeq: Option<Packets>) -> Option<Fault> {
        let Self { utilization, drops, jain, mean_queue_packets: mean } = *self;
        let missed = qeq.filter(|_| self.queue_error(qeq) > 1.0);
        (drops > 0)
            .then_some(Fault::Drops(drops))
            .or((utilization < MIN_UTILIZATION).then_some(Fault::Utilization(utilization)))
            .or((jain < MIN_JAIN).then_some(Fault::Unfair(jain)))
            .or(missed.map(|qeq| Fault::Queue { mean, qeq }))
    }

    /// Returns the largest part of any tolerance that the figures use up. It is 0 for a perfect
    /// port, and above 1 for one that has a fault.
    pub fn shortfall(&self, qeq: Option<Packets>) -> f64 {
        let drops = if self.drops > 0 { 2.0 + (self.drops as f64).ln() } else { 0.0 };
        let idle = (1.0 - self.utilization) / (1.0 - MIN_UTILIZATION);
        let unfair = (1.0 - self.jain) / (1.0 - MIN_JAIN);
        [drops, idle, unfair].into_iter().fold(self.queue_error(qeq), f64::max)
    }

    fn queue_error(&self, qeq: Option<Packets>) -> f64 {
        let ratio = |qeq: Packets| self.mean_queue_packets.max(0.01) / qeq.0 as f64;
        qeq.map_or(0.0, |qeq| ratio(qeq).log(QUEUE_TOLERANCE).abs())
    }

    pub fn table_cells(&self) -> [String; 4] {
        let queue = format!("{} pkt", number(self.mean_queue_packets));
        [percent(self.utilization), self.drops.to_string(), number(self.jain), queue]
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Drops(drops) => write!(f, "{drops} drops"),
            Self::Utilization(part) => write!(f, "a utilization of {}", percent(part)),
            Self::Unfair(jain) => write!(f, "unfair shares, with a Jain index of {}", number(jain)),
            Self::Queue { mean, qeq } => {
                write!(f, "a mean queue of {} pkt for a Qeq of {qeq}", number(mean))
            }
        }
    }
}
