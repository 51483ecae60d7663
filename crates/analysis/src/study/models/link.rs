//! The flags, the report and the plots of `quench analyze link`.

use quench_plot::Chart;
use quench_plot::format::{amount, duration, percent};
use quench_units::{Fraction, Time};
use serde_json::json;

use super::{CROSS_TRAFFIC, FLOWS_PER_RTT, PACKET_SIZE, RATE, RTTS, by_name};
use crate::Step;
use crate::link::{self, Link, Setting};
use crate::study::inputs::Inputs;
use crate::study::json::seconds;
use crate::study::parameter::{Parameter, ValueKind};
use crate::study::{Analysis, Model, Report, ValidatedPoint};

pub const MODEL: Model = Model {
    name: "link",
    about: "How a queue answers a step in one flow's window, under three models of the link",
    example: "--rate 500Mb/s --cross-traffic 400Mb/s --rtt 200ms --flows 20 --window 125 --packet-size 1040B",
    parameters: &[
        RATE,
        RTTS,
        FLOWS_PER_RTT,
        Parameter::new("window", ValueKind::Packets, "A flow's window, at each round trip").list(),
        Parameter::new(
            "window-step",
            ValueKind::Fraction,
            "The part by which one flow of the first round trip raises its window",
        )
        .or("10%"),
        Parameter::new(
            "forward-delay",
            ValueKind::Time,
            "From that flow to the queue [default: half its round trip]",
        )
        .optional(),
        CROSS_TRAFFIC,
        PACKET_SIZE,
    ],
    assumptions: &[
        "Windows are fixed but for the one step, cross traffic is steady, and the buffer never fills.",
        "The joint model is the accurate one. The integrator ignores ACK clocking, and the static model all else.",
        "The queue has settled once it is within a tenth of its whole change from where it ends.",
    ],
    headline: &["queue_packets", "settling_time_s"],
    plots: &["trajectory"],
    validate,
};

fn validate(inputs: &Inputs) -> ValidatedPoint {
    let half = inputs.get::<Time>("rtt") * Fraction::new(1, 2);
    Ok(Box::new(Link::new(&Setting {
        port: inputs.port(),
        flows: inputs.flows()?.into_iter().zip(inputs.per_rtt("window")?).collect(),
        cross_traffic: inputs.get("cross-traffic"),
        window_step: inputs.get("window-step"),
        forward_delay: inputs.optional("forward-delay").unwrap_or(half),
    })?))
}

impl Analysis for Link {
    fn report(&self) -> Report {
        let [before, after] = self.queue_packets();
        let responses = link::Model::ALL.map(|model| self.response(model, Step::Full));
        let [integrator, fixed, joint] =
            responses.each_ref().map(|response| response.settling_time);
        let (first, packets) = (responses[2].first_packets, |queue| amount("_packets", queue, 4));
        let verdict = vec![
            format!(
                "The queue goes from {} to {}, and settles in {}.",
                packets(before),
                packets(after),
                duration(joint)
            ),
            format!(
                "It makes {} of that change as soon as the step arrives.",
                percent((first - before) / (after - before))
            ),
            format!(
                "The integrator model would say {}, and the static model {}.",
                duration(integrator),
                duration(fixed)
            ),
        ];
        let figures = json!({
            "queue_packets": {"before": before, "first": first, "after": after},
            "settling_time_s": by_name(&link::Model::NAMES, [integrator, fixed, joint].map(seconds)),
        });
        Report { outcome: if joint == fixed { "immediate" } else { "gradual" }, verdict, figures }
    }

    fn charts(&self) -> Vec<Chart> {
        let lines =
            link::Model::ALL.map(|model| self.response(model, Step::Full).trace.over_time(0));
        let title = "The queue after a window steps up at time 0";
        vec![
            Chart::new("trajectory", title, "time_s", "queue_packets")
                .lines(link::Model::NAMES.into_iter().zip(lines)),
        ]
    }
}
