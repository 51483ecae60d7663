//! Warns of the flows that a run has left out of its figures, or that cannot finish.

use anyhow::Result;
use quench_scenario::Arrivals;
use quench_units::Time;

use super::World;
use crate::transport::SendHalf;

impl World<'_> {
    /// The warnings are complete only once the run has ended.
    pub fn warnings(&self) -> Result<Vec<String>> {
        let (mut warnings, end) = (Vec::new(), self.scenario.duration);
        for (at, workload) in self.scenario.workloads.iter().enumerate() {
            let number = at + 1;
            if let Arrivals::Trace { trace } = &workload.arrivals {
                let before = |time: Time| trace.value.flows_before(time - workload.start);
                let wanted = workload.stop.map_or(Ok(trace.value.flows), before)?;
                let late = wanted.saturating_sub(before(end)?);
                if late > 0 {
                    warnings.push(format!(
                        "workload {number}: {late} of the trace's flows would start after the end of the run, at \
                         {end}, and its last at {}; raise `duration`, or leave them out with `stop`",
                        workload.start + trace.value.last_start
                    ));
                }
            }
            if !self.is_measured[at] {
                warnings.push(format!(
                    "workload {number} began no flow in the measured time, so `completions` has none \
                     of its flows; check `warmup`, and its `start`, `stop` and `load`"
                ));
            }
        }
        for trace in self.traces.iter().filter(|trace| trace.points.is_empty()) {
            let flows = self.listed.len() as u64 + self.workload_flows;
            warnings.push(format!(
                "flow {} has no trace, as it never began; the run has {flows} flows, counted from 0",
                trace.flow
            ));
        }
        warnings.extend(self.losses());
        Ok(warnings)
    }

    /// Warns of the losses from which flows do not recover.
    fn losses(&self) -> impl Iterator<Item = String> {
        let frames = self.frames();
        let unfinished = || self.sinks.iter().filter(|(_, sink)| sink.finished.is_none());
        let sent = unfinished().filter(|(id, _)| !self.sources.contains_key(id));
        let lost = sent.filter(|(_, it)| !it.is_acknowledged && it.segments.size.is_some()).count();
        let udp = (lost != 0 && frames.dropped != 0).then(|| {
            format!(
                "UDP does not send a lost packet again, so {lost} of its flows can never finish; for \
                 RDMA, use `kind: roce` in a `lossless` queue"
            )
        });
        let roce = unfinished().filter(|(_, sink)| sink.is_in_nic);
        let again: u64 = roce
            .filter_map(|(id, _)| Some(self.sources.get(id)?.half.losses().retransmissions))
            .sum();
        let roce = (2 * again > frames.sent).then(|| {
            "most packets are RoCE's retransmissions, as each loss repeats all that follows it; put the \
             flows in a `lossless` queue"
                .into()
        });
        udp.into_iter().chain(roce)
    }
}
