//! The flags, the report and the plots of `quench analyze aqm`.

use quench_plot::format::{duration, percent};
use quench_plot::{Axis, Chart};
use quench_units::{Fraction, Packets};
use serde_json::json;

use super::{CROSS_TRAFFIC, PACKET_SIZE, RATE, SOURCE, utility};
use crate::aqm::{Aqm, Marker, Regime, Setting};
use crate::numerics::solve::log_spaced;
use crate::study::inputs::Inputs;
use crate::study::json::seconds;
use crate::study::parameter::{Parameter, Quantity, ValueKind};
use crate::study::{Analysis, Model, Report, ValidatedPoint};
use crate::{Flows, Step};

pub const MODEL: Model = Model {
    name: "aqm",
    about: "REM or RED on a virtual queue: its regime, its equilibrium and the delay that it bears",
    example: "--rate 96Mb/s --flows 100 --rtt 100ms --cross-traffic 24Mb/s --virtual-capacity 85% --slope 0.0075",
    parameters: &[
        RATE,
        Parameter::new("flows", ValueKind::Count, "The flows that respond to marks"),
        Parameter::new("rtt", ValueKind::Time, "Their round trip"),
        Parameter::new(
            "marker",
            ValueKind::Keyword("rem|red"),
            "Marks with 1 - exp(-slope Q), or with slope (Q - min)",
        )
        .or("rem"),
        Parameter::new(
            "slope",
            ValueKind::Fraction,
            "The marking's slope, per packet of the virtual queue Q",
        ),
        Parameter::new("min", ValueKind::Queue, "Where RED starts to mark [default: 0pkt]")
            .optional(),
        Parameter::new(
            "virtual-capacity",
            ValueKind::Fraction,
            "The virtual queue's part of the link's rate",
        )
        .or("100%"),
        CROSS_TRAFFIC,
        SOURCE,
        Parameter::new(
            "gain",
            ValueKind::Fraction,
            "k in x' = k (w - marks), in packets and seconds",
        )
        .or("1"),
        Parameter::new(
            "weight",
            ValueKind::Fraction,
            "w in the same [default: 1 / RTT^2 if TCP-like, else 1]",
        )
        .optional(),
        PACKET_SIZE,
    ],
    assumptions: &[
        "Many flows share one round trip, and their packets arrive as a Poisson process.",
        "The regime is rate-based if that model's queue relaxes within a round trip, and else queue-based.",
        "A TCP-like source weighs its marks by its rate. Its rates a round trip apart are uncorrelated.",
        "A margin is of the model near equilibrium, with w held as the round trip grows.",
    ],
    headline: &["utilization", "delay_margin_s"],
    plots: &["trajectory", "phase", "nyquist", "region"],
    validate,
};

const REGIMES: [(Regime, &str); 2] =
    [(Regime::RateBased, "rate-based"), (Regime::QueueBased, "queue-based")];
/// Within this factor of the boundary between the regimes, neither model is accurate.
const BOUNDARY_FACTOR: f64 = 3.0;

struct AqmAnalysis {
    setting: Setting,
    slope: Fraction,
    model: Aqm,
}

fn validate(inputs: &Inputs) -> ValidatedPoint {
    let slope = inputs.get("slope");
    let marker = match inputs.get("marker") {
        "red" => Marker::Red { slope, min: inputs.optional("min").unwrap_or(Packets(0)) },
        _ => inputs.forbid("min", "--marker red").map(|()| Marker::Rem { slope })?,
    };
    let setting = Setting {
        port: inputs.port(),
        flows: Flows { count: inputs.get("flows"), rtt: inputs.get("rtt") },
        cross_traffic: inputs.get("cross-traffic"),
        virtual_capacity: inputs.get("virtual-capacity"),
        marker,
        utility: utility(inputs.get("source")),
        gain: inputs.get("gain"),
        weight: inputs.optional("weight"),
    };
    Ok(Box::new(AqmAnalysis { setting, slope, model: Aqm::new(setting)? }))
}

