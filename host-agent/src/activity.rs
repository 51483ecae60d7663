//! Builds the agent's reply when the controller asks what it is doing.

use quench_api::v1::{self, AgentActivity};
use quench_limiter::validation::Outcome;
use quench_linux::{LinkKind, Netlink, offload};

use crate::inspect::Limiter;
use crate::limiting::SharedState;
use crate::nic::Nics;
use crate::sender::TcpStats;

const MAX_LIMITERS_SHOWN: usize = 8;

pub fn describe(
    interface: &str,
    state: &SharedState,
    tcp_stats: &TcpStats,
    nics: &Nics,
) -> AgentActivity {
    let (nic, dcb) = (nics.counters(), nics.dcb());
    let link = Netlink::open().and_then(|mut netlink| netlink.link(interface));
    let offloads = match link.is_ok_and(|link| link.kind == LinkKind::Virtual) {
        true => offload::enabled(interface).unwrap_or_default(),
        false => Vec::new(),
    };
    let state = state.lock();
    let mut slowest = Vec::from_iter(state.limiters.iter());
    let limiters = slowest.len() as u32;
    if slowest.len() > MAX_LIMITERS_SHOWN {
        slowest.select_nth_unstable_by_key(MAX_LIMITERS_SHOWN, |limiter| limiter.point.rate());
        slowest.truncate(MAX_LIMITERS_SHOWN);
    }
    slowest.sort_by_key(|limiter| limiter.point.rate());
    let shown = slowest.into_iter().map(|limiter| {
        let Limiter { traffic, point, phase, rate_bps, target_bps, .. } =
            Limiter::new(limiter, state.limiters.reactions());
        v1::Limiter { traffic, point, phase, rate_bps, target_bps }
    });
    let accepted = state.notifications[Outcome::Accepted as usize];
    AgentActivity {
        interface: interface.into(),
        offloads: offloads.into_iter().map(Into::into).collect(),
        accepted,
        refused: state.notifications.iter().sum::<u64>() - accepted,
        limiters,
        slowest: shown.collect(),
        connections: tcp_stats.connections.clone(),
        nic,
        dcb,
    }
}
