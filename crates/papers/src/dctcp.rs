//! The experiments of "Analysis of DCTCP".

use anyhow::{Context, Result};
use quench_analysis::dctcp::{Dctcp, MixedRtts, Setting, WindowCut};
use quench_analysis::{Flows, Step};
use quench_plot::{Axis, Style};
use quench_report::downsample;
use quench_units::{Fraction, Packets, Time};
use statrs::statistics::Statistics;

use crate::experiment::{Experiment, Findings, is_near, plot_names};
use crate::simulation::{RunResult, RunSpec, last_seconds};

const PAPER: &str = "Analysis of DCTCP: Stability, Convergence, and Fairness";

/// The numbers of flows in Figures 2 and 10.
const QUEUE_FLOWS: [u64; 3] = [2, 10, 100];
const THRESHOLD_FLOWS: [u64; 2] = [2, 25];

pub const QUEUE: Experiment = Experiment {
    name: "dctcp-queue",
    paper: PAPER,
    title: "DCTCP's queue against the fluid model",
    method: "Figure 2. The figures are the mean queue in packets, and its range. The paper claims that \
        the model matches, which counts as reproduced within 15% of the mean and with a full link.",
    likely_cause: "Windows are whole packets and ACKs are delayed, and the model has neither.",
    plots: || plot_names("dctcp-queue", QUEUE_FLOWS),
    perform: queue,
};

pub const THRESHOLD: Experiment = Experiment {
    name: "dctcp-threshold",
    paper: PAPER,
    title: "DCTCP's throughput against K",
    method: "Figure 10. The path holds 400 packets, so the paper's rule asks for a K of 68. A link \
        counts as full from 99.5%. TCP is Reno with ECN.",
    likely_cause: "Unpaced windows arrive in bursts, which pass a small K while the link is not yet \
        full. The fluid model has no bursts.",
    plots: || plot_names("dctcp-threshold", THRESHOLD_FLOWS),
    perform: threshold,
};

pub const CONVERGENCE: Experiment = Experiment {
    name: "dctcp-convergence",
    paper: PAPER,
    title: "DCTCP's convergence against g",
    method: "Figure 12. The time runs until the new flow first has nine tenths of its share, and is the \
        mean of five seeds. It counts as reproduced within 25% of the paper's.",
    likely_cause: "The hybrid model has both flows cut at every congestion event. A packet flow with \
        a small window often misses the marks.",
    plots: || vec!["dctcp-convergence".into()],
    perform: convergence,
};

pub const RTTS: Experiment = Experiment {
    name: "dctcp-rtts",
    paper: PAPER,
    title: "Fairness between round trips",
    method: "Figure 13. Throughput goes as RTT to the power -θ, which is fitted over ratios of 2 to 10. \
        The paper's \"about\" is taken as within 0.25.",
    likely_cause: "The ratio is of the delays alone, as in the paper. The queue adds up to 40 µs to \
        each, which is much of the shorter one and makes every θ smaller.",
    plots: || vec!["dctcp-rtts".into()],
    perform: rtts,
};

fn model(result: &RunResult, count: u64, rtt: u64, k: u64, g: Fraction) -> Result<Dctcp> {
    let flows = Flows { count, rtt: Time::from_micros(rtt) };
    Ok(Dctcp::new(Setting { port: result.port(), flows, k: Packets(k), g })?)
}

fn queue(findings: &mut Findings) -> Result<()> {
    let results = findings
        .run(QUEUE_FLOWS.map(|n| RunSpec::new("dctcp-queue").set("topology.senders", n)))?;
    for (count, result) in QUEUE_FLOWS.into_iter().zip(results) {
        let model = model(&result, count, 100, 65, Fraction::new(1, 16))?;
        let (expected, depths) =
            (model.steady(Step::Full).queue_packets, result.after_warmup(&result.queue));
        let (mean, min, max) =
            (result.mean_queue, Statistics::min(&depths), Statistics::max(&depths));
        findings.claim(
            [
                &format!("{count} flows"),
                if count == 100 { "about 120" } else { "the model's" },
                &format!("{:.1} ({:.0} to {:.0})", expected.mean, expected.min, expected.max),
                &format!("{mean:.1} ({min:.0} to {max:.0})"),
            ],
            is_near(mean, expected.mean, 0.15) && result.utilization >= 0.98,
        );
        let title = format!("{count} flows, at the end of each run");
        let chart = findings
            .next_chart(title, "time_s", "queue_packets")
            .line("simulated", last_seconds(&result.queue, 0.01))
            .line("fluid model", last_seconds(&model.trajectory().over_time(0), 0.01));
        findings.charts.push(chart);
    }
    Ok(())
}

