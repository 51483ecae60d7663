//! A policy resolved against a fabric: the settings of every port and every host.

mod hosts;
mod mechanisms;
mod ports;
mod selection;
mod site;

pub use hosts::{HostPlan, Points, ReactionPlan};
pub use mechanisms::{Average, Drain, Mechanisms, Offering};
pub use ports::{Class, CongestionPoint, Marking, PortPlan, Thresholds};
use quench_congestion::qcn::Algorithm;
use quench_congestion::units::{Bytes, Time};
use selection::Effort;
use serde::Serialize;

use crate::document::{self, Item};
use crate::fabric::ASSUMED_RTT;
use crate::policy::Sender;
use crate::problem::Findings;
use crate::{Fabric, Policy, Problem, Problems, Source, names};

#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Plan {
    /// The delay around the control loop, from which defaults were derived.
    pub rtt: Time,
    pub packet_size: Bytes,
    /// In the fabric's order, as are their ports and the hosts.
    pub switches: Vec<SwitchPlan>,
    pub hosts: Vec<HostPlan>,
    /// For a notification, a host uses the last of these that matches.
    pub reactions: Vec<ReactionPlan>,
    /// What is allowed, but probably not meant.
    pub warnings: Vec<String>,
}

#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct SwitchPlan {
    pub name: String,
    pub ports: Vec<PortPlan>,
}

impl Plan {
    /// Parses a policy and resolves it, for real hosts. Its own problems and those with `fabric`
    /// come together.
    pub fn read(policy: &Source, fabric: &Fabric) -> Result<(Policy, Self), Problems> {
        document::read(policy, |root| {
            let policy = Policy::read(root, true, Some(fabric))?;
            for (sender, place) in policy.senders().filter(|(one, _)| !one.runs_on_linux()) {
                let cause = format!("Linux has no sender `{}`", sender.algorithm());
                root.record(place.problem(cause, "choose another, or use `quench sim`"));
            }
            Self::or_report(root, &policy, fabric).map(|plan| (policy, plan))
        })
    }

    /// Like [`new`](Self::new), for a policy that was just read from `item` and may lack parts.
    pub(crate) fn or_report(item: Item<'_>, policy: &Policy, fabric: &Fabric) -> Option<Self> {
        Self::new(policy, fabric).map_err(|problems| item.record_all(problems)).ok()
    }

    pub fn new(policy: &Policy, fabric: &Fabric) -> Result<Self, Problems> {
        let mut problems = Findings::default();
        let plan =
            Self::resolve(policy, fabric, &mut problems).map_err(|limit| problems.push(limit));
        problems.finish()?;
        let plan = plan.expect("a limit that was passed is a problem");
        Ok(Self { warnings: plan.doubts(fabric), ..plan })
    }

    /// Fails only by passing the limit on effort. Other problems are added to `problems`.
    fn resolve(policy: &Policy, fabric: &Fabric, problems: &mut Findings) -> Result<Self, Problem> {
        let effort = &mut Effort::default();
        let bindings = selection::bind(policy, fabric, effort, problems)?;
        let hosts = hosts::resolve(&bindings, fabric, problems);
        let switches = ports::resolve(&bindings, fabric, effort, problems)?;
        Ok(Self {
            rtt: fabric.loop_delay(),
            packet_size: fabric.packet_size,
            reactions: hosts::reactions(&bindings, fabric, &switches, effort)?,
            hosts,
            switches,
            warnings: Vec::new(),
        })
    }

