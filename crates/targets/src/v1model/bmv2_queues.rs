//! Says how near bmv2 comes to a port's scheduler. It has a rate for each queue and none for the
//! port, so the controller gives each queue its weighted share as a fixed rate.

use std::collections::BTreeMap;

use quench_fabric::Switch;
use quench_policy::plan::{PortPlan, SwitchPlan};
use quench_units::{Rate, Scheduling};
use quench_yaml::names;

/// Says what differs from the policy's scheduling, once for each distinct set of rates.
pub(super) fn warnings(switches: &[(&Switch, &SwitchPlan)]) -> Vec<String> {
    let mut ports_by_rates = BTreeMap::<String, Vec<String>>::new();
    for (_, plan) in switches {
        for port in plan.ports.iter().filter(|port| port.has_several_queues()) {
            let name = format!("{}:{}", plan.name, port.id);
            ports_by_rates.entry(describe_rates(port)).or_default().push(name);
        }
    }
    let explanation = (!ports_by_rates.is_empty()).then(|| {
        "bmv2 has a fixed rate for each queue and none for the port: weights count frames and not \
         bytes, a queue cannot use what another leaves idle, and a strict queue takes nothing from \
         the others; the notifications that bmv2 makes wait in queue 0; and it must be started \
         with `--priority-queues 8`"
            .into()
    });
    let rates = ports_by_rates
        .iter()
        .map(|(rates, ports)| format!("on bmv2's {}, {rates}", names::list(ports)));
    explanation.into_iter().chain(rates).collect()
}

fn describe_rates(port: &PortPlan) -> String {
    let (scheduling, mut total) = (port.scheduling(), Rate(0));
    let each = Vec::from_iter(port.data_queues().map(|queue| {
        let rate = port.weighted_share(queue).unwrap_or_default();
        total = total + rate;
        let remark = match (scheduling[queue.index()], port.classes_in(queue).next()) {
            (Scheduling::Strict, _) => " (strict)",
            (Scheduling::Weighted(_), None) => " (traffic in no class)",
            (Scheduling::Weighted(_), Some(_)) => "",
        };
        format!("queue {queue}{remark} sends at most {rate}")
    }));
    let rate = port.rate.unwrap_or_default();
    format!("{}; together they can send {total} on a port of {rate}", each.join(", "))
}
