//! DCTCP's fluid model (11-14), extended with a floor under the queue and with a separate feedback
//! delay for each group of flows (37-38).
//!
//! The unit of time is the shortest round trip with the queue at K. The queue is measured from K,
//! as the time that it takes to drain. Marking is either on or off, so the delayed marking signal
//! is a list of switching times.

use std::collections::VecDeque;

use crate::Step;
use crate::numerics::delay::{History, Integrator};
use crate::numerics::trace::Summary;

const STEPS_PER_ROUND_TRIP: f64 = 8.0;
/// This is enough for one cycle of the largest window at g = 1.
const MAX_STEPS: u64 = 200_000_000;

const QUEUE: usize = 0;
const QUEUE_INTEGRAL: usize = 1;

/// Returns the index of a group's window in the state. Its alpha and its total sent follow.
const fn window_of(group: usize) -> usize {
    2 + 3 * group
}

/// How a sender reduces its window by the fraction alpha / 2.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum WindowCut {
    /// At the first mark, and then once per round trip, as in standard DCTCP. As in the hybrid
    /// model, the queue follows the windows packet for packet, because one congestion event would
    /// otherwise last for three cuts.
    AtOnce,
    /// A little for each marked ACK, as in the paper's fluid model and the RTT-fair sender (36).
    Spread,
}

#[derive(Debug, Clone, Copy)]
pub struct Group {
    /// The number of flows, divided by the packets that the link sends in one unit of time.
    pub weight: f64,
    pub lag: f64,
}

pub struct FluidModel {
    pub groups: Vec<Group>,
    pub g: f64,
    /// The value of the queue variable when the queue is empty.
    pub floor: f64,
    pub cut: WindowCut,
}

impl FluidModel {
    /// Creates a model of identical flows, which fill the queue to K when each has this `window`.
    pub fn homogeneous(window: f64, g: f64, floor: f64) -> Self {
        Self {
            groups: vec![Group { weight: 1.0 / window, lag: 1.0 }],
            g,
            floor,
            cut: WindowCut::Spread,
        }
    }

    /// Returns the arrival rate divided by the link's rate.
    fn load(&self, state: impl Fn(usize) -> f64) -> f64 {
        let groups = self.groups.iter().enumerate();
        groups
            .map(|(at, group)| group.weight * state(window_of(at)) / (group.lag + state(QUEUE)))
            .sum()
    }
}

/// The delayed marking signal as one group of senders sees it.
#[derive(Clone, Default)]
struct DelayedMarks {
    marked: bool,
    switches: VecDeque<f64>,
    next_cut: f64,
}

/// The statistics of one interval of the solution.
#[derive(Debug, Clone)]
pub struct IntervalStats {
    pub duration: f64,
    pub queue: Summary,
    pub throughput: f64,
    /// Each group's fraction of the link's rate.
    pub loads: Vec<f64>,
}

/// Integrates a [`FluidModel`] from an initial state, one step for each call of
/// [`advance`](Self::advance).
pub struct FluidSolver<'a> {
    fluid: &'a FluidModel,
    integrator: Integrator,
    step: f64,
    steps: u64,
    feedbacks: Vec<DelayedMarks>,
    above: bool,
    empty: bool,
    /// The start of the current interval, and its minimum and maximum queue so far.
    interval: (f64, f64, f64),
}

impl<'a> FluidSolver<'a> {
    /// Starts a solution. The senders see marks from the start if `queue` is at K or above, as if
    /// it had long been there.
    pub fn new(fluid: &'a FluidModel, queue: f64, window: f64, alpha: f64, step: Step) -> Self {
        let senders = fluid.groups.iter().flat_map(|_| [window, alpha, 0.0]);
        let feedback = DelayedMarks { marked: queue >= 0.0, ..DelayedMarks::default() };
        Self {
            fluid,
            integrator: Integrator::new([queue, 0.0].into_iter().chain(senders).collect(), 0.0),
            step: step.of(1.0 / STEPS_PER_ROUND_TRIP),
            steps: 0,
            above: feedback.marked,
            feedbacks: vec![feedback; fluid.groups.len()],
            empty: false,
            interval: (0.0, queue, queue),
        }
    }

    pub fn time(&self) -> f64 {
        self.integrator.time
    }

    pub fn queue(&self) -> f64 {
        self.integrator.state[QUEUE]
    }

    /// Returns the window and the alpha of a group.
    pub fn sender(&self, group: usize) -> (f64, f64) {
        (self.integrator.state[window_of(group)], self.integrator.state[window_of(group) + 1])
    }

    pub fn steps(&self) -> u64 {
        self.steps
    }

    pub fn is_out_of_steps(&self) -> bool {
        self.steps >= MAX_STEPS
    }

