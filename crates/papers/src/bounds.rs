//! The experiments of "Bounds on the Throughput of Congestion Controllers".

use anyhow::Result;
use quench_analysis::bounds::{Bounds, Marker, Setting, Source};
use quench_analysis::{Flows, Port};
use quench_plot::Axis;
use quench_units::{Bytes, Fraction, Rate, Time};
use statrs::statistics::Statistics;

use crate::experiment::{Experiment, Findings};
use crate::simulation::{RunResult, RunSpec};

const PAPER: &str =
    "Bounds on the Throughput of Congestion Controllers in the Presence of Feedback Delay";
const FRAME: Bytes = Bytes(1514);
/// A flow's mean rate at equilibrium: 80 frames a second.
const RATE_PER_FLOW: u64 = 80 * 8 * FRAME.0;
const BIN: Time = Time::from_millis(250);

pub const PEAK: Experiment = Experiment {
    name: "bounds-peak",
    paper: PAPER,
    title: "The peak rate against the bound",
    method: "Table I, with 25 flows. The figures are how far the total rate goes above its equilibrium. \
        The paper's are of a fluid that counts in bytes, so that a TCP-like window gains one byte in a \
        round trip. The simulated senders gain a packet, and the model gives the bound for each. The \
        simulated peak is that of bins of 250 ms, and the claim is that it keeps to its bound.",
    likely_cause: "The bound is for a fluid, in which all flows slow by a little, and the paper runs \
        SYS-3 only as one. With packets, a single mark takes 1.3% from the total rate, which is four \
        times the bound.",
    plots: || SYSTEMS.map(|system| system.scenario.into()).into(),
    perform: peak,
};

pub const OVERPROVISIONING: Experiment = Experiment {
    name: "bounds-overprovisioning",
    paper: PAPER,
    title: "Over-provisioning from 25 to 2,500 flows",
    method: "Tables II and III. As in the paper, the figure is how far the total rate's mean plus three \
        deviations is above the equilibrium. The rate is taken in bins of 250 ms. A figure counts as \
        reproduced within a factor of 2. The model's bound does not depend on the number of flows.",
    likely_cause: "The paper gives neither its bins nor the span over which its router measures the \
        rate, which is 25 ms here. SYS-1's total rate swings by about 3% however many flows there are, \
        partly through the lag of that span, and with 25 flows its mean is far below the equilibrium. \
        SYS-2's deviation is about 1.5 times the paper's, and with many flows its mean is nearer the \
        equilibrium, which leaves less room for the deviations.",
    plots: || vec!["bounds-overprovisioning".into()],
    perform: overprovisioning,
};

#[derive(Clone, Copy)]
struct System {
    name: &'static str,
    scenario: &'static str,
    is_tcp_like: bool,
    power: Option<u64>,
}

const SYSTEMS: [System; 3] = [
    System { name: "SYS-1", scenario: "bounds-threshold", is_tcp_like: true, power: None },
    System { name: "SYS-2", scenario: "bounds-power", is_tcp_like: true, power: Some(5) },
    System { name: "SYS-3", scenario: "bounds-log", is_tcp_like: false, power: None },
];

impl System {
    fn run(self, flows: u64) -> RunSpec {
        let run = RunSpec::new(self.scenario)
            .set("topology.rate", Rate(2 * RATE_PER_FLOW * flows))
            .binned(BIN);
        run.set("traffic.0.count", flows / 5).set("traffic.0.stagger", Time(2_000_000_000 / flows))
    }

    /// Returns the model's bound as a fraction of the equilibrium, for senders that count in units
    /// of `packet_size`.
    fn bound(self, packet_size: Bytes) -> Result<f64> {
        let (source, beta) = match self.is_tcp_like {
            true => (Source::TcpLike, Fraction::new(2, 3)),
            false => (
                Source::ProportionallyFair { increase: Rate(RATE_PER_FLOW / 75) },
                Fraction::new(134, 5),
            ),
        };
        let bounds = Bounds::new(&Setting {
            port: Port { rate: Rate(25 * RATE_PER_FLOW), packet_size },
            flows: (1..=5).map(|n| Flows { count: 5, rtt: Time::from_millis(50 * n) }).collect(),
            source,
            beta,
            marker: self
                .power
                .map_or(Marker::Threshold, |power| Marker::Power(Fraction::new(power, 1))),
        });
        Ok(bounds?.overprovisioning())
    }
}

fn percent(fraction: f64) -> String {
    format!("{}%", quench_plot::format::round(100.0 * fraction, 3))
}

/// Returns by what fraction the total rate is above its equilibrium, in each bin after the warm-up.
fn excess(result: &RunResult, flows: u64) -> Vec<f64> {
    let equilibrium = (flows * RATE_PER_FLOW) as f64;
    result.after_warmup(&result.sent).iter().map(|rate| rate / equilibrium - 1.0).collect()
}

fn peak(findings: &mut Findings) -> Result<()> {
    let results = findings.run(SYSTEMS.map(|system| system.run(25)))?;
    let published = ["bound 0.049%, peak 0.012%", "bound 4.9%", "bound 0.72%, peak 0.27%"];
    for ((system, paper), result) in SYSTEMS.into_iter().zip(published).zip(results) {
        let (in_bytes, bound, equilibrium) =
            (system.bound(Bytes(1))?, system.bound(FRAME)?, 25.0 * RATE_PER_FLOW as f64);
        let excess = excess(&result, 25);
        let peak = Statistics::max(&excess);
        let simulated = format!("{}, with a mean of {}", percent(peak), percent(excess.mean()));
        let model = format!("{} in bytes, {} in packets", percent(in_bytes), percent(bound));
        findings.claim([system.name, paper, &model, &simulated], peak <= bound);
        let chart =
            findings.next_chart(format!("The total rate of {}", system.name), "time_s", "rate_bps");
        let chart =
            chart.line("simulated", result.sent).level("bound", equilibrium * (1.0 + bound));
        findings.charts.push(chart.level("equilibrium", equilibrium));
    }
    Ok(())
}

fn overprovisioning(findings: &mut Findings) -> Result<()> {
    let counts = [2500, 1000, 500, 100, 25];
    let published = [[0.86, 1.2, 1.85, 4.87, 12.0], [0.29, 1.06, 1.5, 4.75, 10.5]];
    let mut chart = findings.next_chart("Over-provisioning", Axis::log("flows"), "percent");
    for (system, published) in SYSTEMS.into_iter().zip(published) {
        let (results, bound) =
            (findings.run(counts.map(|count| system.run(count)))?, percent(system.bound(FRAME)?));
        let mut measured = Vec::new();
        for ((count, paper), result) in counts.into_iter().zip(published).zip(results).rev() {
            let excess = excess(&result, count);
            let mean = excess.iter().mean();
            let needed = mean + 3.0 * excess.iter().std_dev();
            let about = format!("{}, {count} flows", system.name);
            let simulated = format!("{}, with a mean of {}", percent(needed), percent(mean));
            findings.claim(
                [&about, &format!("{paper}%"), &bound, &simulated],
                (0.5..=2.0).contains(&(100.0 * needed / paper)),
            );
            measured.push((count as f64, 100.0 * needed));
        }
        let published = counts.into_iter().map(|count| count as f64).zip(published);
        chart =
            chart.line(system.name, measured).line(&format!("{}, paper", system.name), published);
    }
    findings.charts.push(chart);
    Ok(())
}
