//! How DCTCP flows with different round-trip times share the link (section 5).
//!
//! The paper's fluid model describes the RTT-fair sender. For standard DCTCP, the same model cuts
//! the window as the algorithm (4) does, which is what the paper blames for the bias.

use quench_units::{Fraction, Packets};

use super::fluid::{FluidModel, FluidSolver, Group, IntervalStats, WindowCut};
use super::{Dctcp, Setting};
use crate::numerics::solve;
use crate::numerics::trace::Summary;
use crate::{Flows, ParameterError, Port, Step};

/// The maximum length of each third of a run, in shortest round trips.
const MAX_INTERVAL: f64 = 60_000.0;

/// Groups of DCTCP flows with different round-trip times at one port.
pub struct MixedRtts {
    /// The group with the shortest round trip, which defines the fluid model's units.
    unit: Dctcp,
    counts: Vec<f64>,
    groups: Vec<Group>,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Shares {
    /// For each group, the fraction of the link's rate that one of its flows gets.
    pub per_flow: Vec<f64>,
    pub jain: f64,
    pub queue_packets: Summary,
    pub throughput: f64,
    /// Whether the run was long enough: its last two thirds agree within 5% on every share.
    pub settled: bool,
}

impl MixedRtts {
    pub fn new(
        port: Port,
        flows: &[Flows],
        k: Packets,
        g: Fraction,
    ) -> Result<Self, ParameterError> {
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

    pub fn shares(&self, cut: WindowCut, step: Step) -> Shares {
        let Self { unit, counts, groups } = self;
        let fluid =
            FluidModel { groups: groups.clone(), g: unit.g, floor: unit.fluid_floor(), cut };

        // Start from equal windows that fill the link. The queue starts at K, or higher if the
        // windows would otherwise be under 2 packets.
        let window_at = |queue: f64| {
            1.0 / groups.iter().map(|group| group.weight / (group.lag + queue)).sum::<f64>()
        };
        let deepest = 2.0 * groups.iter().map(|group| group.weight).sum::<f64>();
        let queue = solve::root(0.0, deepest, |queue| window_at(queue) - 2.0);
        let window = window_at(queue);
        let mut solver =
            FluidSolver::new(&fluid, queue, window, (2.0 / window).sqrt().min(1.0), step);

        let longest = queue + groups.iter().map(|group| group.lag).fold(0.0, f64::max);
        let rounds = (10.0 * window).max(10.0 / unit.g).max(2000.0);
        let length = (rounds * longest).min(MAX_INTERVAL * (1.0 + queue));
        let max_steps = (MAX_INTERVAL * 16.0 / step.of(1.0)) as u64;
        let [_, earlier, later] = [(); 3].map(|()| {
            let (end, last_step) = (solver.time() + length, solver.steps() + max_steps);
            while solver.time() < end && solver.steps() < last_step {
                solver.advance();
            }
            solver.interval()
        });

        let mean = |of: &dyn Fn(&IntervalStats) -> f64| {
            (of(&earlier) * earlier.duration + of(&later) * later.duration)
                / (earlier.duration + later.duration)
        };
        let per_flow = Vec::from_iter(
            (0..counts.len()).map(|at| mean(&|interval| interval.loads[at]) / counts[at]),
        );
        let moment =
            |power| counts.iter().zip(&per_flow).map(|(n, x)| n * x.powi(power)).sum::<f64>();
        let agree = earlier.loads.iter().zip(&later.loads).all(|(a, b)| (a / b - 1.0).abs() < 0.05);
        let queue = Summary {
            min: earlier.queue.min.min(later.queue.min),
            max: earlier.queue.max.max(later.queue.max),
            mean: mean(&|interval| interval.queue.mean),
        };
        Shares {
            jain: moment(1).powi(2) / (moment(0) * moment(2)),
            queue_packets: queue.map(|queue| unit.packets(queue)),
            throughput: mean(&|interval| interval.throughput),
            settled: agree && later.duration > window * longest,
            per_flow,
        }
    }
}
