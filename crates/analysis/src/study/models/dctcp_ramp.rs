//! The flags, the report and the plot of `quench analyze dctcp-ramp`.

use quench_plot::Chart;
use quench_plot::format::{duration, number, percent};
use serde_json::json;

use super::{FLOWS, KMAX, KMIN, PACKET_SIZE, PMAX, RATE, marking, outcome_of};
use crate::Flows;
use crate::dctcp::ramp::DctcpRamp;
use crate::study::json::seconds;
use crate::study::parameter::{Parameter, ValueKind};
use crate::study::{Analysis, Model, Report};

pub const MODEL: Model = Model {
    name: "dctcp-ramp",
    about: "DCTCP's fixed point under a marking ramp, and the delay that it bears",
    example: "--rate 10Gb/s --flows 10 --rtt 100us --kmin 10pkt --kmax 200pkt --pmax 50%",
    parameters: &[
        RATE,
        FLOWS,
        Parameter::new("rtt", ValueKind::Time, "The round trip without queueing"),
        KMIN,
        KMAX,
        PMAX,
        Parameter::new("g", ValueKind::Fraction, "The gain of the sender's alpha").or("1/16"),
        PACKET_SIZE,
    ],
    assumptions: &[
        "Identical flows share one port, and always have more to send.",
        "A sender cuts its window once in each round trip that has a mark.",
    ],
    headline: &["delay_margin_s", "fixed_point.queue_packets"],
    plots: &["nyquist"],
    validate: |inputs| {
        let flows = Flows { count: inputs.get("flows"), rtt: inputs.get("rtt") };
        Ok(Box::new(DctcpRamp::new(inputs.port(), flows, marking(inputs), inputs.get("g"))?))
    },
};

impl Analysis for DctcpRamp {
    fn report(&self) -> Report {
        let Some(point) = self.fixed_point() else {
            let verdict = "The flows need more marks than the slope gives, so the ramp acts as a step. Run `quench analyze dctcp` with --kmax as K.";
            return Report {
                outcome: "above-ramp",
                verdict: vec![verdict.into()],
                figures: json!({}),
            };
        };
        let margin = self.delay_margin();
        let outcome = outcome_of(margin, Some(point.delay));
        let (delay, borne) = (duration(point.delay), duration(margin.unwrap_or_default()));
        let verdict = vec![
            match outcome {
                "stable" => format!("Stable: the loop's delay is {delay}, and it bears {borne}."),
                _ => format!("Unstable: the loop's delay is {delay}, and it bears only {borne}."),
            },
            format!(
                "The fixed point has a queue of {} pkt, and {} of the packets marked.",
                number(point.queue_packets),
                percent(point.marking_probability)
            ),
        ];
        let figures = json!({
            "delay_margin_s": seconds(margin),
            "loop_delay_s": seconds(point.delay),
            "fixed_point": {
                "queue_packets": point.queue_packets,
                "window_packets": point.window_packets,
                "marking_probability": point.marking_probability,
            },
        });
        Report { outcome, verdict, figures }
    }

    fn charts(&self) -> Vec<Chart> {
        let chart = self.linearized().zip(self.fixed_point()).map(|(model, point)| {
            Chart::nyquist(format!("The open loop at a delay of {}", duration(point.delay)))
                .line("loop", model.open_loop().nyquist(point.delay.as_secs_f64()))
        });
        Vec::from_iter(chart)
    }
}
