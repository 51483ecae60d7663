//! The flags, the report and the plots of `quench analyze dcqcn` and `dcqcn-nic`.

use quench_congestion::reaction::{Algorithm, Constants, Link};
use quench_plot::format::{duration, number, percent};
use quench_plot::{Axis, Chart};
use quench_units::{Bytes, Fraction, Time};
use serde_json::json;

use super::{
    BUFFER, FLOWS, KMAX, KMIN, LOOP_DELAY, PACKET_SIZE, PMAX, RATE, marking, outcome_of, start,
};
use crate::dcqcn::{Dcqcn, Setting};
use crate::error::check_range;
use crate::numerics::solve::log_spaced;
use crate::study::inputs::Inputs;
use crate::study::json::seconds;
use crate::study::parameter::{Parameter, ValueKind};
use crate::study::{Analysis, Model, Report, ValidatedPoint};
use crate::transient::{self, Signal};
use crate::{ParameterError, network};

pub const MODEL: Model = Model {
    name: "dcqcn",
    about: "DCQCN's fixed point, the delay that it bears, and its start at line rate",
    example: "--rate 40Gb/s --flows 10 --rtt 10us --buffer 4MB",
    parameters: &[
        RATE,
        FLOWS,
        LOOP_DELAY,
        BUFFER,
        KMIN,
        KMAX,
        PMAX,
        Parameter::new(
            "interval",
            ValueKind::Time,
            "The shortest time between a flow's notifications",
        )
        .or("50us"),
        Parameter::new("g", ValueKind::Fraction, "The gain of alpha").or("1/256"),
        Parameter::new("alpha-timer", ValueKind::Time, "The time between two updates of alpha")
            .or("55us"),
        Parameter::new("timer", ValueKind::Time, "A timed cycle of recovery").or("55us"),
        Parameter::new("byte-cycle", ValueKind::Bytes, "What a flow sends in a cycle of recovery")
            .or("10MB"),
        Parameter::new("threshold", ValueKind::Count, "The cycles of fast recovery").or("5"),
        Parameter::new("ai-rate", ValueKind::Rate, "The step of active increase").or("40Mb/s"),
        Parameter::new("hai-rate", ValueKind::Rate, "The step of hyper-active increase")
            .or("200Mb/s"),
        PACKET_SIZE,
    ],
    assumptions: &[
        "Identical flows share one port, and always have more to send.",
        "The fixed point and the margin have no hyper-active increase, and their cycles are never halved. The start has both.",
        "The margin is of the model near its fixed point, and the loop's delay counts the queue's.",
    ],
    headline: &["delay_margin_s", "fixed_point.queue_packets"],
    plots: &["nyquist", "region"],
    validate: |inputs| validate(inputs, paper_constants(inputs)?),
};

pub const NIC: Model = Model {
    name: "dcqcn-nic",
    about: "The same for DCQCN as ConnectX NICs run it",
    example: "--rate 100Gb/s --flows 10 --rtt 10us --kmin 400KB --kmax 1600KB --pmax 20% --buffer 8MB",
    parameters: &[
        RATE,
        FLOWS,
        LOOP_DELAY,
        BUFFER,
        KMIN,
        KMAX,
        PMAX,
        Parameter::new(
            "interval",
            ValueKind::Time,
            "`rate_reduce_monitor_period` and `min_time_between_cnps`",
        )
        .or("4us"),
        Parameter::new(
            "g",
            ValueKind::Fraction,
            "The gain of alpha, which is 1 - `dce_tcp_g` / 1024",
        )
        .or("5/1024"),
        Parameter::new("alpha-timer", ValueKind::Time, "`dce_tcp_rtt`").or("1us"),
        Parameter::new("timer", ValueKind::Time, "`rpg_time_reset`").or("300us"),
        Parameter::new("byte-cycle", ValueKind::Bytes, "`rpg_byte_reset`").or("2097088B"),
        Parameter::new("threshold", ValueKind::Count, "`rpg_threshold`").or("1"),
        Parameter::new("ai-rate", ValueKind::Rate, "`rpg_ai_rate`").or("5Mb/s"),
        Parameter::new("hai-rate", ValueKind::Rate, "`rpg_hai_rate`").or("50Mb/s"),
        PACKET_SIZE,
    ],
    validate: |inputs| validate(inputs, nic_constants(paper_constants(inputs)?)),
    ..MODEL
};

struct DcqcnAnalysis {
    setting: Setting,
    model: Dcqcn,
    /// The round-trip time plus the queueing delay.
    delay: Option<Time>,
    start: Option<transient::Setting>,
}

