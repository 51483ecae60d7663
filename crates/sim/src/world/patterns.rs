//! Changes a listed flow while it runs: a fixed window's steps, and an on/off flow's bursts.

use anyhow::Result;
use quench_congestion::sender::Sender;
use quench_scenario::Bursts;
use quench_units::Time;
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use super::World;
use crate::arrivals::exponential;
use crate::event::Event;
use crate::transport::SendHalf;

impl World<'_> {
    /// Schedules a new flow's steps, and lets it send. An on/off flow begins in the state in which it
    /// would be found at a random time.
    pub(super) fn begin_pattern(&mut self, id: u32) -> Result<()> {
        let flow = &self.setup.scenario.flows[id as usize];
        for (step, at) in flow.steps.iter().zip(0..) {
            self.schedule_at_source(id, step.at.max(self.now), Event::Step(id, at));
        }
        let Some(Bursts { burst, pause }) = flow.bursts else { return self.run_source(id, |_| ()) };
        let mut random =
            Box::new(Xoshiro256PlusPlus::seed_from_u64(!self.setup.base_seed ^ u64::from(id)));
        let drawn = random.random_range(0..(burst + pause).0);
        self.sources.entry(id).and_modify(|source| source.random = Some(random));
        self.set_paused(id, drawn < pause.0)
    }

    pub(super) fn step(&mut self, id: u32, step: u32) -> Result<()> {
        let window = self.setup.scenario.flows[id as usize].steps[step as usize].window;
        self.run_source(id, |source| source.half.set_algorithm(Some(Sender::Fixed { window })))
    }

    pub(super) fn toggle_burst(&mut self, id: u32) -> Result<()> {
        let Some(source) = self.sources.get(&id) else { return Ok(()) };
        self.set_paused(id, !source.is_paused)
    }

    /// Begins a pause or a burst, and schedules its end.
    fn set_paused(&mut self, id: u32, is_paused: bool) -> Result<()> {
        let Some(bursts) = self.setup.scenario.flows[id as usize].bursts else { return Ok(()) };
        let mean = if is_paused { bursts.pause } else { bursts.burst };
        let Some(random) = self.sources.get_mut(&id).and_then(|it| it.random.as_mut()) else {
            return Ok(());
        };
        let span = mean.0 as f64 * exponential(random);
        self.schedule_at_source(id, self.now + Time(span as u64), Event::ToggleBurst(id));
        self.run_source(id, |source| source.is_paused = is_paused)
    }

    fn schedule_at_source(&mut self, id: u32, time: Time, event: Event) {
        let host = self.setup.listed[id as usize][0];
        self.hosts[host].sequence.schedule(time, event, &mut self.events);
    }
}
