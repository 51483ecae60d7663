//! The one set of DCQCN parameters that each host's RDMA NIC gets, and what a NIC cannot hold.

use std::collections::{BTreeMap, BTreeSet};

use quench_congestion::connectx;
use quench_congestion::reaction::RunsIn;
use quench_units::{QueueSet, Rate};
use quench_yaml::{Problem, names};

use super::{Class, HostPlan, Plan, ReactionPlan};
use crate::Policy;

impl Plan {
    pub fn nic_reactions(&self) -> impl DoubleEndedIterator<Item = &ReactionPlan> {
        self.reactions.iter().filter(|it| it.constants.algorithm.runs_in() == RunsIn::Nic)
    }

    /// Gives the reaction whose parameters the host's NIC gets. It is that of the last rule.
    pub fn nic_reaction(&self, host: &str) -> Option<&ReactionPlan> {
        self.nic_reactions().rfind(|it| it.is_for(host))
    }

    /// Gives the priorities for which the NICs must have DCQCN turned on.
    pub fn nic_priorities(&self) -> QueueSet {
        let profiles = BTreeSet::from_iter(self.nic_reactions().map(|it| &it.profile));
        let classes = self.switches.iter().flat_map(|switch| switch.classes());
        let reacting = classes.filter(|it| it.queue.is_some() && profiles.contains(&it.profile));
        reacting.map(Class::queue_id).collect()
    }

    /// Finds the parameters that a real NIC refuses, although the simulator takes them.
    pub fn nic_problems(&self, policy: &Policy) -> Vec<Problem> {
        let mut slowest = BTreeMap::<_, (Rate, &HostPlan, &ReactionPlan)>::new();
        for host in &self.hosts {
            let Some(reaction) = self.nic_reaction(&host.name) else { continue };
            let own = (host.rate.unwrap_or(reaction.rate), host, reaction);
            let known = slowest.entry(&reaction.profile).or_insert(own);
            if own.0 < known.0 {
                *known = own;
            }
        }
        let mut problems = Vec::new();
        for (rate, host, reaction) in slowest.into_values() {
            let profile = &policy.profiles[&reaction.profile];
            for (key, value, [low, high]) in connectx::out_of_range(&reaction.constants, rate) {
                // A default may be out of range too, on a link that is slower than any NIC's.
                problems.extend(profile.location(&format!("reaction.{key}")).map(|location| {
                    let cause = format!("the NIC of {} takes no `{key}` of {value}", host.name);
                    location.problem(cause, format!("make it {low} to {high}"))
                }));
            }
        }
        problems
    }

    pub(super) fn nic_warnings(&self) -> BTreeSet<String> {
        let mut warnings = BTreeSet::new();
        for ReactionPlan { profile, constants, .. } in self.nic_reactions() {
            warnings.extend(connectx::roundings(constants).map(|(key, given, held)| {
                format!("a NIC cannot hold the `{key}` of `{profile}`, so {given} becomes {held}")
            }));
        }
        let mut overridden = BTreeMap::<_, Vec<_>>::new();
        for HostPlan { name, .. } in &self.hosts {
            let Some(last) = self.nic_reaction(name) else { continue };
            let mut earlier = self.nic_reactions().filter(|it| it.is_for(name));
            if let Some(other) = earlier.find(|it| it.constants != last.constants) {
                overridden.entry((&last.profile, &other.profile)).or_default().push(name);
            }
        }
        warnings.extend(overridden.into_iter().map(|((last, other), hosts)| {
            format!(
                "a NIC has one set of DCQCN parameters, so that of `{last}` replaces that of \
                 `{other}` on {}; make the two `reaction`s equal",
                names::list(hosts)
            )
        }));
        warnings
    }
}
