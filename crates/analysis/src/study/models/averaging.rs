//! The flags, the report and the plots of `quench analyze averaging`.

use quench_plot::format::duration;
use quench_plot::{Axis, Chart, Points};
use quench_units::{Fraction, Time};
use serde_json::json;

use super::{by_name, outcome_of};
use crate::Step;
use crate::averaging::{Averaging, Controller, Setting};
use crate::study::inputs::Inputs;
use crate::study::json::seconds;
use crate::study::parameter::{Parameter, ValueKind};
use crate::study::{Analysis, Model, Report, ValidatedPoint};

pub const MODEL: Model = Model {
    name: "averaging",
    about: "The delay that a sampled loop round your own plant bears, with and without averaging",
    example: "--numerator 1,1 --denominator 1,1.6,0.8,0.6 --gain 1/8 --period 1s --delay 8s",
    parameters: &[
        Parameter::new(
            "numerator",
            ValueKind::Real,
            "The plant's, from the highest power of s down, with s in 1/s",
        )
        .list(),
        Parameter::new("denominator", ValueKind::Real, "The same, of a higher degree").list(),
        Parameter::new(
            "gain",
            ValueKind::Fraction,
            "What each sample adds to the input, per unit of error",
        ),
        Parameter::new("period", ValueKind::Time, "The time between samples"),
        Parameter::new("delay", ValueKind::Time, "The delay round the loop").optional(),
    ],
    assumptions: &[
        "The plant is linear, and each sample of the error moves its input at once.",
        "AP goes halfway back after half a period, and AP2 after a third and again after two thirds.",
        "PD adds 3/4 of each error less 1/4 of the last, which is AP without its ripple.",
        "A margin is the least delay at which the loop is unstable. Any longer one counts as unstable.",
    ],
    headline: &["delay_margin_s"],
    plots: &["trajectory", "nyquist", "region"],
    validate,
};

/// The controllers' names, in the order of [`Controller::ALL`].
const NAMES: [&str; 4] = ["standard", "AP", "AP2", "PD"];

struct AveragingAnalysis {
    setting: Setting,
    model: Averaging,
    delay: Option<Time>,
}

fn validate(inputs: &Inputs) -> ValidatedPoint {
    let setting = Setting {
        numerator: inputs.list("numerator"),
        denominator: inputs.list("denominator"),
        gain: inputs.get("gain"),
        period: inputs.get("period"),
    };
    Ok(Box::new(AveragingAnalysis {
        model: Averaging::new(&setting)?,
        setting,
        delay: inputs.delay("delay")?,
    }))
}

/// Reports how the margins of [`Controller::ALL`] compare with the user's `delay`.
pub fn compare(margins: [Option<Time>; 4], delay: Option<Time>) -> Report {
    let outcomes = margins.map(|margin| outcome_of(margin, delay));
    let outcome = match outcomes {
        ["unstable", "unstable", "unstable", _] => "unstable",
        ["unstable", ..] => "stable-only-with-averaging",
        [standard, ..] => standard,
    };
    let at = delay.map_or(String::new(), |delay| format!(" at a delay of {}", duration(delay)));
    let first = match outcome {
        "unstable" => format!("Unstable{at}, with or without averaging."),
        "stable-only-with-averaging" => format!("Stable{at} only with averaging."),
        "stable" => format!("Stable{at}, even without averaging."),
        _ => "Stable while the delay is within the controller's margin.".into(),
    };
    let sentences = NAMES.iter().zip(margins).map(|(name, margin)| match margin {
        Some(margin) => format!("The {name} controller bears {}.", duration(margin)),
        None => format!("The {name} controller is unstable even with no delay."),
    });
    let figures = json!({"delay_margin_s": by_name(&Controller::ALL.map(Controller::name), margins.map(seconds))});
    Report { outcome, verdict: [first].into_iter().chain(sentences).collect(), figures }
}

/// Returns one named line for each controller.
pub fn controller_lines(
    points: impl FnMut(Controller) -> Points,
) -> impl Iterator<Item = (&'static str, Points)> {
    NAMES.into_iter().zip(Controller::ALL.map(points))
}

/// Plots the margins against a gain, from an eighth of the user's value to four times it.
pub fn region(
    key: &str,
    gain: Fraction,
    delay: Option<Time>,
    margin: impl Fn(Fraction, Controller) -> Option<Time>,
) -> Chart {
    let gains = [12, 18, 25, 35, 50, 71, 100, 141, 200, 283, 400].map(|percent: u64| {
        let scaled = gain.numerator().checked_mul(percent).zip(gain.denominator().checked_mul(100));
        scaled.map_or(gain, |(numerator, denominator)| Fraction::new(numerator, denominator))
    });
    let line = |controller| {
        gains
            .iter()
            .filter_map(|gain| Some((gain.as_f64(), margin(*gain, controller)?.as_secs_f64())))
            .collect()
    };
    Chart::new(
        "region",
        "Each controller is stable below its line",
        Axis::log(key),
        Axis::log("delay_s"),
    )
    .lines(controller_lines(line))
    .dot("this setting", delay.map(|delay| (gain.as_f64(), delay.as_secs_f64())))
}

impl Analysis for AveragingAnalysis {
    fn report(&self) -> Report {
        compare(Controller::ALL.map(|controller| self.model.delay_margin(controller)), self.delay)
    }

    fn charts(&self) -> Vec<Chart> {
        let (delay, period) = (self.delay.unwrap_or_default(), self.setting.period);
        let title = |what: &str| format!("{what} at a delay of {}", duration(delay));
        let slowest = self.model.delay_margin(Controller::Standard).unwrap_or_default();
        let shown = (slowest + delay + period + period) * Fraction::new(12, 1);
        let mut response =
            Chart::new("trajectory", title("The response to a unit step"), "time_s", "output")
                .lines(controller_lines(|controller| {
                    self.model.step_response(controller, delay, shown, Step::Full).over_time(0)
                }))
                .level("target", 1.0);
        let runs_away = response
            .series
            .iter()
            .flat_map(|series| &series.points)
            .any(|(_, y)| (y - 1.0).abs() > 2.0);
        response.y.window = runs_away.then_some((-1.0, 3.0));
        vec![
            response,
            Chart::nyquist(title("The open loop"))
                .lines(controller_lines(|controller| self.model.nyquist(controller, delay))),
            region("gain", self.setting.gain, self.delay, |gain, controller| {
                Averaging::new(&Setting { gain, ..self.setting.clone() })
                    .ok()?
                    .delay_margin(controller)
            }),
        ]
    }
}
