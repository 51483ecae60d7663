//! The flags, the report and the plots of `quench analyze rcp`.

use quench_plot::Chart;
use quench_plot::format::duration;
use quench_units::Time;

use super::averaging::{compare, controller_lines, region};
use crate::Step;
use crate::averaging::Controller;
use crate::rcp::{Rcp, Setting};
use crate::study::inputs::Inputs;
use crate::study::parameter::{Parameter, ValueKind};
use crate::study::{Analysis, Model, Report, ValidatedPoint};

pub const MODEL: Model = Model {
    name: "rcp",
    about: "The round trip that RCP bears with fixed gains, with and without averaging",
    example: "--alpha 0.1 --beta 1 --period 50ms --assumed-rtt 20ms --rtt 150ms",
    parameters: &[
        Parameter::new("alpha", ValueKind::Fraction, "The gain on spare capacity"),
        Parameter::new("beta", ValueKind::Fraction, "The gain on the queue"),
        Parameter::new("period", ValueKind::Time, "The time between updates of the rate"),
        Parameter::new(
            "assumed-rtt",
            ValueKind::Time,
            "The round trip that the router scales its gains by, d0",
        ),
        Parameter::new("rtt", ValueKind::Time, "The real round trip").optional(),
    ],
    assumptions: &[
        "Changes of rate are small, so the link's rate and the number of flows do not matter.",
        "Each flow sends at the rate offered one round trip ago, and the queue is never negative.",
        "The router sees the mean arrival rate of its last period, and the queue at its end.",
        "The paper's packet runs bear a sixth to a third more delay than this model.",
    ],
    headline: &["delay_margin_s"],
    plots: &["trajectory", "phase", "region"],
    validate,
};

struct RcpAnalysis {
    setting: Setting,
    model: Rcp,
    rtt: Option<Time>,
}

fn validate(inputs: &Inputs) -> ValidatedPoint {
    let setting = Setting {
        alpha: inputs.get("alpha"),
        beta: inputs.get("beta"),
        period: inputs.get("period"),
        assumed_rtt: inputs.get("assumed-rtt"),
    };
    Ok(Box::new(RcpAnalysis { setting, model: Rcp::new(setting)?, rtt: inputs.delay("rtt")? }))
}

impl Analysis for RcpAnalysis {
    fn report(&self) -> Report {
        let margins =
            Controller::ALL.map(|controller| self.model.delay_margin(controller, Step::Full));
        let mut report = compare(margins, self.rtt);
        let needs_floor = margins[0].is_some() && self.model.needs_floor(Controller::Standard);
        report.figures["needs_empty_queue"] = needs_floor.into();
        if needs_floor {
            report.verdict.push("The linear loop is unstable even with no delay. Only the queue's running empty steadies it.".into());
        }
        report
    }

    fn charts(&self) -> Vec<Chart> {
        let rtt = self.rtt.unwrap_or(self.setting.assumed_rtt);
        let title = format!("RCP from a rate 0.1% too high, at a round trip of {}", duration(rtt));
        let trace = |controller| self.model.trajectory(controller, rtt);
        vec![
            Chart::new("trajectory", &title, "time_s", "load")
                .lines(controller_lines(|controller| trace(controller).over_time(0))),
            Chart::new("phase", &title, "load", "queue_delay_s")
                .lines(controller_lines(|controller| trace(controller).phase(0, 1))),
            region("alpha", self.setting.alpha, self.rtt, |alpha, controller| {
                Rcp::new(Setting { alpha, ..self.setting })
                    .ok()?
                    .delay_margin(controller, Step::Full)
            }),
        ]
    }
}
