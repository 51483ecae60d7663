//! Finds what a scenario allows, but its author probably did not mean.

use std::collections::BTreeSet;

use quench_fabric::DETECTION_TIME;
use quench_policy::Sender;

use super::{Scenario, Topology, Transport, coverage, workload};

impl Scenario {
    /// Gives the warnings that are known before the scenario runs.
    pub fn warnings(&self) -> Vec<String> {
        let fabric = self.fabric();
        let changes = self.policy_changes().map(|(at, _)| format!("the policy at {at}"));
        let titles = ["the policy".into()].into_iter().chain(changes);
        let (mut of_plans, mut of_traffic) = (BTreeSet::new(), Vec::new());
        for (policy, title) in self.policies().zip(titles) {
            let Ok(plan) = quench_targets::plan(policy, &fabric) else { continue };
            of_traffic.extend(coverage::warning(self, &fabric, &plan, &title));
            of_plans.extend(quench_targets::warnings(&plan, &fabric));
            let faults = quench_targets::findings(&plan, &fabric).faults;
            let findings = policy.unused_profiles().chain(faults.into_iter().map(|it| it.problem));
            of_plans.extend(findings.map(|finding| finding.in_one_line()));
        }
        let of_file = match &self.topology {
            Topology::File(file) => file.warnings.clone(),
            _ => Vec::new(),
        };
        let unread = workload::warnings(&self.workloads);
        let all = of_file.into_iter().chain(of_plans).chain(of_traffic);
        all.chain(self.ignored_keys()).chain(self.late_failure()).chain(unread).collect()
    }

    /// Finds a link that fails too late in the run for its traffic to be moved.
    fn late_failure(&self) -> Option<String> {
        let (at, cable, _) = self.link_changes().find(|(at, cable, works)| {
            !works && cable.link.is_some() && *at + DETECTION_TIME >= self.duration
        })?;
        Some(format!(
            "the run ends before traffic goes round {}, which fails at {at}, as the controller \
             takes about {DETECTION_TIME} to find a dead link",
            cable.port
        ))
    }

    fn ignored_keys(&self) -> impl Iterator<Item = String> {
        let [has_tcp, has_roce] =
            [Transport::is_tcp, Transport::is_roce].map(|is| self.transports().any(is));
        let has_fast = self.senders().any(|sender| matches!(sender, Sender::Fast { .. }));
        let has_late_step = self.flows.iter().any(|flow| {
            flow.steps.last().zip(flow.stop).is_some_and(|(step, stop)| step.at >= stop)
        });
        let keys = [
            (self.tcp.is_some() && !has_tcp, "`tcp` is ignored, as no flow is TCP"),
            (self.roce.is_some() && !has_roce, "`roce` is ignored, as no flow is RoCE"),
            (
                self.tcp.is_some_and(|tcp| tcp.fast_span.is_some()) && !has_fast,
                "`fast_span` is ignored, as no sender is `fast`",
            ),
            (has_late_step, "the `steps` that come after a flow's `stop` are ignored"),
        ];
        keys.into_iter().filter(|(is_ignored, _)| *is_ignored).map(|(_, warning)| warning.into())
    }
}
