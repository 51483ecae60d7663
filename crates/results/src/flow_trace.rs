//! The state of one flow's congestion control over time.

use quench_units::{Bytes, Rate, Time};

/// A trace that reaches this many points loses every other one, and is sampled half as often.
const MAX_POINTS: usize = 100_000;

/// Each value is `None` if the flow's congestion control has no such thing.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct ControlState {
    pub window: Option<Bytes>,
    pub rate: Option<Rate>,
    pub alpha: Option<f64>,
}

#[derive(Debug, Clone)]
pub struct FlowTrace {
    pub flow: u32,
    pub points: Vec<(Time, ControlState)>,
    /// One change in this many is recorded.
    stride: u64,
    changes: u64,
    latest: Option<ControlState>,
}

impl FlowTrace {
    pub fn new(flow: u32) -> Self {
        Self { flow, points: Vec::new(), stride: 1, changes: 0, latest: None }
    }

    /// Records `state` if it has changed.
    pub fn add(&mut self, now: Time, state: ControlState) {
        if self.latest.replace(state) == Some(state) {
            return;
        }
        if self.changes.is_multiple_of(self.stride) {
            self.points.push((now, state));
        }
        self.changes += 1;
        if self.points.len() == MAX_POINTS {
            self.points = self.points.iter().copied().step_by(2).collect();
            self.stride *= 2;
        }
    }

    /// Adds a last point, so that the trace reaches the end of its flow.
    pub fn end(&mut self, now: Time) {
        self.points.extend(self.latest.take().map(|state| (now, state)));
    }
}
