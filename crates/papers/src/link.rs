//! The experiments of "An Accurate Link Model".

use anyhow::Result;
use quench_analysis::fast::{self, Fast};
use quench_analysis::link::{Link, Model, Setting};
use quench_analysis::{Flows, Step};
use quench_plot::Chart;
use quench_units::{Fraction, Packets, Rate, Time};
use statrs::statistics::Statistics;

use crate::experiment::{Experiment, Findings};
use crate::qcn::stability;
use crate::runs::{Points, Run};

const PAPER: &str = "An Accurate Link Model and Its Application to Stability Analysis of FAST TCP";
/// When the window rises, and for how long the queue is followed.
const STEP_S: f64 = 10.0;
const SPAN_S: f64 = 3.0;

pub const STEPS: Experiment = Experiment {
    name: "link-steps",
    paper: PAPER,
    title: "Three window steps against three link models",
    method: "Examples 1 to 3. The figures are the root mean square of each model's error in the \
        queue's rise, in packets, over 3 s. The claim is that the joint model fits best, within \
        half a packet.",
    likely_cause: "The added packets stay together, and come round again each round trip. The models \
        spread them out.",
    plots: &["link-alone", "link-cross-traffic", "link-two-delays"],
    perform: steps,
};

pub const FAST: Experiment = Experiment {
    name: "fast",
    paper: PAPER,
    title: "FAST on each side of its critical gain",
    method: "Example 5. The figures are the queue's mean and deviation over the last 50 s, in packets. \
        It counts as stable if the deviation is below a tenth of the 100 packets that the flows aim at.",
    likely_cause: "The model changes its windows smoothly. A sender changes its own in one step, and \
        waits a round trip and a tenth to see the effect. The paper does not say which tenth it measures.",
    plots: &["fast"],
    perform: fast,
};

/// The value of a curve at `x`, which stays at its last one.
fn at(points: &[(f64, f64)], x: f64) -> f64 {
    let after = points.partition_point(|(own, _)| *own <= x);
    points[after.saturating_sub(1)].1
}

fn steps(findings: &mut Findings) -> Result<()> {
    let examples = [
        ("link-alone", [200, 200], [125, 138], 0),
        ("link-cross-traffic", [200, 200], [125, 138], 400),
        ("link-two-delays", [50, 250], [135, 149], 0),
    ];
    let trials = findings.run(examples.map(|(scenario, ..)| Run::of(scenario)))?;
    for (((scenario, rtts, [window, raised], cross), trial), number) in
        examples.into_iter().zip(trials).zip(1..)
    {
        let group = |(count, rtt)| (Flows { count, rtt: Time::from_millis(rtt) }, Packets(window));
        let link = Link::new(&Setting {
            port: trial.port(),
            flows: [1, 19].into_iter().zip(rtts).map(group).collect(),
            cross_traffic: Rate::from_mbps(cross),
            window_step: Fraction::new(raised - window, window),
            forward_delay: Time::from_millis(rtts[0] / 2),
        })?;
        let between = |from: f64, to: f64| -> Points {
            let shifted = trial.queue().into_iter().map(|(time, depth)| (time - STEP_S, depth));
            shifted.filter(|(time, _)| (from..to).contains(time)).collect()
        };
        let (before, [modelled, settled]) =
            (between(-1.0, 0.0).iter().map(|it| it.1).mean(), link.queue_packets());
        let mut chart =
            Chart::new(scenario, format!("Example {number}"), "time_s", "queue_packets")
                .line("simulated", between(-0.5, SPAN_S));
        let errors = [0, 1, 2].map(|index| {
            let (model, name) = (Model::ALL[index], Model::NAMES[index]);
            let curve = link.response(model, Step::Full).trace.until(SPAN_S).over_time(0);
            let error =
                |(time, depth): (f64, f64)| (depth - before) - (at(&curve, time) - modelled);
            (between(0.0, SPAN_S).into_iter().map(error).quadratic_mean(), name, curve)
        });
        let after = between(SPAN_S, f64::MAX).iter().map(|it| it.1).mean();
        let [expected, own] = [(modelled, settled), (before, after)]
            .map(|(from, to)| format!("{from:.1} to {to:.1}"));
        findings.claim([&format!("Example {number}, the queue"), "a plot", &expected, &own], None);
        let own =
            Vec::from_iter(errors.iter().map(|(error, name, _)| format!("{name} {error:.1}")))
                .join(", ");
        let is_best = errors[2].0 <= errors[0].0.min(errors[1].0) + 0.5;
        findings.claim([&format!("Example {number}, the error"), "joint fits", "", &own], is_best);
        for (_, name, curve) in errors {
            chart = chart.line(name, curve);
        }
        findings.charts.push(chart);
    }
    Ok(())
}

fn fast(findings: &mut Findings) -> Result<()> {
    let gains = [("1.23", true), ("1.65", true), ("1.75", false), ("1.8", false)];
    let trials = findings
        .run(gains.map(|(gamma, _)| Run::of("fast").set("traffic.0.sender.gamma", gamma)))?;
    let flows =
        [400, 700].map(|rtt| (Flows { count: 1, rtt: Time::from_millis(rtt) }, Packets(50)));
    let setting = fast::Setting {
        port: trials[0].port(),
        flows: flows.into(),
        cross_traffic: Rate(0),
        gamma: Fraction::ONE,
    };
    let linear = Fast::new(&setting)?.linear;
    let critical = Model::ALL.map(|model| linear.critical_gamma(model).unwrap_or(f64::INFINITY));
    for ((name, paper), own) in Model::NAMES.into_iter().zip(["1.23", "1.80", "1.69"]).zip(critical)
    {
        findings
            .claim([&format!("critical γ, {name} link"), paper, &format!("{own:.3}"), ""], None);
    }
    let mut chart =
        Chart::new("fast", "The queue, at the end of each run", "time_s", "queue_packets");
    for ((gamma, is_stable), trial) in gains.into_iter().zip(trials) {
        let (about, depths) = (format!("γ = {gamma}"), trial.settled(&trial.queue()));
        let (mean, deviation) = (depths.iter().mean(), depths.iter().std_dev());
        let own = format!("{}, {mean:.0} ± {deviation:.0}", stability(deviation < 10.0));
        let model = stability(gamma.parse::<f64>()? < critical[2]);
        findings
            .claim([&about, stability(is_stable), model, &own], (deviation < 10.0) == is_stable);
        chart = chart.line(&about, crate::runs::last(&trial.queue(), 20.0));
    }
    findings.charts.push(chart);
    Ok(())
}
