//! The experiments of "Stability Analysis of QCN".

use anyhow::Result;
use quench_analysis::qcn::{Gain, Qcn, Recovery, Setting};
use quench_analysis::{Step, rcp};
use quench_congestion::averaging::Controller;
use quench_plot::format::{amount, duration};
use quench_units::{Bytes, Fraction, Packets, Rate, Time};
use statrs::statistics::Statistics;

use crate::experiment::{Experiment, Findings, is_near, plot_names, stability};
use crate::simulation::{RunResult, RunSpec, last_seconds};

const PAPER: &str = "Stability Analysis of QCN: The Averaging Principle";

/// The name and the axis of each quantity, in the order of the fluid model's trace.
const FLUID_QUANTITIES: [(&str, &str); 2] = [("queue", "queue_packets"), ("rate", "rate_bps")];
/// Each round trip in µs, and whether the paper's queue runs dry under QCN and under QCN-AIMD.
const AIMD_CASES: [(u64, [bool; 2]); 3] =
    [(50, [false, false]), (200, [false, true]), (350, [false, true])];
/// Each form of RCP, with round trips in ms and whether the paper finds it stable at each.
const RCP_CASES: [(Controller, &[(u64, bool)]); 4] = [
    (Controller::Standard, &[(70, true), (110, true), (115, false)]),
    (Controller::Ap, &[(115, true), (240, true), (250, false)]),
    (Controller::Pd, &[(115, true), (240, true), (250, false)]),
    (Controller::Ap2, &[(250, true), (480, true)]),
];
/// Each round trip in µs, and the paper's deviation of the rate in b/s under TCP and under QCN.
const SHORT_BUFFER_CASES: [(u64, [f64; 2]); 3] =
    [(120, [265e6, 14e6]), (250, [783e6, 33e6]), (500, [1250e6, 95e6])];

pub const FLUID: Experiment = Experiment {
    name: "qcn-fluid",
    paper: PAPER,
    title: "QCN's queue and rate against its fluid model",
    method: "The baseline at 50 µs, since the paper gives no settings for its Figure 7. The queue \
        counts as reproduced within 30% of the model's, and the flows' mean rate within 2%.",
    likely_cause: "The model has no sampling noise, and does not round the feedback.",
    plots: || plot_names("qcn", FLUID_QUANTITIES.map(|(name, _)| name)),
    perform: fluid,
};

pub const AIMD: Experiment = Experiment {
    name: "qcn-aimd",
    paper: PAPER,
    title: "QCN against QCN-AIMD",
    method: "Figure 9. The figures are the queue's mean and deviation in packets, and the link's use. \
        A queue counts as running dry if the link is idle for over 0.5% of the time. The paper prints \
        189 µs for QCN-AIMD's margin, which its own theorem does not give.",
    likely_cause: "The exact margin of QCN-AIMD is above 200 µs, and the nonlinear fluid model does not \
        show the paper's contrast either.",
    plots: || plot_names("qcn-aimd", AIMD_CASES.map(|(rtt, _)| rtt)),
    perform: aimd,
};

pub const RCP: Experiment = Experiment {
    name: "rcp",
    paper: PAPER,
    title: "RCP's four forms against the round trip",
    method: "Figures 13 and 14. The figure is the deviation of the senders' total rate over the last \
        8 s, in bins of 50 ms and as a part of the link's. Below 2% it counts as stable.",
    likely_cause: "The paper does not say when its switch measures or how its sources follow. The model, \
        with the printed gains, also has margins 14 to 25% below the paper's.",
    plots: || plot_names("rcp", RCP_CASES.map(|(form, _)| form.name())),
    perform: rcp,
};

pub const SHORT_BUFFER: Experiment = Experiment {
    name: "qcn-short-buffer",
    paper: PAPER,
    title: "The deviation of one flow's rate with a short buffer",
    method: "Table 1 and Figure 15. The figures are the deviation of the sending rate in bins of 1 ms, \
        and the link's use. A deviation counts as reproduced within a factor of 2.",
    likely_cause: "With one flow the model's delay margin is 161 µs, so the rate oscillates at the two \
        longer round trips. The mildest notification already takes 78 Mb/s from it. The paper gives \
        neither the span over which it takes a rate, nor how it scales the feedback to 6 bits.",
    plots: || plot_names("qcn-short-buffer", SHORT_BUFFER_CASES.map(|(rtt, _)| rtt)),
    perform: short_buffer,
};

fn model(result: &RunResult, recovery: Recovery) -> Result<Qcn> {
    Ok(Qcn::new(Setting {
        recovery,
        port: result.port(),
        flows: 10,
        qeq: Packets(22),
        w: Fraction::new(2, 1),
        sampling: Fraction::new(1, 100),
        gd: Gain::PerPacket(Fraction::new(1, 128)),
        increase: Rate::from_mbps(5),
        byte_cycle: Bytes(150_000),
        threshold: 5,
    })?)
}

fn rate(bits_per_second: f64) -> String {
    amount("rate_bps", bits_per_second, 3)
}

