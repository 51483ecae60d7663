//! The flags, the report and the plots of `quench analyze qcn` and `qcn-aimd`.

use quench_congestion::qcn::PointId;
use quench_congestion::reaction::{Algorithm, Constants};
use quench_mechanisms::MeasuredAt;
use quench_mechanisms::qcn::{CongestionPoint, Feedback};
use quench_plot::format::{duration, number};
use quench_plot::{Axis, Chart};
use quench_units::{Fraction, Time};
use serde_json::json;

use super::{BUFFER, FLOWS, LOOP_DELAY, PACKET_SIZE, RATE, outcome_of, start};
use crate::numerics::solve::log_spaced;
use crate::qcn::{Gain, Margins, Qcn, Recovery, Setting};
use crate::study::inputs::Inputs;
use crate::study::json::{seconds, summary};
use crate::study::parameter::{Parameter, ValueKind};
use crate::study::{Analysis, Model, Report, ValidatedPoint};
use crate::transient::{self, Signal};
use crate::{ParameterError, Step};

const PARAMETERS: &[Parameter] = &[
    RATE,
    FLOWS,
    LOOP_DELAY,
    BUFFER,
    Parameter::new("qeq", ValueKind::Queue, "The queue that the switch aims for").or("22pkt"),
    Parameter::new("w", ValueKind::Fraction, "The weight of the queue's change in Fb").or("2"),
    Parameter::new("sampling", ValueKind::Fraction, "The probability of sampling a packet")
        .or("1%"),
    Parameter::new(
        "gd",
        ValueKind::Fraction,
        "The paper's gain, per packet of Fb [default: 1/128]",
    )
    .optional(),
    Parameter::new(
        "gd-per-step",
        ValueKind::Fraction,
        "A policy's `gd`, per step of quantized feedback, in place of --gd",
    )
    .optional(),
    Parameter::new("ai-rate", ValueKind::Rate, "The step of active increase").or("5Mb/s"),
    Parameter::new("byte-cycle", ValueKind::Bytes, "What a flow sends in a cycle of recovery")
        .or("150KB"),
    PACKET_SIZE,
    Parameter::new("threshold", ValueKind::Count, "The cycles of fast recovery").or("5"),
];

pub const MODEL: Model = Model {
    name: "qcn",
    about: "QCN's fixed point, and the delay that it bears",
    example: "--rate 10Gb/s --flows 10 --w 2 --sampling 1% --gd 1/128 --ai-rate 5Mb/s",
    parameters: PARAMETERS,
    assumptions: &[
        "Identical flows share one port, and always have more to send.",
        "Sampling is fixed and feedback is not quantized. There is no timer and no hyper-active increase.",
        "The margins are of the model near its fixed point, and count the queue's own delay.",
        "Feedback stops just below that point, so the queue can ripple even within the margin.",
        "Only the start has quantized feedback, the standard's timer and its hyper-active increase.",
    ],
    headline: &["delay_margin_s", "exact_delay_margin_s", "fixed_point.queue_packets"],
    plots: &["trajectory", "phase", "nyquist", "region"],
    validate: |inputs| validate(inputs, Recovery::Averaging, inputs.get("threshold")),
};

pub const AIMD: Model = Model {
    name: "qcn-aimd",
    about: "The same for QCN with a fixed increase in place of its averaging",
    parameters: PARAMETERS.split_at(PARAMETERS.len() - 1).0,
    validate: |inputs| validate(inputs, Recovery::Additive, 0),
    ..MODEL
};

struct QcnAnalysis {
    setting: Setting,
    model: Qcn,
    /// The round-trip time plus the queueing delay.
    delay: Option<Time>,
    start: Option<transient::Setting>,
}

fn validate(inputs: &Inputs, recovery: Recovery, threshold: u64) -> ValidatedPoint {
    let gd = match (inputs.optional("gd"), inputs.optional("gd-per-step")) {
        (Some(_), Some(_)) => {
            return Err(ParameterError::new(
                "gd-per-step",
                "--gd sets the same gain",
                "give one of them",
            ));
        }
        (None, Some(gd)) => Gain::PerStep(gd),
        (gd, None) => Gain::PerPacket(gd.unwrap_or(Fraction::new(1, 128))),
    };
    let setting = Setting {
        recovery,
        port: inputs.port(),
        flows: inputs.get("flows"),
        qeq: inputs.get("qeq"),
        w: inputs.get("w"),
        sampling: inputs.get("sampling"),
        gd,
        increase: inputs.get("ai-rate"),
        byte_cycle: inputs.get("byte-cycle"),
        threshold,
    };
    let model = Qcn::new(setting)?;
    let delay = inputs.delay("rtt")?.map(|rtt| rtt + model.fixed_point().queue_delay);
    let (signal, constants) = as_policy(&setting, &model);
    Ok(Box::new(QcnAnalysis {
        setting,
        model,
        delay,
        start: start::setting(inputs, signal, constants)?,
    }))
}

