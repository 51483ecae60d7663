//! The experiments of "Rate-Based versus Queue-Based Models of Congestion Control".

use anyhow::Result;
use quench_analysis::aqm::{Aqm, Marker, Regime, Setting};
use quench_analysis::{Flows, Utility};
use quench_plot::Axis;
use quench_plot::format::duration;
use quench_units::{Fraction, Rate, Time};

use crate::experiment::{Experiment, Findings, is_near, plot_names};
use crate::simulation::RunSpec;

const PAPER: &str = "Rate-Based versus Queue-Based Models of Congestion Control";
/// The link's rate for each controlled flow: 80 frames a second.
const RATE_PER_FLOW: u64 = 80 * 8 * 1514;
const FLOW_COUNTS: [u64; 4] = [10, 25, 100, 500];

/// Each scaling's regime, its name in the claims, and what its model is based on.
const SCALINGS: [(Regime, &str, &str); 2] =
    [(Regime::QueueBased, "γ/N", "queue"), (Regime::RateBased, "fixed γ", "rate")];

pub const VIRTUAL: Experiment = Experiment {
    name: "rem-virtual",
    paper: PAPER,
    title: "Both scalings of REM, on a virtual queue of 85%",
    method: "Figure 2. The figures are the link's use and the real queue's mean. The paper prints no \
        numbers. It claims that the model of each scaling predicts the use, which counts as reproduced \
        within 5%.",
    likely_cause: "The models are limits of many flows with Poisson arrivals. Few flows halve in large \
        steps, and on/off traffic is slow beside the queue.",
    plots: || plot_names("rem-virtual", SCALINGS.map(|(.., basis)| basis)),
    perform: |findings| {
        scalings(findings, "rem-virtual", Fraction::new(17, 20), Fraction::new(3, 400))
    },
};

pub const REAL: Experiment = Experiment {
    name: "rem-real",
    paper: PAPER,
    title: "Both scalings of REM, on the real queue",
    method: "Figure 3, with the same figures and the same test. The paper also claims that the queue \
        grows with the flows unless γ is fixed. From 25 flows to 500 it counts as growing if it \
        does so fivefold.",
    likely_cause: "The paper's model takes a window's square times the marking probability to be 1, and \
        for TCP it is about 1.7. The model also has Poisson arrivals, and the simulated flows queue less \
        at the same load. With a fixed γ, both put the link's use above the model's.",
    plots: || plot_names("rem-real", SCALINGS.map(|(.., basis)| basis)),
    perform: |findings| scalings(findings, "rem-real", Fraction::ONE, Fraction::new(1, 20)),
};

fn scalings(
    findings: &mut Findings,
    scenario: &'static str,
    capacity: Fraction,
    gamma: Fraction,
) -> Result<()> {
    for (regime, name, basis) in SCALINGS {
        let slope = |count| match regime {
            Regime::QueueBased => Fraction::new(gamma.numerator(), gamma.denominator() * count),
            Regime::RateBased => gamma,
        };
        let run = |count: u64| {
            let run = RunSpec::new(scenario)
                .set("topology.rate", Rate(RATE_PER_FLOW * count))
                .set("policy.profiles.paper.rem.gamma", slope(count));
            run.set("traffic.0.count", count / 5)
                .set("traffic.1.count", count / 5)
                .set("traffic.0.stagger", Time(1_000_000_000 / count))
        };
        let results = findings.run(FLOW_COUNTS.map(run))?;
        let mut lines = [const { Vec::new() }; 3];
        for (count, result) in FLOW_COUNTS.into_iter().zip(&results) {
            let model = Aqm::new(Setting {
                port: result.port(),
                flows: Flows { count, rtt: Time::from_millis(100) },
                cross_traffic: Rate(RATE_PER_FLOW * count / 4),
                virtual_capacity: capacity,
                marker: Marker::Rem { slope: slope(count) },
                utility: Utility::TcpLike,
                gain: Fraction::new(1, 2),
                weight: None,
            })?;
            let [by_queue, by_rate, expected] = [Regime::QueueBased, Regime::RateBased, regime]
                .map(|it| model.equilibrium(it).utilization);
            let margin = model.delay_margin(regime).map_or("any delay".into(), duration);
            let (used, queue) = (result.utilization, result.mean_queue);
            findings.claim(
                [
                    &format!("{name}, {count} flows"),
                    &format!("{basis}-based"),
                    &format!("{by_queue:.3} by queue, {by_rate:.3} by rate, stable to {margin}"),
                    &format!("{used:.3}, {queue:.1} pkt"),
                ],
                is_near(used, expected, 0.05),
            );
            lines
                .iter_mut()
                .zip([used, by_queue, by_rate])
                .for_each(|(line, y)| line.push((count as f64, y)));
        }
        if capacity == Fraction::ONE {
            let growth = results[3].mean_queue / results[1].mean_queue;
            let grows = regime == Regime::QueueBased;
            let [paper, model] =
                if grows { ["grows", "20 times"] } else { ["does not grow", "the same"] };
            findings.claim(
                [&format!("{name}, the queue"), paper, model, &format!("{growth:.1} times")],
                (growth >= 5.0) == grows,
            );
        }
        let chart = findings.next_chart(format!("With {name}"), Axis::log("flows"), "utilization");
        findings.charts.push(
            chart.lines(
                ["simulated", "queue-based model", "rate-based model"].into_iter().zip(lines),
            ),
        );
    }
    Ok(())
}
