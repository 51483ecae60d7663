//! How flows with different round trips share the link (section 5).
//!
//! The paper's fluid model describes the RTT-fair sender. Standard DCTCP is the same model with the
//! cut made as the algorithm (4) makes it, which is what the paper blames for its bias.

use quench_units::{Fraction, Packets};

use super::fluid::{Cut, Fluid, Group, Lap, Motion};
use super::{Dctcp, Setting};
use crate::numerics::solve;
use crate::numerics::trace::Extent;
use crate::{Flows, Port, Refusal, Step};

/// The longest that each third of a run may be, in the shortest round trip.
const MAX_LAP: f64 = 60_000.0;

/// Flows of several round trips through one port.
pub struct Mix {
    /// The flows of the shortest round trip, which set the fluid model's units.
    unit: Dctcp,
    counts: Vec<f64>,
    groups: Vec<Group>,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Shares {
    /// For each round trip, the part of the link's rate that one of its flows gets.
    pub per_flow: Vec<f64>,
    pub jain: f64,
    pub queue_packets: Extent,
    pub throughput: f64,
    /// Whether the run was long enough: its last two thirds agree within 5% on every share.
    pub settled: bool,
}

impl Mix {
    pub fn new(port: Port, flows: &[Flows], k: Packets, g: Fraction) -> Result<Self, Refusal> {
        let all = Flows::all_checked(flows.iter().copied())?;
        let shortest = flows.iter().min_by_key(|flows| flows.rtt).expect("it has been checked");
        let unit = Dctcp::new(Setting { port, flows: *shortest, k, g })?;
        let group = |&(count, rtt): &(f64, f64)| Group {
            weight: count / unit.in_flight(),
            lag: (unit.capacity * rtt + unit.k) / unit.in_flight(),
        };
        let counts = all.iter().map(|(count, _)| *count).collect();
        Ok(Self { unit, counts, groups: all.iter().map(group).collect() })
    }

    pub fn shares(&self, cut: Cut, step: Step) -> Shares {
        let Self { unit, counts, groups } = self;
        let fluid = Fluid { groups: groups.clone(), g: unit.g, floor: unit.fluid_floor(), cut };

        // Equal windows that fill the link, with the queue at K unless that leaves them under 2.
        let window_at = |queue: f64| {
            1.0 / groups.iter().map(|group| group.weight / (group.lag + queue)).sum::<f64>()
        };
        let deepest = 2.0 * groups.iter().map(|group| group.weight).sum::<f64>();
        let queue = solve::root(0.0, deepest, |queue| window_at(queue) - 2.0);
        let window = window_at(queue);
        let mut motion = Motion::new(&fluid, queue, window, (2.0 / window).sqrt().min(1.0), step);

        let longest = queue + groups.iter().map(|group| group.lag).fold(0.0, f64::max);
        let rounds = (10.0 * window).max(10.0 / unit.g).max(2000.0);
        let length = (rounds * longest).min(MAX_LAP * (1.0 + queue));
        let most_steps = (MAX_LAP * 16.0 / step.of(1.0)) as u64;
        let [_, earlier, later] = [(); 3].map(|()| {
            let (end, last_step) = (motion.time() + length, motion.steps() + most_steps);
            while motion.time() < end && motion.steps() < last_step {
                motion.advance();
            }
            motion.lap()
        });

        let mean = |of: &dyn Fn(&Lap) -> f64| {
            (of(&earlier) * earlier.duration + of(&later) * later.duration)
                / (earlier.duration + later.duration)
        };
        let per_flow =
            Vec::from_iter((0..counts.len()).map(|at| mean(&|lap| lap.loads[at]) / counts[at]));
        let moment =
            |power| counts.iter().zip(&per_flow).map(|(n, x)| n * x.powi(power)).sum::<f64>();
        let agree = earlier.loads.iter().zip(&later.loads).all(|(a, b)| (a / b - 1.0).abs() < 0.05);
        let queue = Extent {
            min: earlier.queue.min.min(later.queue.min),
            max: earlier.queue.max.max(later.queue.max),
            mean: mean(&|lap| lap.queue.mean),
        };
        Shares {
            jain: moment(1).powi(2) / (moment(0) * moment(2)),
            queue_packets: queue.map(|queue| unit.packets(queue)),
            throughput: mean(&|lap| lap.throughput),
            settled: agree && later.duration > window * longest,
            per_flow,
        }
    }
}
