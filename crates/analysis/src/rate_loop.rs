//! A loop of QCN or DCQCN on one port, and what the models say of it over a fabric's range of flows.
//! The review and the tuner both use it.

mod designs;
mod knobs;
pub mod qcn;
mod search;

use quench_congestion::reaction::{Constants, RunsIn};
use quench_mechanisms::Settings;
use quench_policy::Profile;
use quench_units::{Packets, Rate, Time};
pub(crate) use search::{Found, Search};
use serde::Serialize;

use self::qcn::QcnLoop;
use crate::criteria::Fault;
use crate::dcqcn::{self, Dcqcn};
use crate::review::{Conditions, PortQueue, Prediction, Span};
use crate::transient::{self, Signal, Transient};
use crate::{Flows, ParameterError};

/// A start is repeated with up to this many seeds, while it has taken fewer than `EVENTS_PER_START`.
const SEEDS: u64 = 8;
const EVENTS_PER_START: u64 = 500_000;

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct RateLoop {
    pub rate: Rate,
    pub signal: Signal,
    pub constants: Constants,
}

/// What follows when so many flows start together at line rate.
#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
pub struct Start {
    pub flows: u64,
    #[serde(flatten)]
    pub transient: Transient,
}

impl RateLoop {
    /// Returns the loop that a profile makes on a port with these `settings`, if it makes one.
    pub fn of(
        profile: &Profile,
        settings: &Settings,
        rate: Rate,
        loop_delay: Time,
    ) -> Option<Self> {
        let constants = profile.constants(rate, loop_delay)?;
        let signal = match constants.algorithm.reacts_to_marks() {
            true => Signal::Marks(settings.ecn?),
            false => Signal::Qcn(settings.qcn?),
        };
        Some(Self { rate, signal, constants })
    }

    pub fn qeq(&self) -> Option<Packets> {
        self.signal.qeq()
    }

    /// Whether only RoCE flows follow the loop.
    pub fn is_for_nics(&self) -> bool {
        self.constants.algorithm.runs_in() == RunsIn::Nic
    }

    /// Returns the fluid model's worst fixed point and delay margin.
    pub fn outlook(&self, conditions: &Conditions) -> Result<Prediction, ParameterError> {
        let marking = match self.signal {
            Signal::Qcn(point) => {
                return Ok(QcnLoop::new(self.rate, point, self.constants)
                    .worst_case(conditions)?
                    .outlook);
            }
            Signal::Marks(marking) => marking,
        };
        let (mut margin, mut queues) = (f64::MAX, Vec::new());
        for flows in conditions.flow_counts(5) {
            let (port, constants) = (conditions.port(self.rate), self.constants);
            let model = Dcqcn::new(dcqcn::Setting { port, flows, marking, constants })?;
            let point = model.fixed_point();
            let delay = conditions.rtt.max + conditions.reaction_delay + point.queue_delay;
            let borne = model.delay_margin().unwrap_or(Time(0));
            margin = margin.min(borne.as_secs_f64() / delay.as_secs_f64());
            queues.push(point.queue_packets);
        }
        let (model, throughput) = (self.constants.algorithm.name(), (margin >= 1.0).then_some(1.0));
        Ok(Prediction { model, margin, throughput, queue_packets: Span::of(queues) })
    }

    /// Runs the transient model at the longest RTT. Chance decides much of a start, so this tries
    /// several seeds, and returns the run that three in four of them beat.
    pub fn start(
        &self,
        conditions: &Conditions,
        queue: PortQueue,
        count: u64,
    ) -> Result<Start, ParameterError> {
        let has_roce_frames = (queue.is_lossless || self.is_for_nics()) && queue.counts_frames;
        let setting = transient::Setting {
            port: if has_roce_frames {
                conditions.roce_port(self.rate)
            } else {
                conditions.port(self.rate)
            },
            buffer: queue.buffer,
            is_lossless: queue.is_lossless,
            flows: Flows { count, rtt: conditions.rtt.max },
            reaction_delay: conditions.reaction_delay,
            settling_time: conditions.settling_time(self.rate),
            signal: self.signal,
            constants: self.constants,
        };
        let shortfall = |run: &Transient| run.settled.shortfall(self.qeq());
        let (mut runs, mut events) = (Vec::new(), 0);
        for seed in 1..=SEEDS {
            runs.push(setting.run(seed)?);
            events += runs[runs.len() - 1].events;
            if events > EVENTS_PER_START || runs.iter().all(|run| run.settled.drops > 0) {
                break;
            }
        }
        runs.sort_by(|a, b| shortfall(a).total_cmp(&shortfall(b)));
        Ok(Start { flows: count, transient: Transient { events, ..runs[runs.len() * 3 / 4] } })
    }

    /// Runs the start of the fewest flows, of the most, and of a count between them.
    pub fn starts(
        &self,
        conditions: &Conditions,
        queue: PortQueue,
    ) -> Result<Vec<Start>, ParameterError> {
        let start = |count| self.start(conditions, queue, count);
        conditions.starting_flow_counts().into_iter().map(start).collect()
    }

    /// Returns the start that falls furthest short, or that comes nearest to doing so.
    pub fn worst(&self, starts: &[Start]) -> Option<Start> {
        let shortfall = |start: &Start| start.transient.settled.shortfall(self.qeq());
        starts.iter().copied().max_by(|a, b| shortfall(a).total_cmp(&shortfall(b)))
    }

    pub fn fault(&self, start: &Start) -> Option<Fault> {
        start.transient.settled.fault(self.qeq())
    }
}
