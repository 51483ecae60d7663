//! The flags, the report and the plots of `quench analyze bounds`.

use quench_plot::format::{amount, number, percent};
use quench_plot::{Axis, Chart};
use quench_units::{Fraction, Rate};
use serde_json::json;

use super::{FLOWS_PER_RTT, PACKET_SIZE, RTTS, SOURCE, utility};
use crate::bounds::{Bounds, Marker, Setting, Source};
use crate::numerics::solve::log_spaced;
use crate::study::inputs::Inputs;
use crate::study::json::summary;
use crate::study::parameter::{Parameter, ValueKind};
use crate::study::{Analysis, Model, Report, ValidatedPoint};
use crate::{Flows, ParameterError, Step, Utility, network};

pub const MODEL: Model = Model {
    name: "bounds",
    about: "How far delay can take the total rate from its target, under marking by rate",
    example: "--rate 24Mb/s --rtt 50ms,100ms,150ms --flows 5",
    parameters: &[
        Parameter::new("rate", ValueKind::Rate, "The flows' total rate at equilibrium"),
        RTTS,
        FLOWS_PER_RTT,
        SOURCE,
        Parameter::new(
            "increase",
            ValueKind::Rate,
            "What a proportionally fair flow's rate gains each second",
        )
        .optional(),
        Parameter::new("beta", ValueKind::Fraction, "The gain of the decrease").or("2/3"),
        Parameter::new(
            "exponent",
            ValueKind::Fraction,
            "Mark by this power of the rate, and not by its part over a threshold",
        )
        .optional(),
        PACKET_SIZE,
    ],
    assumptions: &[
        "Sources set rates, and the router marks by the total rate. There is no queue.",
        "The marker is scaled to put the equilibrium at --rate, and sits halfway along each round trip.",
        "Flows of one round trip move together. The bounds hold once the start has died away.",
        "The lower bound is loose for unequal round trips, and for TCP-like flows often near 0.",
    ],
    headline: &["bound_bps", "overprovisioning", "gain_margin"],
    plots: &["trajectory", "phase", "nyquist", "region"],
    validate,
};

struct BoundsAnalysis {
    setting: Setting,
    model: Bounds,
}

fn validate(inputs: &Inputs) -> ValidatedPoint {
    let source = match (utility(inputs.get("source")), inputs.optional("increase")) {
        (Utility::TcpLike, _) => {
            inputs.forbid("increase", "--source proportionally-fair").map(|()| Source::TcpLike)?
        }
        (Utility::ProportionallyFair, Some(increase)) => Source::ProportionallyFair { increase },
        (Utility::ProportionallyFair, None) => {
            return Err(ParameterError::new(
                "increase",
                "a proportionally fair source needs it",
                "give a rate such as `100 kb/s`",
            ));
        }
    };
    let marker = inputs.optional::<Fraction>("exponent").map_or(Marker::Threshold, Marker::Power);
    let setting = Setting {
        port: inputs.port(),
        flows: inputs.flows()?,
        source,
        beta: inputs.get("beta"),
        marker,
    };
    Ok(Box::new(BoundsAnalysis { model: Bounds::new(&setting)?, setting }))
}

impl Analysis for BoundsAnalysis {
    fn report(&self) -> Report {
        let (model, trace) = (&self.model, self.model.trajectory(Step::Full));
        let (lower, upper, margin) =
            (model.lower_bound(), model.upper_bound(), model.gain_margin());
        let (late, rate) = (trace.summary_after(0.5, 0), |bps: f64| amount("_bps", bps, 6));
        let (outcome, first) = match margin {
            1.0.. => (
                "stable",
                format!(
                    "The equilibrium is locally stable, and would be with marking {} times as steep.",
                    number(margin)
                ),
            ),
            _ => (
                "oscillates",
                "The equilibrium is locally unstable, so the total rate oscillates.".into(),
            ),
        };
        let verdict = vec![
            first,
            format!(
                "In the long run the total rate stays within {} and {}.",
                rate(lower.0 as f64),
                rate(upper.0 as f64)
            ),
            format!("A link with {} to spare loses nothing.", percent(model.overprovisioning())),
            format!(
                "From just below equilibrium, a trajectory ends at {} to {}.",
                rate(late.min),
                rate(late.max)
            ),
        ];
        let figures = json!({
            "bound_bps": {"lower": lower.0, "upper": upper.0},
            "overprovisioning": model.overprovisioning(),
            "gain_margin": margin,
            "marking_probability": model.marking_probability(),
            "peak_rate_bps": trace.summary_after(0.0, 0).max,
            "total_rate_bps": summary(late),
        });
        Report { outcome, verdict, figures }
    }

    fn charts(&self) -> Vec<Chart> {
        let (model, trace) = (&self.model, self.model.trajectory(Step::Full));
        let bits = |rate: Rate| rate.0 as f64;
        let longest =
            self.setting.flows.iter().map(|flows| flows.rtt.as_secs_f64()).fold(0.0, f64::max);
        let margins = log_spaced(1.0 / 16.0, 16.0, 33).filter_map(|stretch| {
            let stretched = |flows: &Flows| Flows {
                rtt: network::time(flows.rtt.as_secs_f64() * stretch),
                ..*flows
            };
            let flows = self.setting.flows.iter().map(stretched).collect();
            Some((
                longest * stretch,
                Bounds::new(&Setting { flows, ..self.setting.clone() }).ok()?.gain_margin(),
            ))
        });
        vec![
            Chart::new("trajectory", "The total rate, and its bounds", "time_s", "total_rate_bps")
                .line("total rate", trace.over_time(0))
                .level("upper bound", bits(model.upper_bound()))
                .level("lower bound", bits(model.lower_bound())),
            Chart::new(
                "phase",
                "The total rate, against itself one longest round trip before",
                "earlier_rate_bps",
                "total_rate_bps",
            )
            .line("orbit", trace.phase(1, 0)),
            Chart::nyquist("The loop, cut at the marker")
                .line("loop", model.open_loop().nyquist(0.0)),
            Chart::new(
                "region",
                "Stability as all round trips stretch",
                Axis::log("longest_rtt_s"),
                Axis::log("gain_margin"),
            )
            .line("gain margin", margins)
            .level("stable above", 1.0)
            .dot("this setting", (longest, model.gain_margin())),
        ]
    }
}
