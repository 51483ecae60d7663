//! A run's figures as rows of text, which the terminal and the HTML report share.

use quench_plot::format::amount;
use quench_results::{
    Cell, CollectiveFigures, Outcome, PortFigures, RoundTrips, SizeClass, Spread,
};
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

pub const SIZE_CLASS_HEADER: [&str; 9] =
    ["flows", "unfinished", "median time", "p99", "mean slowdown", "median", "p95", "p99", "p99.9"];
/// The name of the row that has the flows of every size class.
pub const ALL_SIZES: &str = "all sizes";

pub const PFC_HEADER: [&str; 6] =
    ["pauses", "pause time", "most paused link", "peak buffer", "peak headroom", "deadlocks"];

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
pub fn size_class_row(class: &SizeClass) -> [String; 9] {
    let cell = |spread: Option<Spread>, key, figure: fn(Spread) -> Option<f64>| {
        spread.and_then(figure).map_or("-".into(), |value| amount(key, value, 3))
    };
    [
        class.flows.to_string(),
        class.unfinished.to_string(),
        cell(class.completion_s, "time_s", |it| Some(it.p50)),
        cell(class.completion_s, "time_s", |it| Some(it.p99)),
        cell(class.slowdown, "", |it| Some(it.mean)),
        cell(class.slowdown, "", |it| Some(it.p50)),
        cell(class.slowdown, "", |it| it.p95),
        cell(class.slowdown, "", |it| Some(it.p99)),
        cell(class.slowdown, "", |it| it.p999),
    ]
}

/// Gives each size class with its name, and then all of them together if there are several.
pub fn size_classes(outcome: &Outcome) -> impl Iterator<Item = (String, &SizeClass)> + Clone {
    let classes = outcome.completions.iter().flatten();
    let whole = outcome.all_completions.as_ref().filter(|_| classes.clone().count() > 1);
    classes
        .map(|class| (size_class_name(class), class))
        .chain(whole.map(|it| (ALL_SIZES.into(), it)))
}

/// Returns the cells below [`PFC_HEADER`], if a switch has a shared buffer or a lossless queue.
pub fn pfc_row(outcome: &Outcome) -> Option<[String; 6]> {
    let fullest = outcome.buffers.iter().max_by_key(|switch| switch.peak_bytes)?;
    let ports = outcome.ports.iter().filter_map(|port| Some((port, port.pfc.as_deref()?)));
    let paused = ports.clone().filter(|(_, pfc)| pfc.pausing_share > 0.0);
    let size = |bytes: u64| format!("{:.1} KB", bytes as f64 / 1e3);
    Some([
        outcome.pauses.to_string(),
        amount("_s", outcome.pause_time_s, 3),
        paused
            .max_by(|a, b| a.1.pausing_share.total_cmp(&b.1.pausing_share))
            .map_or("-".into(), |(port, pfc)| {
                format!("into {}, {:.1}%", port.port, 100.0 * pfc.pausing_share)
            }),
        format!("{} in {}", size(fullest.peak_bytes), fullest.switch),
        ports.map(|(_, pfc)| pfc.headroom_peak_bytes).max().map_or("-".into(), size),
        outcome.deadlocks.len().to_string(),
    ])
}

pub const COLLECTIVE_HEADER: [&str; 7] =
    ["collective", "hosts", "size", "repeats", "time", "bus bandwidth", "held up at"];
const SHOWN_PORTS: usize = 3;

/// Returns the cells below [`COLLECTIVE_HEADER`].
pub fn collective_row(job: &CollectiveFigures) -> [String; 7] {
    let ports = Vec::from_iter(job.slowest_ports.iter().take(SHOWN_PORTS).map(|it| &*it.port));
    let finished = job.repeats_s.len();
    [
        job.collective.clone(),
        job.hosts.to_string(),
        Bytes(job.size_bytes).to_string(),
        if job.unfinished == 0 {
            finished.to_string()
        } else {
            format!("{finished} of {}", finished + job.unfinished as usize)
        },
        job.completion_s.map_or("-".into(), |time| amount("_s", time, 3)),
        job.bus_bandwidth_bps.map_or("-".into(), |rate| amount("_bps", rate as f64, 3)),
        if ports.is_empty() { "-".into() } else { ports.join(", ") },
    ]
}

pub const CELL_HEADER: [&str; 4] = ["counter or register", "cell", "value at the end", "bytes"];

/// Returns the cells below [`CELL_HEADER`].
pub fn cell_row(cell: &Cell) -> [String; 4] {
    let bytes = cell.bytes.map_or("-".into(), |bytes| bytes.to_string());
    [cell.name.to_string(), cell.index.to_string(), cell.value.to_string(), bytes]
}

pub fn round_trips_sentence(rtt: RoundTrips) -> String {
    match [rtt.min, rtt.max].map(|seconds| amount("time_s", seconds, 3)) {
        [min, max] if min == max => format!("Every flow's round trip is {max}, without queueing."),
        [min, max] => format!("The flows' round trips are {min} to {max}, without queueing."),
    }
}