fn paper_constants(inputs: &Inputs) -> Result<Constants, ParameterError> {
    let port = inputs.port();
    port.capacity()?;
    port.increase("hai-rate", inputs.get("hai-rate"))?;
    network::gain("g", inputs.get("g"), 1_000_000, 1)?;
    Ok(Constants {
        interval: inputs.get("interval"),
        g: inputs.get("g"),
        alpha_timer: inputs.get("alpha-timer"),
        timer: inputs.get("timer"),
        byte_cycle: check_range(
            "byte-cycle",
            inputs.get("byte-cycle"),
            port.packet_size,
            Bytes(1 << 40),
        )?,
        threshold: check_range("threshold", inputs.get::<u64>("threshold"), 0, 1000)? as u32,
        increase: inputs.get("ai-rate"),
        hyper_increase: inputs.get("hai-rate"),
        min_rate: port.rate * Fraction::new(1, 10_000),
        ..Algorithm::Dcqcn.defaults(Link::new(port.rate, Time(0)))
    })
}

fn nic_constants(paper: Constants) -> Constants {
    Constants {
        algorithm: Algorithm::DcqcnNic,
        rate_reduce_monitor_period: paper.interval,
        min_time_between_cnps: paper.interval,
        dce_tcp_g: 1024 - paper.g.of(1024).max(1) as u32,
        dce_tcp_rtt: paper.alpha_timer,
        rpg_time_reset: paper.timer,
        rpg_byte_reset: paper.byte_cycle,
        rpg_threshold: paper.threshold,
        rpg_ai_rate: paper.increase,
        rpg_hai_rate: paper.hyper_increase,
        ..paper
    }
}

fn validate(inputs: &Inputs, constants: Constants) -> ValidatedPoint {
    let setting = Setting {
        port: inputs.port(),
        flows: inputs.get("flows"),
        marking: marking(inputs),
        constants,
    };
    let model = Dcqcn::new(setting)?;
    let delay = inputs.delay("rtt")?.map(|rtt| rtt + model.fixed_point().queue_delay);
    let start = start::setting(inputs, Signal::Marks(setting.marking), constants)?;
    Ok(Box::new(DcqcnAnalysis { setting, model, delay, start }))
}

impl Analysis for DcqcnAnalysis {
    fn report(&self) -> Report {
        let (point, margin) = (self.model.fixed_point(), self.model.delay_margin());
        let own_delay = Some(point.queue_delay).filter(|own| Some(*own) >= margin);
        let outcome = if point.above_ramp {
            "above-ramp"
        } else {
            outcome_of(margin, self.delay.or(own_delay))
        };
        let (marked, delay) =
            (percent(point.marking_probability), duration(self.delay.unwrap_or(point.queue_delay)));
        let mut verdict = vec![match (outcome, margin.map(duration)) {
            ("above-ramp", _) => format!(
                "The flows need {marked} of their packets marked, which the slope does not give, so the queue swings about --kmax."
            ),
            (_, None) => "Unstable: the loop oscillates even without a delay.".into(),
            ("stable", Some(margin)) => {
                format!("Stable: the loop's delay is {delay}, and it bears {margin}.")
            }
            ("unstable", Some(margin)) => {
                format!("Unstable: the loop's delay is {delay}, and it bears only {margin}.")
            }
            (_, Some(margin)) => format!("Stable while the loop's delay is under {margin}."),
        }];
        verdict.extend((!point.above_ramp).then(|| {
            format!(
                "The fixed point has a queue of {} pkt, and {marked} of the packets marked.",
                number(point.queue_packets)
            )
        }));
        let mut figures = json!({
            "delay_margin_s": seconds(margin),
            "loop_delay_s": seconds(self.delay),
            "fixed_point": {
                "rate_bps": point.rate.0,
                "target_rate_bps": point.target_rate.0,
                "marking_probability": point.marking_probability,
                "alpha": point.alpha,
                "queue_packets": point.queue_packets,
                "queue_delay_s": seconds(point.queue_delay),
            },
        });
        start::report(self.start.as_ref(), &mut verdict, &mut figures);
        Report { outcome, verdict, figures }
    }

    fn charts(&self) -> Vec<Chart> {
        let mut counts = Vec::from_iter(log_spaced(1.0, 1e3, 91).map(f64::round));
        counts.dedup();
        let by_flows = counts.into_iter().filter_map(|flows| {
            let model = Dcqcn::new(Setting { flows: flows as u64, ..self.setting }).ok()?;
            Some((flows, model.delay_margin().unwrap_or_default().as_secs_f64()))
        });
        let own = self.delay.map(|delay| (self.setting.flows as f64, delay.as_secs_f64()));
        let region = Chart::new(
            "region",
            "The loop is stable below the margin",
            Axis::log("flows"),
            "loop_delay_s",
        );
        let nyquist = self.model.linearized().zip(self.delay.or(self.model.delay_margin())).map(
            |(model, delay)| {
                Chart::nyquist(format!("The open loop at a delay of {}", duration(delay)))
                    .line("loop", model.open_loop().nyquist(delay.as_secs_f64()))
            },
        );
        nyquist
            .into_iter()
            .chain([region.line("margin", by_flows).dot("this setting", own)])
            .collect()
    }
}
