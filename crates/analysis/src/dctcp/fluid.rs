//! The fluid model (11-14), with a floor under the queue and a lag for each group of flows (37-38).
//!
//! Time is in the shortest round trip with the queue at K. The queue is counted from K, in the time
//! that it takes to drain. Marking is on or off, so the delayed signal is a list of switching times.

use std::collections::VecDeque;

use crate::Step;
use crate::numerics::delay::{Integrator, Past};
use crate::numerics::trace::Extent;

const STEPS_PER_ROUND_TRIP: f64 = 8.0;
/// Enough for one cycle of the largest window at g = 1.
const MAX_STEPS: u64 = 200_000_000;

const QUEUE: usize = 0;
const QUEUE_INTEGRAL: usize = 1;

/// Where a group's window is in the state. Its alpha follows, and then what it has sent.
const fn window_of(group: usize) -> usize {
    2 + 3 * group
}

/// How a sender takes alpha / 2 off its window.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Cut {
    /// At the first mark, and then once a round trip: standard DCTCP. As in the hybrid model, the
    /// queue follows the windows packet for packet, or one congestion event would last for three cuts.
    AtOnce,
    /// A little for each marked ACK: the paper's fluid model, and the RTT-fair sender (36).
    Spread,
}

#[derive(Debug, Clone, Copy)]
pub struct Group {
    /// Its flows, over the packets that the link sends in a unit of time.
    pub weight: f64,
    pub lag: f64,
}

pub struct Fluid {
    pub groups: Vec<Group>,
    pub g: f64,
    /// The empty queue.
    pub floor: f64,
    pub cut: Cut,
}

impl Fluid {
    /// Flows of one round trip, whose windows fill it to K when they are `window`.
    pub fn alike(window: f64, g: f64, floor: f64) -> Self {
        Self { groups: vec![Group { weight: 1.0 / window, lag: 1.0 }], g, floor, cut: Cut::Spread }
    }

    /// The arrival rate over the link's.
    fn load(&self, state: impl Fn(usize) -> f64) -> f64 {
        let groups = self.groups.iter().enumerate();
        groups
            .map(|(at, group)| group.weight * state(window_of(at)) / (group.lag + state(QUEUE)))
            .sum()
    }
}

/// What a group has heard of the marking.
#[derive(Clone, Default)]
struct Hearing {
    marked: bool,
    switches: VecDeque<f64>,
    next_cut: f64,
}

/// The figures of a stretch of time.
#[derive(Debug, Clone)]
pub struct Lap {
    pub duration: f64,
    pub queue: Extent,
    pub throughput: f64,
    /// Each group's part of the link's rate.
    pub loads: Vec<f64>,
}

pub struct Motion<'a> {
    fluid: &'a Fluid,
    integrator: Integrator,
    step: f64,
    steps: u64,
    hearings: Vec<Hearing>,
    above: bool,
    empty: bool,
    /// When the lap began, and its least and greatest queue.
    lap: (f64, f64, f64),
}

impl<'a> Motion<'a> {
    /// Senders that hear marks at first if the `queue` is at K or above, as it has long been.
    pub fn new(fluid: &'a Fluid, queue: f64, window: f64, alpha: f64, step: Step) -> Self {
        let senders = fluid.groups.iter().flat_map(|_| [window, alpha, 0.0]);
        let hearing = Hearing { marked: queue >= 0.0, ..Hearing::default() };
        Self {
            fluid,
            integrator: Integrator::new([queue, 0.0].into_iter().chain(senders).collect(), 0.0),
            step: step.of(1.0 / STEPS_PER_ROUND_TRIP),
            steps: 0,
            above: hearing.marked,
            hearings: vec![hearing; fluid.groups.len()],
            empty: false,
            lap: (0.0, queue, queue),
        }
    }

    pub fn time(&self) -> f64 {
        self.integrator.time
    }

    pub fn queue(&self) -> f64 {
        self.integrator.state[QUEUE]
    }

    /// The window and alpha of a group.
    pub fn sender(&self, group: usize) -> (f64, f64) {
        (self.integrator.state[window_of(group)], self.integrator.state[window_of(group) + 1])
    }

    pub fn steps(&self) -> u64 {
        self.steps
    }

    pub fn is_spent(&self) -> bool {
        self.steps >= MAX_STEPS
    }

