//! Writes the tuned policy as a file, with comments that explain each choice.

use std::fmt::Display;

use quench_plot::format::{duration, number};

use super::search::{Candidate, Constraint, Gains};
use super::{Algorithm, Goal, TuneRequest, Tuned};
use crate::review::{Conditions, Prediction};

const BORNE_DELAY: &str = "the delay that the loop bears over the delay that it has";
const DOUBLING: &str = "active increase doubles a flow's rate";

pub fn render(conditions: &Conditions, request: &TuneRequest, profiles: &[Tuned]) -> String {
    let goal = match request.goal {
        Goal::LowestQueue => "the lowest queue at full throughput",
        Goal::Latency => "full throughput",
        Goal::FastestConvergence => "the fastest convergence at full throughput",
    };
    let bound = request.latency.map(|bound| format!(", and at most {bound} in a queue"));
    let (name, margin, convergence) = match request.algorithm {
        Algorithm::Dctcp => {
            ("DCTCP", "K over the least K that keeps the link full", "a new flow nears its share")
        }
        Algorithm::Qcn => ("QCN", BORNE_DELAY, DOUBLING),
        Algorithm::Dcqcn => ("DCQCN", BORNE_DELAY, DOUBLING),
        Algorithm::DcqcnNic => ("The NICs' DCQCN", BORNE_DELAY, DOUBLING),
    };
    let mut lines = vec![
        format!("# {name}, tuned for {goal}{}.", bound.unwrap_or_default()),
        format!("# It holds for {conditions}. Each figure is the worst in that range."),
        format!("# The margin is {margin}."),
        format!("# Convergence is the time until {convergence}."),
        "version: 1".into(),
        "profiles:".into(),
    ];
    for tuned in profiles {
        lines.extend(
            explanation(request, tuned).iter().map(|line| format!("  # {line}").trim_end().into()),
        );
        lines.push(format!("  {}:", tuned.name));
        lines.extend(keys(&tuned.chosen).iter().map(|line| format!("    {line}")));
    }
    lines.push("apply:".into());
    let rule = |Tuned { name, rate, .. }: &Tuned| format!("  - {{profile: {name}, rate: {rate}}}");
    lines.extend(profiles.iter().map(rule));
    lines.join("\n") + "\n"
}

fn explanation(request: &TuneRequest, tuned: &Tuned) -> Vec<String> {
    let Tuned { rate, buffer, chosen, .. } = tuned;
    let name = request.algorithm.threshold_name();
    let limit = match tuned.bound_by {
        Constraint::Margin if request.goal != Goal::Latency => {
            format!(
                "A lower {name} would leave less margin than {}.",
                number(request.required_margin())
            )
        }
        Constraint::Convergence if request.goal != Goal::Latency => {
            format!("A lower {name} would converge too slowly.")
        }
        Constraint::Convergence => format!("A higher {name} would converge too slowly."),
        Constraint::Start if request.goal != Goal::Latency => {
            format!("With a lower {name}, a start would not settle in time.")
        }
        Constraint::Start => format!("With a higher {name}, a start would not settle in time."),
        Constraint::MinThreshold => format!("A lower {name} would leave no room for bursts."),
        Constraint::Latency => format!("A higher {name} would pass the bound on latency."),
        Constraint::Buffer => format!("A higher {name} would overflow the buffer."),
        _ => format!("A higher {name} would only add delay."),
    };
    let row =
        |mark: &str, [threshold, queue, throughput, margin, latency, convergence]: [&str; 6]| {
            format!(
                "{mark:1} {threshold:>10} {queue:>19} {throughput:>11} {margin:>7} {latency:>13} {convergence:>12}"
            )
        };
    let [queue, throughput, margin] = Prediction::HEADER;
    let mut lines = vec![
        format!("Ports of {rate}, with a buffer of {buffer}. {limit}"),
        row("", [name, queue, throughput, margin, "peak latency", "convergence"]),
    ];
    lines.extend(tuned.trade_off.iter().map(|candidate| {
        let [queue, throughput, margin] = candidate.outlook.table_cells();
        let (threshold, latency) = (candidate.threshold.to_string(), duration(candidate.latency));
        let convergence = candidate.convergence.map_or("-".into(), duration);
        let mark = if candidate.threshold == chosen.threshold { ">" } else { "" };
        row(mark, [&threshold, &queue, &throughput, &margin, &latency, &convergence])
    }));
    lines
}

fn keys(candidate: &Candidate) -> Vec<String> {
    let key = |name: &str, value: &dyn Display, why: &str| {
        format!("  {:<28} # {why}", format!("{name}: {value}"))
    };
    match candidate.gains {
        Gains::Dctcp { g } => vec![
            "ecn:".into(),
            key("k", &candidate.threshold, "Packets are marked above this depth."),
            "sender:".into(),
            "  algorithm: dctcp".into(),
            key("g", &g, "How quickly a sender's estimate follows the marks."),
        ],
        Gains::Rate(rate_loop) => {
            let (mut lines, mut last) = (Vec::new(), String::new());
            for (path, value) in rate_loop.keys() {
                let (section, name) = path.split_once('.').expect("each key is in a section");
                lines.extend(
                    (std::mem::replace(&mut last, section.into()) != section)
                        .then(|| format!("{section}:")),
                );
                let parameter = rate_loop.constants.algorithm.spec().parameter(name);
                let why = parameter.map(|it| it.description).or(switch_comment(name));
                lines.push(why.map_or(format!("  {name}: {value}"), |why| key(name, &value, why)));
            }
            lines
        }
    }
}

fn switch_comment(key: &str) -> Option<&'static str> {
    Some(match key {
        "qeq" => "The depth to hold.",
        "w" => "The weight of the queue's growth.",
        "sampling" => "It rises with the feedback,",
        "base" => "from this. Fewer samples bear more delay.",
        "feedback" => "Flows that are over their share get more of it.",
        "min" => "Marking begins above this depth,",
        "max" => "and takes every packet above this one.",
        "probability" => "The part of the packets that is marked at `max`.",
        _ => return None,
    })
}
