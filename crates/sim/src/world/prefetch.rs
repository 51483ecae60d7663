//! Prefetches the state of the regions that run next, while the present one runs.
//!
//! In a large fabric, a node's state has left the cache by its next window. A region is prefetched in
//! four steps, each of which follows the pointers that the step before has loaded.

use quench_dataplane::{Indirection, prefetch};

use super::World;
use crate::event::Event;
use crate::links::Endpoint;
use crate::transport::SendHalf;
use crate::wire::{Frame, Tag};

/// A window with fewer regions than this leaves them all in the cache.
pub const MIN_REGIONS: usize = 96;
/// All ports of a switch are prefetched if it has at most this many for each of its events.
const PORTS_PER_EVENT: usize = 4;

impl World<'_> {
    /// `next` has the regions that follow the present one.
    #[inline(never)]
    pub(super) fn prefetch(&self, next: &[u32]) {
        let node = |region: u32| self.setup.partition.lone_nodes[region as usize];
        for (&region, indirection) in
            next.iter().zip([Indirection::Three, Indirection::Two, Indirection::One])
        {
            if indirection == Indirection::One {
                self.arriving_frames(region).for_each(|frame| prefetch(&**frame));
            }
            match node(region) {
                Some(Endpoint::Host(at)) => self.prefetch_host(at, region, indirection),
                Some(Endpoint::Switch(at, _)) => {
                    let node = &self.switches[at];
                    if node.port_count() <= PORTS_PER_EVENT * self.events.arriving(region).len() {
                        node.prefetch(indirection);
                    }
                }
                None => {}
            }
        }
        if let Some(&region) = next.get(3) {
            self.events.prefetch(region);
            match node(region) {
                Some(Endpoint::Host(at)) => prefetch(&self.hosts[at]),
                Some(Endpoint::Switch(at, _)) => prefetch(&self.switches[at]),
                None => {}
            }
        }
    }

    fn arriving_frames(&self, region: u32) -> impl Iterator<Item = &Frame> {
        self.events.arriving(region).iter().filter_map(|entry| match &entry.event {
            Event::Arrive(_, frame) => Some(frame),
            _ => None,
        })
    }

    fn prefetch_host(&self, at: u32, region: u32, indirection: Indirection) {
        let queue = self.hosts[at].queue();
        if indirection == Indirection::One {
            return queue.prefetch();
        }
        let (mut source, mut sink) = (None, None);
        for frame in self.arriving_frames(region) {
            match Tag::of(frame) {
                Some(Tag::Ack(flow)) => source = Some(flow),
                Some(Tag::Data(flow)) => sink = Some(flow),
                None => {}
            }
        }
        let source = self.sources.get(&source.unwrap_or(self.hosts[at].latest_flow));
        if indirection == Indirection::Two {
            queue.first().for_each(|frame| prefetch(&**frame));
            source.inspect(|source| prefetch(&***source));
            sink.and_then(|flow| self.sinks.get(&flow)).inspect(|sink| prefetch(&***sink));
        } else if let Some(source) = source {
            source.half.prefetch();
        }
    }
}
