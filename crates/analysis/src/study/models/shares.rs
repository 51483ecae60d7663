//! `quench analyze dctcp` with several round-trip times.

use quench_plot::format::{number, percent};
use quench_plot::{Axis, Chart, Style};
use quench_units::{Fraction, Packets};
use serde_json::json;

use crate::dctcp::{MixedRtts, Shares, WindowCut};
use crate::study::json::summary;
use crate::study::{Analysis, Report, ValidatedPoint};
use crate::{Flows, Port, Step};

struct SharesAnalysis {
    mix: MixedRtts,
    flows: Vec<Flows>,
}

pub fn validate(port: Port, flows: &[Flows], k: Packets, g: Fraction) -> ValidatedPoint {
    Ok(Box::new(SharesAnalysis { mix: MixedRtts::new(port, flows, k, g)?, flows: flows.into() }))
}

impl SharesAnalysis {
    fn both(&self) -> [Shares; 2] {
        [WindowCut::AtOnce, WindowCut::Spread].map(|cut| self.mix.shares(cut, Step::Full))
    }
}

/// Returns the largest share divided by the smallest.
fn ratio(shares: &Shares) -> f64 {
    let all = || shares.per_flow.iter().copied();
    all().fold(0.0, f64::max) / all().fold(f64::MAX, f64::min)
}

impl Analysis for SharesAnalysis {
    fn report(&self) -> Report {
        let [standard, fair] = self.both();
        let mut verdict = vec![
            format!(
                "Under standard DCTCP the fastest flow gets {} times the rate of the slowest.",
                number(ratio(&standard))
            ),
            format!("Under RTT-fair DCTCP it gets {} times as much.", number(ratio(&fair))),
            format!(
                "Throughput is {} and {}.",
                percent(standard.throughput),
                percent(fair.throughput)
            ),
        ];
        let outcome = match standard.throughput {
            _ if !(standard.settled && fair.settled) => {
                verdict.insert(
                    0,
                    "The shares had not settled when the run ended, so these figures are rough."
                        .into(),
                );
                "unsettled"
            }
            ..1.0 => "underflow",
            _ => "full-throughput",
        };
        let of = |shares: &Shares| {
            json!({
                "per_flow": shares.per_flow,
                "ratio": ratio(shares),
                "jain": shares.jain,
                "throughput": shares.throughput,
                "mean_queue_packets": shares.queue_packets.mean,
            })
        };
        let figures = json!({
            "queue_packets": summary(standard.queue_packets),
            "throughput": standard.throughput,
            "shares": {"standard": of(&standard), "rtt_fair": of(&fair)},
        });
        Report { outcome, verdict, figures }
    }

    fn charts(&self) -> Vec<Chart> {
        let chart = Chart::new(
            "shares",
            "One flow's part of the link",
            Axis::log("rtt_s"),
            Axis::log("share"),
        );
        vec![["standard", "RTT-fair"].into_iter().zip(self.both()).fold(
            chart,
            |chart, (name, shares)| {
                let rtts = self.flows.iter().map(|flows| flows.rtt.as_secs_f64());
                chart.with(Style::Dots, name, rtts.zip(shares.per_flow))
            },
        )]
    }
}
