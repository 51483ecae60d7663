//! Works out which of a scenario's flows wait for which.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use crate::Flow;

/// Each finished flow tells each host that waits for it, which may happen this often in a run.
pub(super) const MAX_SIGNALS: usize = 1 << 22;

/// The flows of one host that have the same `after`, and those that it names. Both are positions in the
/// scenario's flows.
#[derive(Debug, Default)]
pub struct Wait {
    pub awaited: Vec<u32>,
    /// How many of the awaited flows each flow waits for, and that flow, in ascending order.
    pub waiting: Vec<(u32, u32)>,
}

/// Gives a bound on the awaited flows of all [`waits`], without making those.
pub(super) fn signals(flows: &[Flow]) -> usize {
    let mut named = HashMap::<_, usize>::new();
    flows.iter().flat_map(|flow| &flow.name).for_each(|name| *named.entry(name).or_default() += 1);
    let waits = BTreeSet::from_iter(flows.iter().map(|flow| (&flow.after, &flow.from)));
    waits.into_iter().flat_map(|(after, _)| after).filter_map(|name| named.get(name)).sum()
}

pub fn waits(flows: &[Flow]) -> Vec<Wait> {
    let (mut named, mut waits) = (HashMap::<_, Vec<u32>>::new(), BTreeMap::<_, Wait>::new());
    for (flow, at) in flows.iter().zip(0..) {
        flow.name.iter().for_each(|name| named.entry(name).or_default().push(at));
    }
    for (flow, at) in flows.iter().zip(0..).filter(|(flow, _)| !flow.after.is_empty()) {
        let wait = waits.entry((&flow.after, &flow.from)).or_insert_with(|| {
            let awaited = flow.after.iter().filter_map(|name| named.get(name)).flatten().copied();
            Wait {
                awaited: BTreeSet::from_iter(awaited).into_iter().collect(),
                waiting: Vec::new(),
            }
        });
        wait.waiting.push((flow.after_flows.unwrap_or(wait.awaited.len() as u32), at));
    }
    waits.values_mut().for_each(|wait| wait.waiting.sort_unstable());
    waits.into_values().collect()
}

impl Wait {
    /// Gives the flows that start once this many of the awaited ones have finished.
    pub fn released_at(&self, finished: u32) -> impl Iterator<Item = u32> {
        let first = self.waiting.partition_point(|(count, _)| *count < finished);
        self.waiting[first..]
            .iter()
            .take_while(move |(count, _)| *count == finished)
            .map(|(_, flow)| *flow)
    }
}

/// Gives the waits for each flow, by their positions.
pub fn awaiting(waits: &[Wait], flows: usize) -> Vec<Vec<u32>> {
    let mut awaiting = vec![Vec::new(); flows];
    for (wait, at) in waits.iter().zip(0..) {
        wait.awaited.iter().for_each(|&flow| awaiting[flow as usize].push(at));
    }
    awaiting
}

/// Finds a flow that can never start, even if every flow with a size finishes.
pub(super) fn first_stuck(flows: &[Flow]) -> Option<usize> {
    let waits = waits(flows);
    let (awaiting, mut finished) = (awaiting(&waits, flows.len()), vec![0; waits.len()]);
    let mut has_started = Vec::from_iter(flows.iter().map(|flow| flow.after.is_empty()));
    let mut running = Vec::from_iter((0..flows.len()).filter(|&at| has_started[at]));
    while let Some(flow) = running.pop() {
        for wait in
            awaiting[flow].iter().map(|&wait| wait as usize).filter(|_| flows[flow].size.is_some())
        {
            finished[wait] += 1;
            for next in waits[wait].released_at(finished[wait]).map(|next| next as usize) {
                has_started[next] = true;
                running.push(next);
            }
        }
    }
    has_started.iter().position(|has_started| !has_started)
}