fn threshold(findings: &mut Findings) -> Result<()> {
    let ks = [4, 10, 20, 40, 70, 100];
    for count in THRESHOLD_FLOWS {
        let run = |profile: &str, k: u64| {
            let run = RunSpec::new("dctcp-threshold").set("topology.senders", count);
            run.set("policy.apply.0.profile", profile)
                .set(&format!("policy.profiles.{profile}.ecn.k"), Packets(k))
        };
        let results =
            findings.run(["dctcp", "tcp"].into_iter().flat_map(|it| ks.map(|k| run(it, k))))?;
        let (dctcp, tcp) = results.split_at(ks.len());
        let mut expected = Vec::new();
        for (k, result) in ks.into_iter().zip(dctcp) {
            let fluid =
                model(result, count, 480, k, Fraction::new(1, 20))?.steady(Step::Full).throughput;
            let (paper, min) = if k < 68 { ("over 94%", 0.94) } else { ("full", 0.995) };
            let [fluid_text, simulated] =
                [fluid, result.utilization].map(|fraction| format!("{:.1}%", 100.0 * fraction));
            let about = format!("{count} flows, K = {k}");
            findings.claim([&about, paper, &fluid_text, &simulated], result.utilization >= min);
            expected.push((k as f64, fluid));
        }
        let points = |results: &[RunResult]| {
            Vec::from_iter(ks.iter().zip(results).map(|(k, it)| (*k as f64, it.utilization)))
        };
        let chart = findings.next_chart(format!("{count} flows"), "k_packets", "utilization");
        findings.charts.push(chart.lines([
            ("DCTCP", points(dctcp)),
            ("fluid model", expected),
            ("TCP", points(tcp)),
        ]));
    }
    Ok(())
}

/// Returns the seconds from the second flow's start until it has nine tenths of its share. The time
/// ends in the middle of the interval in which that happens.
fn time_to_share(result: &RunResult) -> Option<f64> {
    const START_S: f64 = 0.4;
    let [old, new] = [0, 1].map(|flow| &result.goodputs[flow]);
    let at = old.iter().zip(new).position(|(old, new)| new.1 > 0.9 * (old.1 + new.1) / 2.0)?;
    Some(new[at.checked_sub(1)?].0.midpoint(new[at].0) - START_S)
}

fn convergence(findings: &mut Findings) -> Result<()> {
    let mut chart = findings.next_chart("The flow that joins", "time_s", "goodput_bps");
    for (g, paper) in [("0.0707", 55.0), ("0.025", 67.0), ("0.005", 185.0)] {
        let run = |seed| {
            let run = RunSpec::new("dctcp-convergence").following_flows();
            run.set("policy.profiles.paper.sender.g", g).seed(seed)
        };
        let results = findings.run((1..=5).map(run))?;
        let hybrid = model(&results[0], 2, 200, 35, g.parse()?)?
            .convergence()
            .context("the windows are too small")?;
        let times = results.iter().map(|result| time_to_share(result).unwrap_or(f64::INFINITY));
        let (about, time) = (format!("g = {g}"), 1e3 * times.mean());
        let [published, expected, simulated] =
            [paper, 1e3 * hybrid.time.as_secs_f64(), time].map(|ms| format!("{ms:.0} ms"));
        findings.claim([&about, &published, &expected, &simulated], is_near(time, paper, 0.25));
        chart = chart.line(&about, downsample(last_seconds(&results[0].goodputs[1], 0.5)));
    }
    findings.charts.push(chart);
    Ok(())
}

/// Fits y = x^θ by least squares in logarithms, and returns θ.
fn exponent(points: &[(f64, f64)]) -> f64 {
    let sum = |of: fn(f64, f64) -> f64| points.iter().map(|(x, y)| of(x.ln(), y.ln())).sum::<f64>();
    sum(|x, y| x * y) / sum(|x, _| x * x)
}

fn rtts(findings: &mut Findings) -> Result<()> {
    let longer = [200, 400, 700, 1000].map(Time::from_micros);
    let (x, y) = (Axis::log("ratio_of_round_trips"), Axis::log("ratio_of_throughputs"));
    let mut chart = findings.next_chart("The short flows' throughput over the long ones'", x, y);
    for (name, sender, profile, cut, paper, range) in [
        ("TCP, step marking", "reno-ecn", "step", None, "about 2", 1.75..2.25),
        ("DCTCP", "dctcp", "step", Some(WindowCut::AtOnce), "between 1 and 2", 1.0..2.0),
        ("TCP, RED", "reno-ecn", "red", None, "about 1", 0.75..1.25),
        (
            "RTT-fair DCTCP",
            "dctcp-rtt-fair",
            "step",
            Some(WindowCut::Spread),
            "about 1",
            0.75..1.25,
        ),
    ] {
        let run = |rtt| {
            let run = RunSpec::new("dctcp-rtts")
                .set("traffic.0.sender", sender)
                .set("policy.apply.0.profile", profile);
            run.set("topology.rtts.2", rtt).set("topology.rtts.3", rtt)
        };
        let (mut measured, mut expected) = (Vec::new(), Vec::new());
        for (rtt, result) in longer.into_iter().zip(findings.run(longer.map(run))?) {
            let pair = |first: usize| result.mean_goodputs[first..][..2].iter().sum::<u64>() as f64;
            let ratio = rtt.as_secs_f64() / 100e-6;
            measured.push((ratio, pair(0) / pair(2)));
            let flows = [Time::from_micros(100), rtt].map(|rtt| Flows { count: 2, rtt });
            let mix = MixedRtts::new(result.port(), &flows, Packets(35), Fraction::new(1, 16))?;
            let shares = cut.map(|cut| mix.shares(cut, Step::Full).per_flow);
            expected.extend(shares.map(|shares| (ratio, shares[0] / shares[1])));
        }
        let (theta, fluid) = (
            exponent(&measured),
            cut.map_or("none".into(), |_| format!("{:.2}", exponent(&expected))),
        );
        findings.claim(
            [&format!("θ of {name}"), paper, &fluid, &format!("{theta:.2}")],
            range.contains(&theta),
        );
        chart = chart.line(name, measured);
    }
    findings.charts.push(chart.with(Style::Guide, "θ = 1", [(2.0, 2.0), (10.0, 10.0)]));
    Ok(())
}
