//! What a listed flow does while it runs: a fixed window's steps, and UDP's bursts and pauses.

use anyhow::Result;
use quench_congestion::tcp::Sender;
use quench_scenario::Bursts;
use quench_units::Time;
use rand::RngExt;

use super::World;
use crate::agenda::Event;
use crate::arrivals::exponential;

impl World<'_> {
    /// On/off UDP begins as it would be found at a random time.
    pub(super) fn begin_pattern(&mut self, id: u32) {
        let flow = &self.scenario.flows[id as usize];
        for (step, at) in flow.steps.iter().zip(0..) {
            self.agenda.add(step.at.max(self.now), Event::Step(id, at));
        }
        if let Some(Bursts { burst, pause, .. }) = flow.bursts {
            let drawn = self.listed[id as usize].random.random_range(0..(burst + pause).0);
            self.pause(id, drawn < pause.0);
        }
    }

    pub(super) fn step(&mut self, id: u32, step: u32) -> Result<()> {
        let window = self.scenario.flows[id as usize].steps[step as usize].window;
        self.flows.entry(id).and_modify(|flow| flow.connection.change_to(Sender::Fixed { window }));
        self.resume(id)
    }

    pub(super) fn turn(&mut self, id: u32) -> Result<()> {
        if let Some(flow) = self.flows.get(&id) {
            self.pause(id, !flow.connection.is_paused);
        }
        self.resume(id)
    }

    fn pause(&mut self, id: u32, is_paused: bool) {
        let Some(bursts) = self.scenario.flows[id as usize].bursts else { return };
        self.flows.entry(id).and_modify(|flow| flow.connection.is_paused = is_paused);
        let mean = if is_paused { bursts.pause } else { bursts.burst };
        let span = mean.0 as f64 * exponential(&mut self.listed[id as usize].random);
        self.agenda.add(self.now + Time(span as u64), Event::Turn(id));
    }
}