    /// Integrates one step, or up to the next event. Returns true if the queue has just fallen
    /// through K with no other change of marking in flight, so that the state alone determines the
    /// future.
    pub fn advance(&mut self) -> bool {
        self.apply_feedback();
        let Self { fluid, integrator, feedbacks, empty, .. } = self;
        let cuts =
            feedbacks.iter().filter(|feedback| feedback.marked && fluid.cut == WindowCut::AtOnce);
        let switches = feedbacks.iter().filter_map(|feedback| feedback.switches.front().copied());
        let full_step = integrator.time + self.step * (1.0 + integrator.state[QUEUE]);
        let end = cuts.map(|feedback| feedback.next_cut).chain(switches).fold(full_step, f64::min);
        integrator.step_to(end, &|_, state: &[f64], _: &History, derivative: &mut [f64]| {
            let (mut load, mut growth) = (0.0, 0.0);
            for (at, (group, feedback)) in fluid.groups.iter().zip(&*feedbacks).enumerate() {
                let (at, marks) = (window_of(at), f64::from(feedback.marked));
                let (window, alpha) = (state[at], state[at + 1]);
                let rounds = 1.0 / (group.lag + state[QUEUE]);
                let cut =
                    if fluid.cut == WindowCut::Spread { window * alpha * marks / 2.0 } else { 0.0 };
                derivative[at] = (1.0 - cut) * rounds;
                derivative[at + 1] = fluid.g * (marks - alpha) * rounds;
                derivative[at + 2] = group.weight * window * rounds;
                load += derivative[at + 2];
                growth += if fluid.cut == WindowCut::AtOnce { group.weight * rounds } else { 0.0 };
            }
            derivative[QUEUE] = if *empty { 0.0 } else { load - 1.0 + growth };
            derivative[QUEUE_INTEGRAL] = state[QUEUE];
        });
        self.steps += 1;
        let fell = self.handle_events();
        for queue in self.integrator.extremum(QUEUE).into_iter().chain([self.queue()]) {
            self.interval =
                (self.interval.0, self.interval.1.min(queue), self.interval.2.max(queue));
        }
        fell && self.feedbacks[0].switches.len() == 1
    }

    /// Returns the statistics since the previous call, or since the start.
    pub fn interval(&mut self) -> IntervalStats {
        let now = (self.time(), self.queue(), self.queue());
        let (start, min, max) = std::mem::replace(&mut self.interval, now);
        let duration = (now.0 - start).max(f64::MIN_POSITIVE);
        let mut mean = |at: usize| std::mem::take(&mut self.integrator.state[at]) / duration;
        let queue = Summary { min: min.max(self.fluid.floor), max, mean: mean(QUEUE_INTEGRAL) };
        let loads: Vec<_> = (0..self.feedbacks.len()).map(|at| mean(window_of(at) + 2)).collect();
        let used = if min > self.fluid.floor { 1.0 } else { loads.iter().sum::<f64>().min(1.0) };
        IntervalStats { duration, queue, throughput: used, loads }
    }

    /// Applies to each group the changes of marking that have reached it.
    fn apply_feedback(&mut self) {
        let Integrator { time, state, .. } = &mut self.integrator;
        for (at, (feedback, group)) in self.feedbacks.iter_mut().zip(&self.fluid.groups).enumerate()
        {
            while feedback.switches.front().is_some_and(|switch| *switch <= *time) {
                feedback.switches.pop_front();
                feedback.marked = !feedback.marked;
            }
            if self.fluid.cut == WindowCut::AtOnce && feedback.marked && feedback.next_cut <= *time
            {
                let cut = state[window_of(at)] * state[window_of(at) + 1] / 2.0;
                feedback.next_cut = *time + group.lag + state[QUEUE];
                state[window_of(at)] -= cut;
                state[QUEUE] = (state[QUEUE] - group.weight * cut).max(self.fluid.floor);
                self.interval.1 = self.interval.1.min(state[QUEUE]);
            }
        }
        if self.above && self.queue() < 0.0 {
            self.switch();
        }
    }

    /// Records that the queue has crossed K, which each group sees after its own delay.
    fn switch(&mut self) {
        self.above = !self.above;
        for (feedback, group) in self.feedbacks.iter_mut().zip(&self.fluid.groups) {
            feedback.switches.push_back(self.integrator.time + group.lag);
        }
    }

    /// Rewinds to the moment in the last step, if any, at which the queue crossed K, ran empty or
    /// began to fill. Returns whether it fell through K.
    fn handle_events(&mut self) -> bool {
        let (fluid, queue) = (self.fluid, self.queue());
        let integrator = &mut self.integrator;
        if (queue > 0.0) != self.above {
            integrator.rewind_to_event(|state| state.get(QUEUE));
            integrator.state[QUEUE] = 0.0;
            self.switch();
            return !self.above;
        }
        if queue < fluid.floor {
            integrator.rewind_to_event(|state| state.get(QUEUE) - fluid.floor);
            integrator.state[QUEUE] = fluid.floor;
            self.empty = true;
        } else if self.empty && fluid.load(|at| integrator.state[at]) > 1.0 {
            integrator.rewind_to_event(|state| fluid.load(|at| state.get(at)) - 1.0);
            self.empty = false;
        }
        false
    }
}