    fn doubts(&self, fabric: &Fabric) -> Vec<String> {
        let classes = || self.switches.iter().flat_map(|s| &s.ports).flat_map(|port| &port.classes);
        let marks = classes().any(|class| class.marks());
        let notifies = classes().any(|class| class.qcn.is_some());
        let offers = classes().any(|class| class.mechanisms().rcp.is_some());
        let assumes_rtt =
            classes().any(|class| class.mechanisms().rcp.is_some_and(|law| law.rtt == ASSUMED_RTT));
        let senders = || self.hosts.iter().filter_map(|host| host.sender);
        let heeding = senders().filter(|sender| sender.needs_ecn()).count();
        let heeder = match senders().find(|sender| sender.needs_ecn()) {
            Some(sender) if sender.gain().is_none() => sender.algorithm(),
            _ => "DCTCP",
        };
        let (dcqcn, qcn): (Vec<_>, Vec<_>) =
            self.reactions.iter().partition(|r| r.constants.algorithm == Algorithm::Dcqcn);
        // A depth leaves out the packet itself, so it is at most one below the buffer.
        let out_of_reach = self.switches.iter().flat_map(|s| &s.ports).any(|port| {
            let real = |c: &Class| c.ecn.filter(|_| c.mechanisms().virtual_queue.is_none());
            let thresholds = |c: &Class| [real(c).map(|ecn| ecn.min), c.qcn.map(|qcn| qcn.qeq)];
            port.classes.iter().flat_map(thresholds).flatten().any(|t| t.0 + 1 >= port.buffer.0)
        });
        let tofinos = || {
            let all = fabric.switches.iter().zip(&self.switches);
            all.filter(|(switch, _)| switch.target.chip().is_some())
        };
        let is_unheard = tofinos().any(|(_, plan)| {
            plan.ports.iter().any(|port| port.id == 0)
                && plan.ports.iter().flat_map(|port| &port.classes).any(|class| class.qcn.is_some())
        });
        let has_responsive_traffic = |plan: &SwitchPlan| {
            plan.ports.iter().flat_map(|port| &port.classes).any(|class| class.is_active())
        };
        let unprotected = tofinos().filter(|(_, plan)| has_responsive_traffic(plan));
        let unprotected = Vec::from_iter(unprotected.map(|(switch, _)| &switch.name));
        let doubts = [
            (
                !unprotected.is_empty(),
                format!(
                    "the Tofino program on {} has no protection for mixed traffic: flows that ignore \
                     marks or notifications can starve those that obey, and so can one class \
                     another; keep each port's traffic to one kind there",
                    names::list(unprotected)
                ),
            ),
            (
                is_unheard,
                "Stratum cannot mirror to a Tofino's port 0, so under it the senders behind that \
                 port get no notifications"
                    .into(),
            ),
            (
                tofinos().any(|(switch, _)| switch.device_id == 0),
                "a Tofino has `device_id: 0`, which Stratum refuses".into(),
            ),
            (
                out_of_reach,
                "a threshold is one packet below its buffer, which no queue can exceed".into(),
            ),
            (
                (notifies || assumes_rtt || !dcqcn.is_empty()) && fabric.rtt.is_none(),
                format!("no `rtt` is given, so defaults assume {ASSUMED_RTT}"),
            ),
            (
                heeding > 0 && !marks,
                format!("hosts run {heeder} but no port marks: add `ecn` to a profile"),
            ),
            (
                heeding > 0 && heeding < self.hosts.len(),
                format!(
                    "only some hosts run {heeder}, which works only between two hosts that both do"
                ),
            ),
            (
                !offers && senders().any(|sender| sender == Sender::Rcp),
                "hosts run RCP but no port offers a rate: add `rcp` to a profile".into(),
            ),
            (
                !dcqcn.is_empty() && !marks,
                "hosts run DCQCN but no port marks: add `ecn` to its profile".into(),
            ),
            (
                !dcqcn.is_empty()
                    && self.hosts.iter().any(|host| !dcqcn.iter().any(|r| r.is_for(&host.name))),
                "only some hosts run DCQCN, which works only between two hosts that both do".into(),
            ),
            (!qcn.is_empty() && !notifies, "a profile has `reaction` but no port has `qcn`".into()),
        ];
        doubts.into_iter().filter_map(|(holds, doubt)| holds.then_some(doubt)).collect()
    }
}
