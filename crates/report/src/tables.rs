//! A run's figures as rows of text, which the terminal and the HTML report share.

use quench_plot::format::amount;
use quench_results::{Outcome, PortFigures, RoundTrips, SizeClass, Spread};
use quench_units::Bytes;

pub const RUN_HEADER: [&str; 10] = [
    "utilization",
    "mean queue",
    "p99",
    "drops",
    "warm-up drops",
    "protection drops",
    "marks",
    "notifications",
    "Jain",
    "converged in",
];

pub const SIZE_CLASS_HEADER: [&str; 6] =
    ["flows", "unfinished", "median time", "p99", "median slowdown", "p99"];

/// Returns the cells below [`RUN_HEADER`].
pub fn run_row(outcome: &Outcome) -> [String; 10] {
    [
        format!("{:.3}", outcome.utilization),
        format!("{:.1}", outcome.queue_packets.mean),
        outcome.queue_packets.p99.to_string(),
        outcome.drops.to_string(),
        outcome.warmup_drops.map_or("-".into(), |drops| drops.to_string()),
        outcome.protection_drops.to_string(),
        outcome.marks.to_string(),
        outcome.notifications.to_string(),
        outcome.jain.map_or("-".into(), |jain| format!("{jain:.3}")),
        outcome.convergence_s.map_or("-".into(), |time| amount("_s", time, 3)),
    ]
}

pub const PORT_HEADER: [&str; 9] = [
    "to",
    "Mb/s",
    "utilization",
    "mean queue",
    "p99",
    "drops",
    "protection drops",
    "marks",
    "notifications",
];

/// Returns the cells below [`PORT_HEADER`], for a port or one of its queues.
pub fn port_row(port: &PortFigures) -> [String; 9] {
    [
        port.peer.clone().unwrap_or("-".into()),
        format!("{:.1}", port.throughput_bps as f64 / 1e6),
        port.rate_bps.map_or("-".into(), |_| format!("{:.3}", port.utilization)),
        format!("{:.1}", port.queue_packets.mean),
        port.queue_packets.p99.to_string(),
        port.drops.to_string(),
        port.protection_drops.to_string(),
        port.marks.to_string(),
        port.notifications.to_string(),
    ]
}

pub fn size_class_name(class: &SizeClass) -> String {
    class.up_to_bytes.map_or("larger".into(), |size| format!("up to {}", Bytes(size)))
}

/// Returns the cells below [`SIZE_CLASS_HEADER`].
pub fn size_class_row(class: &SizeClass) -> [String; 6] {
    let percentiles = |spread: Option<Spread>, key| {
        spread.map_or(["-"; 2].map(String::from), |it| [it.p50, it.p99].map(|n| amount(key, n, 3)))
    };
    let [time_p50, time_p99] = percentiles(class.completion_s, "time_s");
    let [slowdown_p50, slowdown_p99] = percentiles(class.slowdown, "");
    let [flows, unfinished] = [class.flows, class.unfinished].map(|count| count.to_string());
    [flows, unfinished, time_p50, time_p99, slowdown_p50, slowdown_p99]
}

pub fn round_trips_sentence(rtt: RoundTrips) -> String {
    match [rtt.min, rtt.max].map(|seconds| amount("time_s", seconds, 3)) {
        [min, max] if min == max => format!("Every flow's round trip is {max}, without queueing."),
        [min, max] => format!("The flows' round trips are {min} to {max}, without queueing."),
    }
}
