//! Runs the steps of collectives.
//!
//! Each rank keeps one flow to each of its peers for the whole job, as NCCL does. A step is one message
//! on each of those flows, and a rank begins the next when it has its peers' messages of this one.

use std::collections::VecDeque;

use anyhow::Result;
use quench_units::Time;

use super::World;
use crate::event::Event;
use crate::ledger::Record;
use crate::transport::SendHalf;

#[derive(Default)]
pub struct Rank {
    /// How many steps the rank has begun, and how many it has ended.
    begun: u64,
    ended: u64,
    /// How many messages have arrived for each step that has not ended.
    arrived: VecDeque<usize>,
}

/// The time that packets have waited, added up, and the longest.
#[derive(Default, Clone, Copy)]
pub struct Waited {
    pub total: Time,
    pub longest: Time,
}

impl Waited {
    pub fn add(&mut self, wait: Time) {
        (self.total, self.longest) = (self.total + wait, self.longest.max(wait));
    }
}

impl World<'_> {
    /// `key` is the job and the rank.
    pub(super) fn begin_step(&mut self, key @ [job, rank]: [u32; 2]) -> Result<()> {
        let state = self.ranks.entry(key).or_default();
        state.begun += 1;
        let begun = state.begun;
        for flow in self.setup.jobs[job as usize].flows_from(rank) {
            self.run_source(flow, |source| {
                source.half.release(begun * source.segments_per_message)
            })?;
        }
        self.end_step(key);
        Ok(())
    }

    pub(super) fn on_message(&mut self, key: [u32; 2], step: u64) {
        let Rank { ended, arrived, .. } = self.ranks.entry(key).or_default();
        let at = (step - *ended) as usize;
        arrived.resize(arrived.len().max(at + 1), 0);
        arrived[at] += 1;
        self.end_step(key);
    }

    /// Ends a rank's step if it has all its messages, and sees to the next.
    fn end_step(&mut self, key @ [job, rank]: [u32; 2]) {
        let (state, own) = (self.ranks.entry(key).or_default(), &self.setup.jobs[job as usize]);
        let (collective, host) = (own.collective, own.ranks[rank as usize]);
        if state.ended == state.begun || state.arrived.front() != Some(&collective.peers()) {
            return;
        }
        state.arrived.pop_front();
        state.ended += 1;
        let (repeats, is_last) = (
            (state.ended / collective.steps()) as u32,
            state.ended.is_multiple_of(collective.steps()),
        );
        if is_last {
            self.log.push((self.now, host, Record::Repeat { job, repeat: repeats - 1 }));
        }
        if repeats < collective.repeats {
            let due = self.now + if is_last { collective.compute } else { Time(0) };
            self.hosts[host].sequence.schedule(due, Event::BeginStep(job, rank), &mut self.events);
        }
    }
}