fn fluid(findings: &mut Findings) -> Result<()> {
    let result = findings.run([RunSpec::new("qcn").binned(Time::from_micros(500))])?.remove(0);
    let model = model(&result, Recovery::Averaging)?;
    let (point, trace) = (model.fixed_point(), model.trajectory(Time::from_micros(50), Step::Full));
    let mean = result.mean_queue;
    let [expected, simulated] =
        [point.queue_packets, mean].map(|packets| format!("{packets:.1} pkt"));
    findings.claim(
        ["mean queue", "the model's", &expected, &simulated],
        is_near(mean, point.queue_packets, 0.3),
    );
    let each = Vec::from_iter(result.sent.iter().map(|(time, total)| (*time, total / 10.0)));
    let (mean, expected) = (result.after_warmup(&each).mean(), point.rate.0 as f64);
    findings.claim(
        ["a flow's rate", "the model's", &rate(expected), &rate(mean)],
        is_near(mean, expected, 0.02),
    );
    for (quantity, ((name, key), simulated)) in
        FLUID_QUANTITIES.into_iter().zip([result.queue, each]).enumerate()
    {
        let span = trace.duration().min(0.05);
        let chart =
            findings.next_chart(format!("The {name}, at the end of each run"), "time_s", key);
        findings.charts.push(
            chart
                .line("simulated", last_seconds(&simulated, span))
                .line("fluid model", last_seconds(&trace.over_time(quantity), span)),
        );
    }
    Ok(())
}

fn aimd(findings: &mut Findings) -> Result<()> {
    let kinds = [("qcn", Recovery::Averaging), ("qcn-aimd", Recovery::Additive)];
    for (rtt, runs_dry) in AIMD_CASES {
        let rtt = Time::from_micros(rtt);
        let run = |(name, _)| {
            RunSpec::new("qcn")
                .set("topology.rtt", rtt)
                .set("policy.profiles.paper.reaction.algorithm", name)
        };
        let mut chart =
            findings.next_chart(format!("The queue at {rtt}"), "time_s", "queue_packets");
        for (((name, recovery), runs_dry), result) in
            kinds.into_iter().zip(runs_dry).zip(findings.run(kinds.map(run))?)
        {
            let margin = model(&result, recovery)?.margins().exact;
            let deviation = result.after_warmup(&result.queue).std_dev();
            findings.claim(
                [
                    &format!("{name} at {rtt}"),
                    if runs_dry { "runs dry" } else { "keeps a queue" },
                    &format!("{}, with a margin of {}", stability(rtt < margin), duration(margin)),
                    &format!(
                        "{:.1} ± {deviation:.1}, {:.1}%",
                        result.mean_queue,
                        100.0 * result.utilization
                    ),
                ],
                (result.utilization < 0.995) == runs_dry,
            );
            chart = chart.line(name, last_seconds(&result.queue, 0.1));
        }
        findings.charts.push(chart);
    }
    Ok(())
}

fn rcp(findings: &mut Findings) -> Result<()> {
    let (period, assumed_rtt) = (Time::from_millis(50), Time::from_millis(20));
    let model = rcp::Rcp::new(rcp::Setting {
        alpha: Fraction::new(1, 10),
        beta: Fraction::ONE,
        period,
        assumed_rtt,
    })?;
    for (form, rtts) in RCP_CASES {
        let (form_name, margin) =
            (form.name(), model.delay_margin(form, Step::Full).unwrap_or_default());
        let run = |&(rtt, _): &(u64, bool)| {
            RunSpec::new("rcp")
                .set("topology.rtt", Time::from_millis(rtt))
                .set("policy.profiles.paper.rcp.update", form_name)
                .binned(period)
        };
        let mut chart = findings.next_chart(
            format!("The senders' total under `{form_name}`"),
            "time_s",
            "rate_bps",
        );
        for (&(rtt, is_stable), result) in rtts.iter().zip(findings.run(rtts.iter().map(run))?) {
            let (rtt, deviation) =
                (Time::from_millis(rtt), result.after_warmup(&result.sent).std_dev() / 2.4e9);
            findings.claim(
                [
                    &format!("{form_name} at {rtt}"),
                    stability(is_stable),
                    &format!("{}, with a margin of {}", stability(rtt < margin), duration(margin)),
                    &format!("{}, {:.1}%", stability(deviation < 0.02), 100.0 * deviation),
                ],
                (deviation < 0.02) == is_stable,
            );
            chart = chart.line(&rtt.to_string(), result.sent);
        }
        findings.charts.push(chart);
    }
    Ok(())
}

fn short_buffer(findings: &mut Findings) -> Result<()> {
    let kinds = [("tcp", "tcp"), ("qcn", "udp")];
    for (rtt, published) in SHORT_BUFFER_CASES {
        let rtt = Time::from_micros(rtt);
        let run = |(profile, transport)| {
            let run = RunSpec::new("qcn-short-buffer")
                .set("topology.rtt", rtt)
                .binned(Time::from_millis(1));
            run.set("policy.apply.0.profile", profile).set("traffic.0.kind", transport)
        };
        let mut chart =
            findings.next_chart(format!("The sending rate at {rtt}"), "time_s", "rate_bps");
        for (((name, _), paper), result) in
            kinds.into_iter().zip(published).zip(findings.run(kinds.map(run))?)
        {
            let deviation = result.after_warmup(&result.sent).std_dev();
            let simulated = format!("{}, {:.1}%", rate(deviation), 100.0 * result.utilization);
            findings.claim(
                [&format!("{name} at {rtt}"), &rate(paper), "none", &simulated],
                (0.5..=2.0).contains(&(deviation / paper)),
            );
            chart = chart.line(name, last_seconds(&result.sent, 0.5));
        }
        findings.charts.push(chart);
    }
    Ok(())
}
