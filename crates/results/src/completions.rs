//! Flow completion times, grouped by flow size. They are kept in histograms, so the memory does not
//! grow with the number of flows.

use quench_units::{Bytes, Time};
use serde::{Deserialize, Serialize};

use crate::distribution::{Distribution, Spread};
use crate::spreadsheet::serialize_escaped;

/// The largest flow of each size class but the last, unless the scenario has `size_bins`.
const DEFAULT_BINS: [u64; 5] = [1_000, 10_000, 100_000, 1_000_000, 10_000_000];

/// A flow with a size that has ended, finished or not. It is one row of `completions.csv`.
#[derive(Debug, Clone, Serialize)]
pub struct Completion<'a> {
    #[serde(serialize_with = "serialize_escaped")]
    pub from: &'a str,
    #[serde(serialize_with = "serialize_escaped")]
    pub to: &'a str,
    pub bytes: u64,
    pub start_s: f64,
    /// The time until the last byte arrived. It is `None` if that has not happened.
    pub completion_s: Option<f64>,
    /// The completion time, divided by `ideal_s`.
    pub slowdown: Option<f64>,
    /// The name of the flow's workload, or `traffic`.
    #[serde(serialize_with = "serialize_escaped")]
    pub workload: &'a str,
    /// The shortest completion time that an idle network allows.
    pub ideal_s: f64,
    pub timeouts: u64,
    /// The packets that were sent again.
    pub retransmissions: u64,
    pub delivered_bytes: u64,
    /// The flow's number. The scenario's `traffic` has the first, and the others count up as they start.
    pub flow: u32,
    #[serde(skip)]
    pub details: FlowDetails,
}

/// What other formats need of a flow.
#[derive(Debug, Clone, Copy)]
pub struct FlowDetails {
    /// The source and the sink, by their positions in the fabric.
    pub hosts: [u32; 2],
    /// How many flows between the same hosts began earlier, and the destination port of the trace.
    pub serial: u16,
    pub port: u16,
    pub start: Time,
    /// When the sender had all its data acknowledged.
    pub acknowledged: Option<Time>,
    /// The payload of a full packet.
    pub segment: Bytes,
    pub path: PathCost,
}

/// What a path takes when it is idle.
#[derive(Debug, Clone, Copy, Default)]
pub struct PathCost {
    /// The delay of its links, one way.
    pub delay: Time,
    /// The seconds that one byte takes on all its links together, and on the slowest.
    pub per_byte: f64,
    pub slowest_per_byte: f64,
}

impl Completion<'_> {
    /// The heading of `completions.csv`.
    pub const COLUMNS: [&'static str; 12] = [
        "from",
        "to",
        "bytes",
        "start_s",
        "completion_s",
        "slowdown",
        "workload",
        "ideal_s",
        "timeouts",
        "retransmissions",
        "delivered_bytes",
        "flow",
    ];
}

/// The figures of the flows in one range of sizes.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct SizeClass {
    /// The last class has no bound.
    pub up_to_bytes: Option<u64>,
    /// The flows that started after the warm-up.
    pub flows: u64,
    /// How many of those flows had not completed when the run ended.
    pub unfinished: u64,
    pub mean_bytes: f64,
    pub completion_s: Option<Spread>,
    pub slowdown: Option<Spread>,
}

/// The flows of each size class.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Completions {
    /// The last has no bound.
    classes: Vec<ClassFlows>,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct ClassFlows {
    up_to_bytes: Option<u64>,
    flows: u64,
    bytes: f64,
    pub times: Distribution,
    pub slowdowns: Distribution,
}

impl ClassFlows {
    /// Gives the CDF of this class's `times` or `slowdowns`. It ends below 1 if flows are unfinished.
    pub fn cdf<'a>(&self, of: &'a Distribution) -> impl Iterator<Item = (f64, f64)> + use<'a> {
        let finished = self.times.len() as f64 / self.flows as f64;
        of.cdf().map(move |(value, share)| (value, share * finished))
    }

    pub fn figures(&self) -> SizeClass {
        SizeClass {
            up_to_bytes: self.up_to_bytes,
            flows: self.flows,
            unfinished: self.flows - self.times.len(),
            mean_bytes: self.bytes / self.flows as f64,
            completion_s: self.times.spread(),
            slowdown: self.slowdowns.spread(),
        }
    }

    fn merge(&mut self, other: &Self) {
        (self.flows, self.bytes) = (self.flows + other.flows, self.bytes + other.bytes);
        self.times.merge(&other.times);
        self.slowdowns.merge(&other.slowdowns);
    }
}

impl Completions {
    /// `bins` has the largest size of each class but the last, in ascending order.
    pub fn new(bins: Option<&[Bytes]>) -> Self {
        let default = DEFAULT_BINS.map(Bytes);
        let bounds = bins.unwrap_or(&default).iter().map(|size| Some(size.0)).chain([None]);
        let class = |up_to_bytes| ClassFlows { up_to_bytes, ..ClassFlows::default() };
        Self { classes: bounds.map(class).collect() }
    }

    /// Adds a flow, with its completion time in seconds and its slowdown if it has finished.
    pub fn add(&mut self, bytes: u64, finished: Option<(f64, f64)>) {
        let at = self.classes.partition_point(|it| it.up_to_bytes.is_some_and(|max| max < bytes));
        let class = &mut self.classes[at];
        (class.flows, class.bytes) = (class.flows + 1, class.bytes + bytes as f64);
        if let Some((time, slowdown)) = finished {
            class.times.add(time);
            class.slowdowns.add(slowdown);
        }
    }

    /// Adds the flows of another run, which has the same classes.
    pub fn merge(&mut self, other: &Self) {
        self.classes.iter_mut().zip(&other.classes).for_each(|(own, other)| own.merge(other));
    }

    /// Gives each class that has at least one flow.
    pub fn classes(&self) -> impl Iterator<Item = &ClassFlows> {
        self.classes.iter().filter(|class| class.flows != 0)
    }

    /// Gives all flows as one class, if there are any.
    pub fn whole(&self) -> Option<ClassFlows> {
        let mut whole = ClassFlows::default();
        self.classes().for_each(|class| whole.merge(class));
        (whole.flows != 0).then_some(whole)
    }
}