    /// Takes a step, or less if something switches. Returns whether the queue has just fallen
    /// through K with no other switch on its way, so that the state alone decides what follows.
    pub fn advance(&mut self) -> bool {
        self.hear();
        let Self { fluid, integrator, hearings, empty, .. } = self;
        let cuts = hearings.iter().filter(|hearing| hearing.marked && fluid.cut == Cut::AtOnce);
        let switches = hearings.iter().filter_map(|hearing| hearing.switches.front().copied());
        let full_step = integrator.time + self.step * (1.0 + integrator.state[QUEUE]);
        let end = cuts.map(|hearing| hearing.next_cut).chain(switches).fold(full_step, f64::min);
        integrator.step_to(end, &|_, state: &[f64], _: &Past, slope: &mut [f64]| {
            let (mut load, mut growth) = (0.0, 0.0);
            for (at, (group, hearing)) in fluid.groups.iter().zip(&*hearings).enumerate() {
                let (at, marks) = (window_of(at), f64::from(hearing.marked));
                let (window, alpha) = (state[at], state[at + 1]);
                let rounds = 1.0 / (group.lag + state[QUEUE]);
                let cut = if fluid.cut == Cut::Spread { window * alpha * marks / 2.0 } else { 0.0 };
                slope[at] = (1.0 - cut) * rounds;
                slope[at + 1] = fluid.g * (marks - alpha) * rounds;
                slope[at + 2] = group.weight * window * rounds;
                load += slope[at + 2];
                growth += if fluid.cut == Cut::AtOnce { group.weight * rounds } else { 0.0 };
            }
            slope[QUEUE] = if *empty { 0.0 } else { load - 1.0 + growth };
            slope[QUEUE_INTEGRAL] = state[QUEUE];
        });
        self.steps += 1;
        let fell = self.meet_edges();
        for queue in self.integrator.turn(QUEUE).into_iter().chain([self.queue()]) {
            self.lap = (self.lap.0, self.lap.1.min(queue), self.lap.2.max(queue));
        }
        fell && self.hearings[0].switches.len() == 1
    }

    /// The figures since the last call, or since the start.
    pub fn lap(&mut self) -> Lap {
        let now = (self.time(), self.queue(), self.queue());
        let (start, min, max) = std::mem::replace(&mut self.lap, now);
        let duration = (now.0 - start).max(f64::MIN_POSITIVE);
        let mut mean = |at: usize| std::mem::take(&mut self.integrator.state[at]) / duration;
        let queue = Extent { min: min.max(self.fluid.floor), max, mean: mean(QUEUE_INTEGRAL) };
        let loads: Vec<_> = (0..self.hearings.len()).map(|at| mean(window_of(at) + 2)).collect();
        let used = if min > self.fluid.floor { 1.0 } else { loads.iter().sum::<f64>().min(1.0) };
        Lap { duration, queue, throughput: used, loads }
    }

    /// Lets each group act on the marks that have reached it.
    fn hear(&mut self) {
        let Integrator { time, state, .. } = &mut self.integrator;
        for (at, (hearing, group)) in self.hearings.iter_mut().zip(&self.fluid.groups).enumerate() {
            while hearing.switches.front().is_some_and(|switch| *switch <= *time) {
                hearing.switches.pop_front();
                hearing.marked = !hearing.marked;
            }
            if self.fluid.cut == Cut::AtOnce && hearing.marked && hearing.next_cut <= *time {
                let cut = state[window_of(at)] * state[window_of(at) + 1] / 2.0;
                hearing.next_cut = *time + group.lag + state[QUEUE];
                state[window_of(at)] -= cut;
                state[QUEUE] = (state[QUEUE] - group.weight * cut).max(self.fluid.floor);
                self.lap.1 = self.lap.1.min(state[QUEUE]);
            }
        }
        if self.above && self.queue() < 0.0 {
            self.switch();
        }
    }

    /// The queue has passed K.
    fn switch(&mut self) {
        self.above = !self.above;
        for (hearing, group) in self.hearings.iter_mut().zip(&self.fluid.groups) {
            hearing.switches.push_back(self.integrator.time + group.lag);
        }
    }

    /// Goes back to where the queue passed K, emptied or began to fill, if it did in the last step.
    /// Returns whether it fell through K.
    fn meet_edges(&mut self) -> bool {
        let (fluid, queue) = (self.fluid, self.queue());
        let integrator = &mut self.integrator;
        if (queue > 0.0) != self.above {
            integrator.back_to(|moment| moment.get(QUEUE));
            integrator.state[QUEUE] = 0.0;
            self.switch();
            return !self.above;
        }
        if queue < fluid.floor {
            integrator.back_to(|moment| moment.get(QUEUE) - fluid.floor);
            integrator.state[QUEUE] = fluid.floor;
            self.empty = true;
        } else if self.empty && fluid.load(|at| integrator.state[at]) > 1.0 {
            integrator.back_to(|moment| fluid.load(|at| moment.get(at)) - 1.0);
            self.empty = false;
        }
        false
    }
}
