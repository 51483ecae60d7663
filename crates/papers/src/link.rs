//! The experiments of "An Accurate Link Model".

use anyhow::Result;
use quench_analysis::fast::{self, Fast};
use quench_analysis::link::{Link, Model, Setting};
use quench_analysis::{Flows, Step};
use quench_plot::Points;
use quench_units::{Fraction, Packets, Rate, Time};
use statrs::statistics::Statistics;

use crate::experiment::{Experiment, Findings, stability};
use crate::simulation::{RunSpec, last_seconds};

const PAPER: &str = "An Accurate Link Model and Its Application to Stability Analysis of FAST TCP";
/// The time at which the window rises, and how long the queue is followed after that, in seconds.
const STEP_S: f64 = 10.0;
const SPAN_S: f64 = 3.0;

/// A scenario, the round trips in ms of the first flow and of the 19 others, the first flow's
/// window in packets before and after its step, and the cross traffic in Mb/s.
type Example = (&'static str, [u64; 2], [u64; 2], u64);

const EXAMPLES: [Example; 3] = [
    ("link-alone", [200, 200], [125, 138], 0),
    ("link-cross-traffic", [200, 200], [125, 138], 400),
    ("link-two-delays", [50, 250], [135, 149], 0),
];

pub const STEPS: Experiment = Experiment {
    name: "link-steps",
    paper: PAPER,
    title: "Three window steps against three link models",
    method: "Examples 1 to 3. The figures are the root mean square of each model's error in the \
        queue's rise, in packets, over 3 s. The claim is that the joint model fits best, within \
        half a packet.",
    likely_cause: "The added packets stay together, and come round again each round trip. The models \
        spread them out.",
    plots: || EXAMPLES.map(|(scenario, ..)| scenario.into()).into(),
    perform: steps,
};

pub const FAST: Experiment = Experiment {
    name: "fast",
    paper: PAPER,
    title: "FAST on each side of its critical gain",
    method: "Example 5. The figures are the queue's mean and deviation over the last 200 s, in packets. \
        It counts as stable if the deviation is below a tenth of the 100 packets that the flows aim at.",
    likely_cause: "The model changes its windows smoothly. A sender changes its own in one step, and \
        waits a round trip and a tenth to see the effect, where the paper's acts once in each round \
        trip. The paper does not say which tenth it measures.",
    plots: || vec!["fast".into()],
    perform: fast,
};

/// Returns the value of the last point at or before `x`.
fn value_at(points: &[(f64, f64)], x: f64) -> f64 {
    let after = points.partition_point(|(position, _)| *position <= x);
    points[after.saturating_sub(1)].1
}

fn steps(findings: &mut Findings) -> Result<()> {
    let results = findings.run(EXAMPLES.map(|(scenario, ..)| RunSpec::new(scenario)))?;
    for (((_, rtts, [window, raised], cross), result), number) in
        EXAMPLES.into_iter().zip(results).zip(1..)
    {
        let group = |(count, rtt)| (Flows { count, rtt: Time::from_millis(rtt) }, Packets(window));
        let link = Link::new(&Setting {
            port: result.port(),
            flows: [1, 19].into_iter().zip(rtts).map(group).collect(),
            cross_traffic: Rate::from_mbps(cross),
            window_step: Fraction::new(raised - window, window),
            forward_delay: Time::from_millis(rtts[0] / 2),
        })?;
        let between = |from: f64, to: f64| -> Points {
            let shifted = result.queue.iter().copied().map(|(time, depth)| (time - STEP_S, depth));
            shifted.filter(|(time, _)| (from..to).contains(time)).collect()
        };
        let (before, [model_before, model_after]) =
            (between(-1.0, 0.0).iter().map(|it| it.1).mean(), link.queue_packets());
        let mut chart = findings
            .next_chart(format!("Example {number}"), "time_s", "queue_packets")
            .line("simulated", between(-0.5, SPAN_S));
        let errors = [0, 1, 2].map(|index| {
            let (model, name) = (Model::ALL[index], Model::NAMES[index]);
            let curve = link.response(model, Step::Full).trace.until(SPAN_S).over_time(0);
            let error = |(time, depth): (f64, f64)| {
                (depth - before) - (value_at(&curve, time) - model_before)
            };
            (between(0.0, SPAN_S).into_iter().map(error).quadratic_mean(), name, curve)
        });
        let after = between(SPAN_S, f64::MAX).iter().map(|it| it.1).mean();
        let [expected, simulated] = [(model_before, model_after), (before, after)]
            .map(|(from, to)| format!("{from:.1} to {to:.1}"));
        findings.claim(
            [&format!("Example {number}, the queue"), "a plot", &expected, &simulated],
            None,
        );
        let simulated =
            Vec::from_iter(errors.iter().map(|(error, name, _)| format!("{name} {error:.1}")))
                .join(", ");
        let is_best = errors[2].0 <= errors[0].0.min(errors[1].0) + 0.5;
        findings.claim(
            [&format!("Example {number}, the error"), "joint fits", "", &simulated],
            is_best,
        );
        for (_, name, curve) in errors {
            chart = chart.line(name, curve);
        }
        findings.charts.push(chart);
    }
    Ok(())
}

fn fast(findings: &mut Findings) -> Result<()> {
    let gains = [("1.23", true), ("1.65", true), ("1.75", false), ("1.8", false)];
    let results = findings
        .run(gains.map(|(gamma, _)| RunSpec::new("fast").set("traffic.0.sender.gamma", gamma)))?;
    let flows =
        [400, 700].map(|rtt| (Flows { count: 1, rtt: Time::from_millis(rtt) }, Packets(50)));
    let setting = fast::Setting {
        port: results[0].port(),
        flows: flows.into(),
        cross_traffic: Rate(0),
        gamma: Fraction::ONE,
    };
    let linear = Fast::new(&setting)?.linear;
    let critical = Model::ALL.map(|model| linear.critical_gamma(model).unwrap_or(f64::INFINITY));
    for ((name, paper), gamma) in
        Model::NAMES.into_iter().zip(["1.23", "1.80", "1.69"]).zip(critical)
    {
        findings
            .claim([&format!("critical γ, {name} link"), paper, &format!("{gamma:.3}"), ""], None);
    }
    let mut chart =
        findings.next_chart("The queue, at the end of each run", "time_s", "queue_packets");
    for ((gamma, is_stable), result) in gains.into_iter().zip(results) {
        let (about, depths) = (format!("γ = {gamma}"), result.after_warmup(&result.queue));
        let (mean, deviation) = (depths.iter().mean(), depths.iter().std_dev());
        let simulated = format!("{}, {mean:.0} ± {deviation:.0}", stability(deviation < 10.0));
        let model = stability(gamma.parse::<f64>()? < critical[2]);
        findings.claim(
            [&about, stability(is_stable), model, &simulated],
            (deviation < 10.0) == is_stable,
        );
        chart = chart.line(&about, last_seconds(&result.queue, 50.0));
    }
    findings.charts.push(chart);
    Ok(())
}
