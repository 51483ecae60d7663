//! Checks the RDMA NICs: marks must cause congestion notification packets (CNPs), CNPs must slow
//! flows, and each NIC must agree with its switch on PFC and on the priority of each DSCP.

use quench_api::v1::{Dcb, NicCounters, RoceFacts};
use quench_yaml::names;

use super::finding::{Finding, Severity, check};
use super::{Examination, MIN_SIGNIFICANT_COUNT};
use crate::Check;

const ENABLE_DCQCN: &str =
    "turn DCQCN on for RoCE's priority, under /sys/class/net/IF/ecn or with `mlxconfig`";

fn counter_findings(host: &str, nic: NicCounters) -> impl Iterator<Item = Finding> {
    let NicCounters { marked_packets, cnps_sent, cnps_handled, cnps_ignored } = nic;
    let silent = (marked_packets >= MIN_SIGNIFICANT_COUNT && cnps_sent == 0)
        .then(|| format!("the NIC of {host} got {marked_packets} marked packets, and sent no CNP"));
    // A few CNPs always come for flows that have just ended.
    let deaf = (cnps_ignored >= MIN_SIGNIFICANT_COUNT.max(cnps_handled / 10)).then(|| {
        format!("the NIC of {host} ignored {cnps_ignored} CNPs, and handled {cnps_handled}")
    });
    silent.into_iter().chain(deaf).map(|text| Finding::fault(text, ENABLE_DCQCN))
}

fn priorities(bits: u32) -> String {
    let all = Vec::from_iter((0..8).filter(|priority| bits >> priority & 1 != 0));
    if all.is_empty() { "none".into() } else { names::ranges(&all) }
}

/// The priorities that the policy says nothing of are left out.
fn dcb_findings(host: &str, roce: &RoceFacts, dcb: &Dcb) -> impl Iterator<Item = Finding> {
    let RoceFacts { port, known_priorities, lossless_priorities, dscp_priorities } = roce;
    let pfc = (dcb.pfc_priorities & known_priorities != *lossless_priorities).then(|| {
        Finding::fault(
            format!(
                "the priorities with PFC are {} on the NIC of {host}, and {} on {port}",
                priorities(dcb.pfc_priorities),
                priorities(*lossless_priorities)
            ),
            "set the NIC's PFC as the switch has it, as in `dcb pfc set dev IF prio-pfc all:off 3:on`",
        )
    });
    // A NIC that trusts the DSCP gives one with no entry the priority of its top three bits.
    let on_nic = |dscp: &u32| dcb.dscp_priorities.get(dscp).copied().unwrap_or(dscp >> 3);
    let trust = match dscp_priorities.iter().find(|(dscp, priority)| on_nic(dscp) != **priority) {
        _ if dscp_priorities.is_empty() => None,
        _ if dcb.dscp_priorities.is_empty() => {
            Some(format!("the NIC of {host} trusts the VLAN priority, and {port} the DSCP"))
        }
        found => found.map(|(dscp, priority)| {
            format!(
                "DSCP {dscp} has priority {} on the NIC of {host}, and {priority} on {port}",
                on_nic(dscp)
            )
        }),
    };
    let fix = "give each lossless DSCP its priority on the NIC, as in `dcb app replace dev IF dscp-prio 26:3`";
    pfc.into_iter().chain(trust.map(|text| Finding::fault(text, fix)))
}

impl Examination<'_> {
    /// The result is `None` if the policy gives no NIC its DCQCN.
    pub(super) fn nics(&self) -> Option<Check> {
        let (mut findings, mut examined) = (Vec::new(), 0);
        let mut unknown: [Vec<&String>; 3] = Default::default();
        for host in &self.now.hosts {
            let Some(roce) = &host.roce else { continue };
            let Some(activity) = &self.hosts[&*host.name].activity else {
                unknown[0].push(&host.name);
                continue;
            };
            let Some(nic) = activity.nic else {
                unknown[1].push(&host.name);
                continue;
            };
            examined += 1;
            findings.extend(counter_findings(&host.name, nic));
            match &activity.dcb {
                Some(dcb) => findings.extend(dcb_findings(&host.name, roce, dcb)),
                None => unknown[2].push(&host.name),
            }
        }
        let causes = [
            (
                "no agent answers on",
                "start `quench agent` there, or set those NICs with `quench export connectx`",
            ),
            (
                "no ConnectX NIC has congestion counters on",
                "check the agent's --interface, and load mlx5_ib",
            ),
            (
                "the driver tells neither PFC nor trust on",
                "compare `mlnx_qos -i IF` with the switch by hand",
            ),
        ];
        for (hosts, (cause, fix)) in
            unknown.into_iter().zip(causes).filter(|(hosts, _)| !hosts.is_empty())
        {
            findings.push(Finding::new(
                Severity::Unknown,
                format!("{cause} {}", names::list(hosts)),
                fix,
            ));
        }
        let all_clear = format!(
            "all {examined} agree with their switches, and none is known to lose marks or CNPs"
        );
        (examined > 0 || !findings.is_empty()).then(|| check("NICs", findings, all_clear))
    }
}
