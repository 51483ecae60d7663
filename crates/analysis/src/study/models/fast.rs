//! The flags, the report and the plots of `quench analyze fast`.

use quench_plot::format::{duration, number};
use quench_plot::{Axis, Chart};
use serde_json::json;

use super::{CROSS_TRAFFIC, FLOWS_PER_RTT, PACKET_SIZE, RATE, RTTS, by_name};
use crate::fast::{Fast, Setting, bound_for_any_delays, bound_for_uniform_delays};
use crate::numerics::solve::log_spaced;
use crate::study::inputs::Inputs;
use crate::study::json::seconds;
use crate::study::parameter::{Parameter, ValueKind};
use crate::study::{Analysis, Model, Report, ValidatedPoint};
use crate::{Step, link};

pub const MODEL: Model = Model {
    name: "fast",
    about: "The gain at which FAST TCP turns unstable, under three models of the link",
    example: "--rate 120Mb/s --rtt 400ms,700ms --alpha 50",
    parameters: &[
        RATE,
        RTTS,
        FLOWS_PER_RTT,
        Parameter::new(
            "alpha",
            ValueKind::Packets,
            "The packets that a flow keeps queued, at each round trip",
        )
        .list(),
        Parameter::new("gamma", ValueKind::Fraction, "The gain of the window's update").or("1/2"),
        CROSS_TRAFFIC,
        PACKET_SIZE,
    ],
    assumptions: &[
        "Each flow knows its path's own delay, and moves its window smoothly. The buffer never fills.",
        "The gains are of the model near equilibrium. The verdict is the joint model's, which is the accurate one.",
        "The sufficient bounds are for the joint model, and a queue whose delay is small beside the round trips.",
    ],
    headline: &["critical_gamma", "queue_packets"],
    plots: &["trajectory", "phase", "nyquist", "region"],
    validate,
};

fn validate(inputs: &Inputs) -> ValidatedPoint {
    Ok(Box::new(Fast::new(&Setting {
        port: inputs.port(),
        flows: inputs.flows()?.into_iter().zip(inputs.per_rtt("alpha")?).collect(),
        cross_traffic: inputs.get("cross-traffic"),
        gamma: inputs.get("gamma"),
    })?))
}

impl Analysis for Fast {
    fn report(&self) -> Report {
        let (linear, gamma) = (&self.linear, number(self.gamma));
        let critical = link::Model::ALL.map(|link| linear.critical_gamma(link));
        let (outcome, first) = match critical[2] {
            None => ("stable", format!("Stable at a gamma of {gamma}, and at any up to 128.")),
            Some(limit) if self.gamma < limit => (
                "stable",
                format!("Stable at a gamma of {gamma}, and at any under {}.", number(limit)),
            ),
            Some(limit) => (
                "unstable",
                format!(
                    "A gamma of {gamma} is too high: the loop turns unstable at {}.",
                    number(limit)
                ),
            ),
        };
        let (shortest, longest) = linear.rtts();
        let verdict = vec![
            first,
            format!(
                "Up to {} it is stable whatever the round trips.",
                number(bound_for_any_delays())
            ),
            format!(
                "At equilibrium the queue is {} pkt, or {}.",
                number(self.queue_packets()),
                duration(self.queue_delay())
            ),
        ];
        let loop_gain = |link| {
            linear.open_loop(link, self.gamma, 0.05 * self.gamma.min(1.0)).phase_crossover_gain()
        };
        let figures = json!({
            "critical_gamma": by_name(&link::Model::NAMES, critical),
            "loop_gain": by_name(&link::Model::NAMES, link::Model::ALL.map(loop_gain)),
            "sufficient_gamma": {
                "any_rtts": bound_for_any_delays(),
                "these_rtts": linear.sufficient_gamma(),
                "uniform_rtts": bound_for_uniform_delays(longest / shortest),
            },
            "queue_packets": self.queue_packets(),
            "queue_delay_s": seconds(self.queue_delay()),
        });
        Report { outcome, verdict, figures }
    }

    fn charts(&self) -> Vec<Chart> {
        let (linear, trace) = (&self.linear, self.trajectory(Step::Full));
        let title = |what: &str| format!("{what} at a gamma of {}", number(self.gamma));
        let curves =
            link::Model::ALL.map(|link| linear.open_loop(link, self.gamma, 0.03).nyquist(0.0));
        let last = linear.paths.len() - 1;
        let limits = link::Model::ALL.map(|link| {
            Vec::from_iter(log_spaced(0.1, 10.0, 61).filter_map(|stretch| {
                let mut linear = linear.clone();
                linear.paths[last].latency *= stretch;
                Some((linear.paths[last].latency, linear.critical_gamma(link)?))
            }))
        });
        vec![
            Chart::new("trajectory", title("FAST on the joint link"), "time_s", "queue_packets")
                .line("queue", trace.over_time(0))
                .level("equilibrium", self.queue_packets()),
            Chart::new(
                "phase",
                title("FAST on the joint link"),
                "all_windows_packets",
                "queue_packets",
            )
            .line("orbit", trace.phase(1, 0)),
            Chart::nyquist(title("The open loop"))
                .lines(link::Model::NAMES.into_iter().zip(curves)),
            Chart::new(
                "region",
                "Each link model is stable below its line",
                Axis::log("last_rtt_s"),
                Axis::log("gamma"),
            )
            .lines(link::Model::NAMES.into_iter().zip(limits))
            .level("safe for any RTTs", bound_for_any_delays())
            .dot("this setting", (linear.paths[last].latency, self.gamma)),
        ]
    }
}
