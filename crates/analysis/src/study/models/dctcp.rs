//! The flags, the report and the plots of `quench analyze dctcp`.

use quench_plot::format::{duration, number, percent};
use quench_plot::{Axis, Chart};
use quench_units::Packets;
use serde_json::json;

use super::{FLOWS_PER_RTT, PACKET_SIZE, RATE, RTTS, shares};
use crate::dctcp::{Dctcp, Setting, SteadyState, WorstUndershoot};
use crate::numerics::solve::log_spaced;
use crate::study::inputs::Inputs;
use crate::study::json::{seconds, summary};
use crate::study::parameter::{Parameter, ValueKind};
use crate::study::{Analysis, Model, Presence, Report, ValidatedPoint};
use crate::{Flows, Step};

pub const MODEL: Model = Model {
    name: "dctcp",
    about: "DCTCP's queue, throughput and convergence, or its shares under unequal round trips",
    example: "--rate 10Gb/s --rtt 100us --flows 2 --k 65pkt --g 1/16",
    parameters: &[
        RATE,
        RTTS,
        Parameter { presence: Presence::Required, ..FLOWS_PER_RTT },
        Parameter::new("k", ValueKind::Queue, "The marking threshold"),
        Parameter::new("g", ValueKind::Fraction, "The gain of alpha").or("1/16"),
        PACKET_SIZE,
    ],
    assumptions: &[
        "Long flows share one port, whose buffer never fills. Packets are a fluid, so there are no bursts.",
        "Marks come back after a fixed lag, which is the round trip with the queue at K.",
        "Flows of one round trip move together. In the figures of convergence, all of them cut at once.",
    ],
    headline: &[
        "queue_packets",
        "throughput",
        "least_k_packets",
        "shares.standard.per_flow",
        "shares.rtt_fair.per_flow",
    ],
    plots: &["trajectory", "alpha", "phase", "region", "shares"],
    validate,
};

struct DctcpAnalysis {
    setting: Setting,
    model: Dctcp,
}

fn validate(inputs: &Inputs) -> ValidatedPoint {
    let (port, k, g) = (inputs.port(), inputs.get("k"), inputs.get("g"));
    match inputs.flows()?[..] {
        [flows] => {
            let setting = Setting { port, flows, k, g };
            Ok(Box::new(DctcpAnalysis { setting, model: Dctcp::new(setting)? }))
        }
        ref flows => shares::validate(port, flows, k, g),
    }
}

impl DctcpAnalysis {
    fn outcome_of(&self, steady: &SteadyState, min_k: Packets) -> (&'static str, String) {
        let (queue, k) = (steady.queue_packets, self.setting.k);
        let (low, high, used) = (number(queue.min), number(queue.max), percent(steady.throughput));
        match steady.cycle {
            None => (
                "overloaded",
                format!(
                    "Too many flows for K = {k}: every packet is marked, and the queue stays at {high} pkt."
                ),
            ),
            Some(cycle) if !cycle.stable => (
                "unstable",
                format!(
                    "The queue finds no stable cycle. It was last between {low} and {high} pkt."
                ),
            ),
            Some(_) if steady.throughput < 1.0 => (
                "underflow",
                format!(
                    "The queue runs empty at K = {k}: expect {used} throughput. Use {min_k} or more."
                ),
            ),
            Some(cycle) => {
                let period = duration(cycle.period);
                (
                    "full-throughput",
                    format!(
                        "Full throughput: the queue has a stable cycle of {low} to {high} pkt, every {period}."
                    ),
                )
            }
        }
    }

    fn advice_on_g(&self) -> String {
        let (g, range) = (self.setting.g, self.model.gain_range());
        let (min, max) = (number(range.min), number(range.max));
        match g.as_f64() {
            _ if range.min > range.max => {
                "Under 25 packets are in flight, which is too few for the guideline on g.".into()
            }
            low if low < range.min => {
                format!("g = {g} slows convergence. The guideline is {min} to {max}.")
            }
            high if high > range.max => {
                format!("g = {g} deepens the queue's dips. The guideline is {min} to {max}.")
            }
            _ => format!("g = {g} is within the guideline of {min} to {max}."),
        }
    }
}

impl Analysis for DctcpAnalysis {
    fn report(&self) -> Report {
        let model = &self.model;
        let (steady, min_k, convergence) =
            (model.steady(Step::Full), model.min_k(), model.convergence());
        let worst = WorstUndershoot::new(self.setting.g).map_or(0.0, WorstUndershoot::k_over_bdp);
        let any_flows = Packets((worst * model.bdp_packets()).ceil() as u64).max(min_k);
        let (outcome, first) = self.outcome_of(&steady, min_k);
        let mut verdict = vec![
            first,
            format!(
                "Full throughput needs a K of {min_k} for these flows. {any_flows} is enough for any number."
            ),
            self.advice_on_g(),
        ];
        verdict.extend(convergence.map(|found| {
            format!(
                "A new flow nears its share in {}, and would under TCP in {}.",
                duration(found.time),
                duration(found.tcp_time)
            )
        }));
        let figures = json!({
            "queue_packets": summary(steady.queue_packets),
            "throughput": steady.throughput,
            "steady_state": if steady.cycle.is_some() { "limit-cycle" } else { "fixed-point" },
            "period_s": seconds(steady.cycle.map(|cycle| cycle.period)),
            "spectral_radius": steady.cycle.map(|cycle| cycle.spectral_radius),
            "bandwidth_delay_packets": model.bdp_packets(),
            "window_packets": model.window_packets(),
            "least_k_packets": min_k.0,
            "least_k_for_any_flows_packets": any_flows.0,
            "g_range": {"min": model.gain_range().min, "max": model.gain_range().max},
            "convergence": convergence.map(|found| json!({
                "alpha": found.alpha,
                "rate_per_rtt": found.rate_per_rtt,
                "tcp_rate_per_rtt": found.tcp_rate_per_rtt,
                "time_s": seconds(found.time),
                "tcp_time_s": seconds(found.tcp_time),
            })),
        });
        Report { outcome, verdict, figures }
    }

    fn charts(&self) -> Vec<Chart> {
        let (trace, Setting { flows, k, .. }) = (self.model.trajectory(), self.setting);
        let (bdp, k) = (self.model.bdp_packets(), k.0 as f64);
        let counts = log_spaced((bdp / 3000.0).max(1.0), (bdp * 0.6).max(4.0), 40).map(f64::round);
        let min_k = counts.filter_map(|count| {
            let model = Dctcp::new(Setting {
                flows: Flows { count: count as u64, ..flows },
                ..self.setting
            });
            Some((count, model.ok()?.min_k().0 as f64))
        });
        vec![
            Chart::new("trajectory", "DCTCP, from an empty queue", "time_s", "queue_packets")
                .line("queue", trace.over_time(0))
                .level("K", k),
            Chart::new("alpha", "DCTCP's estimate of the marking", "time_s", "alpha")
                .line("alpha", trace.over_time(2)),
            Chart::new(
                "phase",
                "DCTCP, on its way to the steady state",
                "window_packets",
                "queue_packets",
            )
            .line("orbit", trace.phase(1, 0))
            .level("K", k),
            Chart::new(
                "region",
                "DCTCP has full throughput above the line",
                Axis::log("flows"),
                "k_packets",
            )
            .line("least K", min_k)
            .dot("this setting", (flows.count as f64, k)),
        ]
    }
}
