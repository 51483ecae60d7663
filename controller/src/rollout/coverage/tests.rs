use std::sync::Arc;

use quench_api::v1::RolloutOptions;
use quench_yaml::Source;

use super::*;
use crate::desired::layout::Layout;
use crate::rollout::traffic::{HostTraffic, Load, PortTraffic};

/// The host hN is on port 1 of sN, and port 2 leads elsewhere.
const FABRIC: &str = "
version: 1
switches:
- {name: s1, address: 'a:1', device_id: 1, target: embedded,
   ports: [{id: 1, rate: 100 Mb/s, peer: h1}, {id: 2, rate: 100 Mb/s}]}
- {name: s2, address: 'a:1', device_id: 2, target: embedded,
   ports: [{id: 1, rate: 100 Mb/s, peer: h2}, {id: 2, rate: 100 Mb/s}]}
hosts: [{name: h1, mac: '02:00:00:00:00:01'}, {name: h2, mac: '02:00:00:00:00:02'}]
";
const MARKING: &str = "ecn: {k: 9 pkt}";
const DCTCP: &str = "ecn: {k: 9 pkt}, sender: dctcp";

/// Stage 1 of a rollout from one profile to another. Unless a test changes it, the stage has both
/// switches, and all is well in it.
struct Case {
    profiles: [&'static str; 2],
    /// More keys for the one rule.
    rule: &'static str,
    options: RolloutOptions,
    before: TrafficSummary,
    after: TrafficSummary,
    missing_counter: Option<CounterKind>,
    connections: Option<Vec<(&'static str, u64)>>,
}

fn summary() -> TrafficSummary {
    let busy = PortTraffic { packets: 5000, utilization: 0.6, ..PortTraffic::default() };
    let switches = ["s1", "s2"]
        .map(|name| (name.into(), [(1, busy.clone()), (2, busy.clone())].into()))
        .into();
    TrafficSummary {
        switches,
        agents: ["h1".into(), "h2".into()].into(),
        ..TrafficSummary::default()
    }
}

fn set(summary: &mut TrafficSummary, switch: &str, port: u16, packets: u64, utilization: f64) {
    let traffic = PortTraffic { packets, utilization, ..PortTraffic::default() };
    summary.switches.get_mut(switch).unwrap().insert(port, traffic);
}

impl Case {
    fn new(from: &'static str, to: &'static str) -> Self {
        let (options, connections) = (RolloutOptions::default(), Some(vec![("dctcp", 4)]));
        let (profiles, before, after) = ([from, to], summary(), summary());
        Self { profiles, rule: "", options, before, after, missing_counter: None, connections }
    }

    fn coverage(&self) -> Coverage {
        let file = Source::new("fabric", FABRIC);
        let layout =
            Arc::new(Layout::new(quench_targets::read_fabric(&file).unwrap(), &file, None));
        let [previous, current] = &[0, 1].map(|at| {
            let (profile, rule) = (self.profiles[at], self.rule);
            let text = format!(
                "{{version: 1, profiles: {{p{at}: {{{profile}}}}}, apply: [{{profile: p{at}{rule}}}]}}"
            );
            Revision::new(1, (Source::new("policy", &text), Default::default()), layout.clone(), None).unwrap()
        });
        let progress = RolloutProgress::new(&self.options, 2, &layout.fabric).unwrap();
        let progress = &progress.after_stage(&[], &[]);
        let scope = &StageScope::new(previous, current, progress);
        let all = [CounterKind::Sent, CounterKind::Received, CounterKind::Depths];
        let on_s2 = all.into_iter().filter(|&kind| Some(kind) != self.missing_counter);
        let counters = [(0, CounterSet::from_iter(all)), (1, on_s2.collect())].into();
        let of_h2 = self.connections.iter().map(|open| {
            (1, open.iter().map(|&(algorithm, count)| (algorithm.into(), count)).collect())
        });
        let connections = of_h2.chain([(0, Connections::new())]).collect();
        let (before, after) = (&self.before, &self.after);
        let poll_periods = BTreeMap::new();
        Evidence {
            progress,
            previous,
            current,
            scope,
            before,
            after,
            counters,
            poll_periods,
            connections,
        }
        .coverage()
    }

    #[track_caller]
    fn finds(&self, gaps: &[&str], warnings: &[&str]) {
        let found = self.coverage();
        for (found, expected) in [(&found.gaps, gaps), (&found.warnings, warnings)] {
            let fits = found.iter().zip(expected).all(|(text, part)| text.contains(part));
            assert!(fits && found.len() == expected.len(), "{found:?} is not {expected:?}");
        }
    }
}

#[test]
fn only_traffic_where_the_change_is_counts_and_background_is_none() {
    let mut case = Case { rule: ", ports: [2]", ..Case::new("", MARKING) };
    case.finds(&[], &[]);
    set(&mut case.after, "s1", 2, 99, 0.5);
    case.finds(&[], &["stage 1 carried no traffic where the revision changes s1"]);
    set(&mut case.after, "s2", 2, 5000, 0.0009);
    case.finds(&["stage 1 carried no traffic where the revision changes s1,s2"], &[]);
    (case.before, case.after) = (case.after, case.before);
    case.finds(&["s1,s2 had no traffic before it"], &[]);
}

#[test]
fn a_new_reaction_is_judged_by_what_its_hosts_send() {
    let mut case = Case::new("qcn: {qeq: 9 pkt}", "qcn: {qeq: 9 pkt}, reaction: {gd: 1/64}");
    case.finds(&["carried no traffic"], &[]);
    let sent = Load { packets: 900, bps: 5_000_000, late_bps: 0 };
    for summary in [&mut case.before, &mut case.after] {
        summary.hosts.insert("h2".into(), HostTraffic { sent, ..HostTraffic::default() });
    }
    case.finds(&[], &["carried no traffic where the revision changes s1"]);
    case.after.agents.remove("h1");
    case.finds(&[], &["stage 1 changes h1, where no agent"]);
    case.after.agents.clear();
    case.finds(&["stage 1 changes h1,h2, where no agent"], &[]);
}

#[test]
fn a_new_sender_is_judged_only_when_every_connection_is_known_to_run_it() {
    let mut case = Case::new("", DCTCP);
    case.finds(&[], &[]);
    case.connections = Some(vec![("bbr", 1), ("cubic", 2), ("dctcp", 4)]);
    case.finds(&["changes `sender`, but 3 open connections on h2 run bbr,cubic"], &[]);
    case.profiles[0] = "ecn: {k: 8 pkt}, sender: dctcp";
    case.finds(&[], &[]);
    Case { connections: None, ..Case::new("", DCTCP) }.finds(&["no agent on h2 lists"], &[]);
    Case::new(DCTCP, "").finds(&["removes the `sender` of h1,h2"], &[]);
}

#[test]
fn a_missing_counter_matters_if_a_guard_needs_it() {
    let off = Some(f64::INFINITY);
    let mut case = Case { missing_counter: Some(CounterKind::Depths), ..Case::new("", MARKING) };
    case.options.max_drop_rise = off;
    case.finds(&["no counter of drops and queue depths on s2"], &[]);
    case.options.max_queue_rise = off;
    case.finds(&[], &[]);
    case.missing_counter = Some(CounterKind::Received);
    case.finds(&["no counter of received packets on s2"], &[]);
    case.options.max_host_fall = off;
    case.finds(&[], &[]);
    case.missing_counter = Some(CounterKind::Sent);
    case.finds(&["no counter of sent packets on s2, whose program lacks QuenchSent"], &[]);
    case.before.switches.clear();
    case.finds(&["stage 1 has no counters from s1,s2"], &[]);
}

#[test]
fn a_stage_that_changes_nothing_passes_unless_it_is_the_canaries() {
    let mut case =
        Case { rule: ", switch: s2", after: TrafficSummary::default(), ..Case::new("", MARKING) };
    case.options.batch = 1;
    case.finds(&[], &[]);
    case.options.canaries = vec!["s1".into()];
    case.finds(&["the revision changes nothing on the canaries s1"], &[]);
    // Here only the profile's name differs.
    case.profiles[0] = MARKING;
    case.finds(&[], &[]);
}

#[test]
fn protection_drops_are_a_warning() {
    let mut case = Case::new("", MARKING);
    case.after.switches.get_mut("s2").unwrap().get_mut(&1).unwrap().protection_drops = 70;
    case.finds(&[], &["s2:1 dropped traffic that ignores marks"]);
}