/// Translates the paper's parameters into a policy's. Those that the paper lacks get their defaults.
fn as_policy(setting: &Setting, model: &Qcn) -> (Signal, Constants) {
    let Setting { port, qeq, w, sampling, increase, byte_cycle, .. } = *setting;
    let (id, at, feedback) = (PointId(0), MeasuredAt::Dequeue, Feedback::Standard);
    let constants = Constants {
        algorithm: if setting.recovery == Recovery::Averaging {
            Algorithm::Qcn
        } else {
            Algorithm::QcnAimd
        },
        gd: Fraction::new((1e9 * model.gd_per_step()) as u64, 1_000_000_000),
        threshold: setting.threshold as u32,
        increase,
        byte_cycle,
        min_rate: port.rate * Fraction::new(1, 2000),
        ..Constants::standard()
    };
    (
        Signal::Qcn(CongestionPoint { id, qeq, w, sampling, adaptive: false, at, feedback }),
        constants,
    )
}

impl Analysis for QcnAnalysis {
    fn report(&self) -> Report {
        let (point, margins) = (self.model.fixed_point(), self.model.margins());
        let (margin, queueing) = (duration(margins.exact), duration(point.queue_delay));
        let mut outcome = outcome_of(
            Some(margins.exact),
            self.delay.or(Some(point.queue_delay).filter(|own| *own >= margins.exact)),
        );
        let mut verdict = vec![match (outcome, self.delay.map(duration)) {
            ("stable", Some(delay)) => {
                format!("Stable: the loop's delay is {delay}, and it bears {margin}.")
            }
            (_, Some(delay)) => {
                format!("Unstable: the loop's delay is {delay}, and it bears only {margin}.")
            }
            ("unstable", None) => format!(
                "Unstable: the loop bears a delay of {margin}, which the queue alone exceeds."
            ),
            (_, None) => format!("Stable while the loop's delay is under {margin}."),
        }];
        verdict.push(format!(
            "The fixed point has a queue of {} pkt, which is {queueing} of that delay.",
            number(point.queue_packets)
        ));
        if point.saturated {
            outcome = "saturated";
            verdict.insert(0, "The fixed point needs more feedback than a notification holds, so a real queue would keep growing.".into());
        }
        let swing =
            self.delay.map(|delay| self.model.trajectory(delay, Step::Full).summary_after(0.75, 0));
        verdict.extend(swing.map(|queue| {
            format!(
                "After a disturbance, the nonlinear model's queue ends at {} to {} pkt.",
                number(queue.min),
                number(queue.max)
            )
        }));
        let [gains, flows] = self.model.averaging_conditions();
        let mut figures = json!({
            "delay_margin_s": seconds(margins.sufficient),
            "exact_delay_margin_s": seconds(margins.exact),
            "period_at_margin_s": seconds(margins.period),
            "loop_delay_s": seconds(self.delay),
            "gd_per_packet": self.model.gd_per_packet(),
            "fixed_point": {
                "rate_bps": point.rate.0,
                "target_rate_bps": point.target_rate.map(|rate| rate.0),
                "queue_packets": point.queue_packets,
                "queue_delay_s": seconds(point.queue_delay),
            },
            "queue_packets": swing.map(summary),
            "averaging_sure_to_help": gains < 0.1 && flows < 0.2,
        });
        start::report(self.start.as_ref(), &mut verdict, &mut figures);
        Report { outcome, verdict, figures }
    }

    fn charts(&self) -> Vec<Chart> {
        let margins = self.model.margins();
        let delay = self.delay.unwrap_or(margins.exact);
        let title = |what: &str| format!("{what} at a delay of {}", duration(delay));
        let shown = 25.0 * margins.period.as_secs_f64().max(4.0 * delay.as_secs_f64());
        let trace = self.model.trajectory(delay, Step::Full).until(shown);
        let by_flows = |margin: fn(Margins) -> Time| {
            log_spaced(1.0, 1e4, 41).map(f64::round).filter_map(move |flows| {
                let model = Qcn::new(Setting { flows: flows as u64, ..self.setting }).ok()?;
                Some((flows, margin(model.margins()).as_secs_f64()))
            })
        };
        vec![
            Chart::new(
                "trajectory",
                title("The queue from rates 5% too high,"),
                "time_s",
                "queue_packets",
            )
            .line("queue", trace.over_time(0))
            .level("fixed point", self.model.fixed_point().queue_packets),
            Chart::new("phase", title("The nonlinear model"), "rate_bps", "queue_packets")
                .line("orbit", trace.phase(1, 0)),
            Chart::nyquist(title("The open loop"))
                .line("loop", self.model.open_loop().nyquist(delay.as_secs_f64())),
            Chart::new(
                "region",
                "The loop is stable below the exact margin",
                Axis::log("flows"),
                "loop_delay_s",
            )
            .line("exact margin", by_flows(|margins| margins.exact))
            .line("sufficient margin", by_flows(|margins| margins.sufficient))
            .dot(
                "this setting",
                self.delay.map(|delay| (self.setting.flows as f64, delay.as_secs_f64())),
            ),
        ]
    }
}