impl AqmAnalysis {
    fn regime(&self) -> (Regime, &'static str) {
        REGIMES[usize::from(self.model.regime() == Regime::QueueBased)]
    }

    fn with_slope(&self, slope: f64) -> Option<Aqm> {
        let Quantity::Fraction(slope) = Quantity::Fraction(self.slope).with_number(slope)? else {
            return None;
        };
        let marker = match self.setting.marker {
            Marker::Rem { .. } => Marker::Rem { slope },
            Marker::Red { min, .. } => Marker::Red { slope, min },
        };
        Aqm::new(Setting { marker, ..self.setting }).ok()
    }
}

impl Analysis for AqmAnalysis {
    fn report(&self) -> Report {
        let (model, rtt, (regime, name)) = (&self.model, self.setting.flows.rtt, self.regime());
        let (margin, point, relaxation) =
            (model.delay_margin(regime), model.equilibrium(regime), model.relaxation_time());
        let (outcome, first) = match margin {
            None => ("stable", "Stable at any round trip.".into()),
            Some(margin) if rtt < margin => (
                "stable",
                format!(
                    "Stable: the round trip is {rtt}, and the loop bears {}.",
                    duration(margin)
                ),
            ),
            Some(margin) => (
                "unstable",
                format!(
                    "Unstable: the round trip is {rtt}, and the loop bears only {}.",
                    duration(margin)
                ),
            ),
        };
        let mut verdict = vec![
            first,
            format!(
                "The setting is {name}, as its virtual queue takes {} to relax.",
                duration(relaxation)
            ),
            format!(
                "At equilibrium it uses {} of the link, and marks {} of packets.",
                percent(point.utilization),
                percent(point.marking_probability)
            ),
        ];
        if (1.0 / BOUNDARY_FACTOR..BOUNDARY_FACTOR)
            .contains(&(relaxation.as_secs_f64() / rtt.as_secs_f64()))
        {
            verdict
                .push("It is near the border between the regimes, so compare both models.".into());
        }
        let of = |regime| {
            let point = model.equilibrium(regime);
            json!({
                "rate_bps": point.rate.0,
                "utilization": point.utilization,
                "marking_probability": point.marking_probability,
                "virtual_queue_packets": point.queue_packets,
                "delay_margin_s": seconds(model.delay_margin(regime)),
            })
        };
        let figures = json!({
            "regime": name,
            "relaxation_time_s": seconds(relaxation),
            "utilization": point.utilization,
            "delay_margin_s": seconds(margin),
            "rate_based": of(Regime::RateBased),
            "queue_based": of(Regime::QueueBased),
        });
        Report { outcome, verdict, figures }
    }

    fn charts(&self) -> Vec<Chart> {
        let (model, (regime, name)) = (&self.model, self.regime());
        let (trace, rtt) =
            (model.trajectory(regime, Step::Full), self.setting.flows.rtt.as_secs_f64());
        let (slope, title) =
            (self.slope.as_f64(), format!("The {name} model, from a rate 1% too low"));
        let margins = REGIMES.map(|(regime, name)| {
            let margin =
                |slope| Some((slope, self.with_slope(slope)?.delay_margin(regime)?.as_secs_f64()));
            (
                name,
                log_spaced(slope / 1000.0, (slope * 1000.0).min(1.0), 61)
                    .filter_map(margin)
                    .collect(),
            )
        });
        vec![
            Chart::new("trajectory", &title, "time_s", "rate_bps")
                .line("one flow", trace.over_time(0))
                .level("equilibrium", model.equilibrium(regime).rate.0 as f64),
            Chart::new("phase", &title, "rate_bps", "marking_heard")
                .line("orbit", trace.phase(0, 1)),
            Chart::nyquist(format!("The open loop of the {name} model"))
                .line("loop", model.open_loop(regime).nyquist(rtt)),
            Chart::new(
                "region",
                "Each model is stable below its line",
                Axis::log("slope"),
                Axis::log("rtt_s"),
            )
            .lines(margins)
            .dot("this setting", (slope, rtt)),
        ]
    }
}
