//! The experiments of "Analysis of DCTCP".

use anyhow::{Context, Result};
use quench_analysis::dctcp::{Cut, Dctcp, Mix, Setting};
use quench_analysis::{Flows, Step};
use quench_plot::{Axis, Chart, Style};
use quench_report::downsample;
use quench_units::{Fraction, Packets, Time};
use statrs::statistics::Statistics;

use crate::experiment::{Experiment, Findings, is_near};
use crate::runs::{Run, Trial, last};

const PAPER: &str = "Analysis of DCTCP: Stability, Convergence, and Fairness";

pub const QUEUE: Experiment = Experiment {
    name: "dctcp-queue",
    paper: PAPER,
    title: "DCTCP's queue against the fluid model",
    method: "Figure 2. The figures are the mean queue in packets, and its range. The paper claims that \
        the model matches, which counts as reproduced within 15% of the mean and with a full link.",
    likely_cause: "Windows are whole packets and ACKs are delayed, and the model has neither.",
    plots: &["dctcp-queue-2", "dctcp-queue-10", "dctcp-queue-100"],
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
    plots: &["dctcp-threshold-2", "dctcp-threshold-25"],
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
    plots: &["dctcp-convergence"],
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
    plots: &["dctcp-rtts"],
    perform: rtts,
};

fn model(trial: &Trial, count: u64, rtt: u64, k: u64, g: Fraction) -> Result<Dctcp> {
    let flows = Flows { count, rtt: Time::from_micros(rtt) };
    Ok(Dctcp::new(Setting { port: trial.port(), flows, k: Packets(k), g })?)
}

fn queue(findings: &mut Findings) -> Result<()> {
    let counts = [2, 10, 100];
    let trials = findings.run(counts.map(|n| Run::of("dctcp-queue").set("topology.senders", n)))?;
    for (count, trial) in counts.into_iter().zip(trials) {
        let model = model(&trial, count, 100, 65, Fraction::new(1, 16))?;
        let (expected, depths) =
            (model.steady(Step::Full).queue_packets, trial.settled(&trial.queue()));
        let (mean, least, most) =
            (trial.outcome.queue_packets.mean, Statistics::min(&depths), Statistics::max(&depths));
        findings.claim(
            [
                &format!("{count} flows"),
                if count == 100 { "about 120" } else { "the model's" },
                &format!("{:.1} ({:.0} to {:.0})", expected.mean, expected.min, expected.max),
                &format!("{mean:.1} ({least:.0} to {most:.0})"),
            ],
            is_near(mean, expected.mean, 0.15) && trial.outcome.utilization >= 0.98,
        );
        let (name, title) =
            (format!("dctcp-queue-{count}"), format!("{count} flows, at the end of each run"));
        let chart = Chart::new(&name, title, "time_s", "queue_packets")
            .line("simulated", last(&trial.queue(), 0.01))
            .line("fluid model", last(&model.trajectory().over_time(0), 0.01));
        findings.charts.push(chart);
    }
    Ok(())
}

fn threshold(findings: &mut Findings) -> Result<()> {
    let ks = [4, 10, 20, 40, 70, 100];
    for count in [2, 25] {
        let run = |profile: &str, k: u64| {
            let run = Run::of("dctcp-threshold").set("topology.senders", count);
            run.set("policy.apply.0.profile", profile)
                .set(&format!("policy.profiles.{profile}.ecn.k"), Packets(k))
        };
        let trials =
            findings.run(["dctcp", "tcp"].into_iter().flat_map(|it| ks.map(|k| run(it, k))))?;
        let (dctcp, tcp) = trials.split_at(ks.len());
        let mut expected = Vec::new();
        for (k, trial) in ks.into_iter().zip(dctcp) {
            let fluid =
                model(trial, count, 480, k, Fraction::new(1, 20))?.steady(Step::Full).throughput;
            let (paper, least) = if k < 68 { ("over 94%", 0.94) } else { ("full", 0.995) };
            let [fluid_text, own] =
                [fluid, trial.outcome.utilization].map(|part| format!("{:.1}%", 100.0 * part));
            let about = format!("{count} flows, K = {k}");
            findings.claim([&about, paper, &fluid_text, &own], trial.outcome.utilization >= least);
            expected.push((k as f64, fluid));
        }
        let points = |trials: &[Trial]| {
            Vec::from_iter(ks.iter().zip(trials).map(|(k, it)| (*k as f64, it.outcome.utilization)))
        };
        let chart = Chart::new(
            &format!("dctcp-threshold-{count}"),
            format!("{count} flows"),
            "k_packets",
            "utilization",
        );
        findings.charts.push(chart.lines([
            ("DCTCP", points(dctcp)),
            ("fluid model", expected),
            ("TCP", points(tcp)),
        ]));
    }
    Ok(())
}

