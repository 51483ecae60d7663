//! The experiments of "Bounds on the Throughput of Congestion Controllers".

use anyhow::Result;
use quench_analysis::bounds::{Bounds, Marker, Setting, Source};
use quench_analysis::{Flows, Port};
use quench_plot::{Axis, Chart};
use quench_units::{Bytes, Fraction, Rate, Time};
use statrs::statistics::Statistics;

use crate::experiment::{Experiment, Findings};
use crate::runs::Run;

const PAPER: &str =
    "Bounds on the Throughput of Congestion Controllers in the Presence of Feedback Delay";
const FRAME: Bytes = Bytes(1514);
/// A flow's mean rate at equilibrium: 80 frames a second.
const SHARE: u64 = 80 * 8 * FRAME.0;
const BIN: Time = Time::from_millis(250);

pub const PEAK: Experiment = Experiment {
    name: "bounds-peak",
    paper: PAPER,
    title: "The peak rate against the bound",
    method: "Table I, with 25 flows. The figures are how far the total rate goes above its equilibrium. \
        The paper's are of a fluid that counts in bytes, so that a TCP-like window gains one byte in a \
        round trip. The simulated senders gain a packet, and the model gives the bound for each. The \
        simulated peak is that of bins of 250 ms, and the claim is that it keeps to its bound.",
    likely_cause: "The bound is for a fluid, in which all flows slow by a little. In SYS-3 one mark \
        takes a third of one flow's rate. SYS-2's marking is that of an M/M/1 queue, and paced frames \
        of one size queue less, so that even its mean is far above the model's equilibrium.",
    plots: &["bounds-threshold", "bounds-power", "bounds-log"],
    perform: peak,
};

pub const OVERPROVISIONING: Experiment = Experiment {
    name: "bounds-overprovisioning",
    paper: PAPER,
    title: "Over-provisioning from 25 to 2,500 flows",
    method: "Tables II and III. The figure is three deviations of the total rate, in bins of 250 ms, \
        over its mean. It counts as reproduced within a factor of 2. The model's bound does not \
        depend on the number of flows.",
    likely_cause: "The paper gives neither its bins nor its virtual queue. It also measures from the \
        equilibrium, which its mean falls short of, and so gets less for many flows.",
    plots: &["bounds-overprovisioning"],
    perform: overprovisioning,
};

#[derive(Clone, Copy)]
struct System {
    name: &'static str,
    scenario: &'static str,
    /// The link's rate for each flow, as in the scenario.
    link: u64,
    is_tcp_like: bool,
    power: Option<u64>,
}

const SYSTEMS: [System; 3] = [
    System {
        name: "SYS-1",
        scenario: "bounds-threshold",
        link: 2 * SHARE,
        is_tcp_like: true,
        power: None,
    },
    System {
        name: "SYS-2",
        scenario: "bounds-power",
        link: 2_128_000,
        is_tcp_like: true,
        power: Some(5),
    },
    System {
        name: "SYS-3",
        scenario: "bounds-log",
        link: 2 * SHARE,
        is_tcp_like: false,
        power: None,
    },
];

impl System {
    fn run(self, flows: u64) -> Run {
        let run = Run::of(self.scenario).set("topology.rate", Rate(self.link * flows)).binned(BIN);
        run.set("traffic.0.count", flows / 5).set("traffic.0.stagger", Time(2_000_000_000 / flows))
    }

    /// For senders that count in units of `packet_size`, as a part of the equilibrium.
    fn bound(self, packet_size: Bytes) -> Result<f64> {
        let (source, beta) = match self.is_tcp_like {
            true => (Source::TcpLike, Fraction::new(2, 3)),
            false => {
                (Source::ProportionallyFair { increase: Rate(SHARE / 75) }, Fraction::new(134, 5))
            }
        };
        let bounds = Bounds::new(&Setting {
            port: Port { rate: Rate(25 * SHARE), packet_size },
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

fn percent(part: f64) -> String {
    format!("{}%", quench_plot::format::round(100.0 * part, 3))
}

fn peak(findings: &mut Findings) -> Result<()> {
    let trials = findings.run(SYSTEMS.map(|system| system.run(25)))?;
    let printed = ["bound 0.049%, peak 0.012%", "bound 4.9%", "bound 0.72%, peak 0.27%"];
    for ((system, paper), trial) in SYSTEMS.into_iter().zip(printed).zip(trials) {
        let (in_bytes, bound, equilibrium) =
            (system.bound(Bytes(1))?, system.bound(FRAME)?, 25.0 * SHARE as f64);
        let excess =
            Vec::from_iter(trial.settled(&trial.sent).iter().map(|it| it / equilibrium - 1.0));
        let peak = Statistics::max(&excess);
        let own = format!("{}, with a mean of {}", percent(peak), percent(excess.mean()));
        let model = format!("{} in bytes, {} in packets", percent(in_bytes), percent(bound));
        findings.claim([system.name, paper, &model, &own], peak <= bound);
        let chart = Chart::new(
            system.scenario,
            format!("The total rate of {}", system.name),
            "time_s",
            "rate_bps",
        );
        let chart = chart.line("simulated", trial.sent).level("bound", equilibrium * (1.0 + bound));
        findings.charts.push(chart.level("equilibrium", equilibrium));
    }
    Ok(())
}

fn overprovisioning(findings: &mut Findings) -> Result<()> {
    let counts = [2500, 1000, 500, 100, 25];
    let printed = [[0.86, 1.2, 1.85, 4.87, 12.0], [0.29, 1.06, 1.5, 4.75, 10.5]];
    let mut chart = Chart::new(
        "bounds-overprovisioning",
        "Three deviations over the mean",
        Axis::log("flows"),
        Axis::log("percent"),
    );
    for (system, printed) in SYSTEMS.into_iter().zip(printed) {
        let (trials, bound) =
            (findings.run(counts.map(|count| system.run(count)))?, percent(system.bound(FRAME)?));
        let mut measured = Vec::new();
        for ((count, paper), trial) in counts.into_iter().zip(printed).zip(trials).rev() {
            let rates = trial.settled(&trial.sent);
            let needed = 3.0 * rates.iter().std_dev() / rates.iter().mean();
            let about = format!("{}, {count} flows", system.name);
            findings.claim(
                [&about, &format!("{paper}%"), &bound, &percent(needed)],
                (0.5..=2.0).contains(&(100.0 * needed / paper)),
            );
            measured.push((count as f64, 100.0 * needed));
        }
        let printed = counts.into_iter().map(|count| count as f64).zip(printed);
        chart = chart.line(system.name, measured).line(&format!("{}, paper", system.name), printed);
    }
    findings.charts.push(chart);
    Ok(())
}
