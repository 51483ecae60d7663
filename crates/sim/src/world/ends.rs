//! Ends flows, and records what became of each.

use quench_fabric::Paths;
use quench_results::{Completion, Completions, FlowDetails, FlowTrace, PathCost};

use super::World;
use super::flows::{Listed, Origin};
use crate::event::Event;
use crate::ideal;
use crate::transport::{Losses, ReceiveHalf, SendHalf, SenderReport};

/// The `workload` of the flows that the scenario lists.
const LISTED: &str = "traffic";

impl World<'_> {
    /// Ends the flows that are left. Gives the listed flows' paths, the completions of all flows and
    /// the traces.
    pub fn finish(mut self) -> (Vec<Vec<usize>>, Completions, Vec<FlowTrace>) {
        let closing = self.events.iter().filter_map(|event| match event {
            Event::Close(id, report) => Some((*id, **report)),
            _ => None,
        });
        let mut closing = Vec::from_iter(closing);
        closing.sort_unstable_by_key(|(id, _)| *id);
        closing.into_iter().for_each(|(id, report)| self.close(id, report));
        let mut running = Vec::from_iter(self.sinks.keys().copied());
        running.sort_unstable();
        running.into_iter().for_each(|id| self.stop(id));

        // A flow that was rerouted has also recorded the ports of switches that it has left.
        let paths = self.scenario.link_changes().next().map(|_| Paths::new(self.fabric));
        let last_path = |Listed { hosts, path, .. }: Listed| {
            let [from, to] = hosts.map(|host| &*self.fabric.hosts[host as usize].name);
            let last =
                paths.as_ref().and_then(|it| it.shortest_over(from, to, |at| path.contains(&at)));
            last.unwrap_or(path)
        };
        (self.listed.into_iter().map(last_path).collect(), self.completions, self.traces)
    }

    pub(super) fn remove_source(&mut self, id: u32) -> Option<Losses> {
        let source = self.sources.remove(&id)?;
        source.trace.iter().for_each(|trace| self.traces[trace.0].end(self.now));
        Some(source.half.losses())
    }

    /// Ends both halves of a flow, whatever it has sent. If all its data has been acknowledged, the
    /// event that closes it is already on its way.
    pub(super) fn stop(&mut self, id: u32) {
        let losses = self.remove_source(id);
        if losses.is_some() || self.sinks.get(&id).is_some_and(|sink| sink.finished.is_none()) {
            self.close(id, SenderReport { losses: losses.unwrap_or_default(), done: None });
        }
    }

    /// Ends a flow's receiving half, and records the flow if it has a size.
    pub(super) fn close(&mut self, id: u32, SenderReport { losses, done }: SenderReport) {
        let Some(sink) = self.sinks.remove(&id) else { return };
        let (Origin { hosts, start, workload, serial, port }, segments) =
            (sink.origin, sink.segments);
        let Some(size) = segments.size else { return };
        let [from, to] = hosts.map(|host| &*self.fabric.hosts[host as usize].name);
        let path = self.ideal.path(hosts);
        let ideal_s =
            ideal::time(PathCost { delay: sink.delay.unwrap_or(path.delay), ..path }, &segments);
        let completion_s = sink.finished.map(|end| (end - start).as_secs_f64());
        // Rounding to nanoseconds can put a flow just ahead of the ideal.
        let slowdown = completion_s.map(|time| (time / ideal_s).max(1.0));
        self.observer.completion(&Completion {
            from,
            to,
            bytes: size.0,
            start_s: start.as_secs_f64(),
            completion_s,
            slowdown,
            workload: workload.map_or(LISTED, |at| &self.scenario.workloads[at as usize].name),
            ideal_s,
            timeouts: losses.timeouts,
            retransmissions: losses.retransmissions,
            delivered_bytes: sink.half.received().0,
            flow: id,
            details: FlowDetails {
                hosts,
                serial,
                port,
                start,
                acknowledged: done,
                segment: segments.full,
                path,
            },
        });
        if start >= self.scenario.warmup {
            self.completions.add(size.0, completion_s.zip(slowdown));
        }
    }
}