/// In seconds from the second flow's start, to the middle of the interval in which it is reached.
fn time_to_share(trial: &Trial) -> Option<f64> {
    const START_S: f64 = 0.4;
    let [old, new] = [0, 1].map(|flow| trial.goodput(flow));
    let at = old.iter().zip(&new).position(|(old, new)| new.1 > 0.9 * (old.1 + new.1) / 2.0)?;
    Some(new[at.checked_sub(1)?].0.midpoint(new[at].0) - START_S)
}

fn convergence(findings: &mut Findings) -> Result<()> {
    let mut chart = Chart::new("dctcp-convergence", "The flow that joins", "time_s", "goodput_bps");
    for (g, paper) in [("0.0707", 55.0), ("0.025", 67.0), ("0.005", 185.0)] {
        let run =
            |seed| Run::of("dctcp-convergence").set("policy.profiles.paper.sender.g", g).seed(seed);
        let trials = findings.run((1..=5).map(run))?;
        let hybrid = model(&trials[0], 2, 200, 35, g.parse()?)?
            .convergence()
            .context("the windows are too small")?;
        let times = trials.iter().map(|trial| time_to_share(trial).unwrap_or(f64::INFINITY));
        let (about, time) = (format!("g = {g}"), 1e3 * times.mean());
        let [printed, expected, own] =
            [paper, 1e3 * hybrid.time.as_secs_f64(), time].map(|ms| format!("{ms:.0} ms"));
        findings.claim([&about, &printed, &expected, &own], is_near(time, paper, 0.25));
        chart = chart.line(&about, downsample(last(&trials[0].goodput(1), 0.5)));
    }
    findings.charts.push(chart);
    Ok(())
}

/// The least-squares slope through the origin, in logarithms.
fn exponent(points: &[(f64, f64)]) -> f64 {
    let sum = |of: fn(f64, f64) -> f64| points.iter().map(|(x, y)| of(x.ln(), y.ln())).sum::<f64>();
    sum(|x, y| x * y) / sum(|x, _| x * x)
}

fn rtts(findings: &mut Findings) -> Result<()> {
    let longer = [200, 400, 700, 1000].map(Time::from_micros);
    let (x, y) = (Axis::log("ratio_of_round_trips"), Axis::log("ratio_of_throughputs"));
    let mut chart =
        Chart::new("dctcp-rtts", "The short flows' throughput over the long ones'", x, y);
    for (name, sender, profile, cut, paper, range) in [
        ("TCP, step marking", "reno-ecn", "step", None, "about 2", 1.75..2.25),
        ("DCTCP", "dctcp", "step", Some(Cut::AtOnce), "between 1 and 2", 1.0..2.0),
        ("TCP, RED", "reno-ecn", "red", None, "about 1", 0.75..1.25),
        ("RTT-fair DCTCP", "dctcp-rtt-fair", "step", Some(Cut::Spread), "about 1", 0.75..1.25),
    ] {
        let run = |rtt| {
            let run = Run::of("dctcp-rtts")
                .set("traffic.0.sender", sender)
                .set("policy.apply.0.profile", profile);
            run.set("topology.rtts.2", rtt).set("topology.rtts.3", rtt)
        };
        let (mut measured, mut expected) = (Vec::new(), Vec::new());
        for (rtt, trial) in longer.into_iter().zip(findings.run(longer.map(run))?) {
            let pair = |first: usize| {
                trial.outcome.flows[first..][..2]
                    .iter()
                    .map(|it| it.goodput_bps as f64)
                    .sum::<f64>()
            };
            let ratio = rtt.as_secs_f64() / 100e-6;
            measured.push((ratio, pair(0) / pair(2)));
            let flows = [Time::from_micros(100), rtt].map(|rtt| Flows { count: 2, rtt });
            let mix = Mix::new(trial.port(), &flows, Packets(35), Fraction::new(1, 16))?;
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
