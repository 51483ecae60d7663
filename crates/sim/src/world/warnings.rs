//! The flows of workloads that a run has left out of its figures.

use quench_policy::scenario::Arrivals;

use super::World;
use crate::agenda::Event;

impl World<'_> {
    /// Call it at the end of the run. It reads each trace to its end.
    pub fn workload_warnings(&mut self) -> Vec<String> {
        let mut is_waiting = vec![false; self.streams.len()];
        for event in self.agenda.pending() {
            if let Event::Workload(at, _) = event {
                is_waiting[*at as usize] = true;
            }
        }
        let mut warnings = Vec::new();
        for (at, (workload, stream)) in
            self.scenario.workloads.iter().zip(&mut self.streams).enumerate()
        {
            let number = at + 1;
            if is_waiting[at] && matches!(workload.arrivals, Arrivals::Trace { .. }) {
                warnings.push(format!(
                    "workload {number}: {} of the trace's flows would start after the end of the run, at \
                     {}; raise `duration`, or leave them out with `stop`",
                    1 + stream.count(),
                    self.scenario.duration
                ));
            }
            if !self.is_measured[at] {
                warnings.push(format!(
                    "workload {number} began no flow in the measured time, so `completions` has none \
                     of its flows; check `warmup`, and its `start`, `stop` and `load`"
                ));
            }
        }
        warnings
    }
}
