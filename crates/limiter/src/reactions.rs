//! Which reaction a notification calls for, and for which traffic.

use std::collections::{HashMap, HashSet};

use anyhow::{Context, Result, ensure};
use ipnet::IpNet;
use quench_congestion::flow::{ICMPV6, Quoted, Scope};
use quench_congestion::qcn::{Algorithm, Constants, PointId};
use quench_messages::v1::{self, AgentSettings};
use quench_units::ethernet::Mac;
use quench_units::{Rate, Time};

use crate::traffic::{Class, Traffic};

const UNKNOWN: &str = "the controller asks for an unknown reaction; upgrade the agent";

/// What a notification is about.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Cause {
    /// DCQCN's notifications name none.
    pub point: Option<PointId>,
    pub quoted: Quoted,
    pub sampled_destination: Mac,
}

#[derive(Debug, Default)]
pub struct Reactions {
    pub link_rate: Rate,
    /// Those that the host forwards for.
    pub subnets: Vec<IpNet>,
    rules: Vec<Rule>,
    /// By DSCP.
    classes: Vec<Class>,
    switch_names: HashMap<Mac, String>,
}

#[derive(Debug)]
pub struct Rule {
    points: HashSet<PointId>,
    dscp: u64,
    won_dscp: u64,
    pub scope: Scope,
    pub constants: Constants,
}

impl Rule {
    fn new(reaction: &v1::Reaction, switches: &[u64]) -> Option<Self> {
        let points = reaction.points.iter().flat_map(|points| {
            let runs = points.switches.iter();
            runs.flat_map(|run| switches.iter().skip(run.first as usize).take(run.count as usize))
                .map(|&switch| Mac::from_bits(switch))
                .flat_map(|mac| {
                    points.ports.iter().map(move |&port| PointId::new(mac, port as u16))
                })
        });
        Some(Self {
            points: points.collect(),
            dscp: reaction.dscp,
            won_dscp: reaction.won_dscp,
            scope: Scope::ALL.into_iter().find(|scope| scope.word() == reaction.per)?,
            constants: reaction.qcn.as_ref()?.constants()?,
        })
    }
}

impl Reactions {
    pub fn new(settings: &AgentSettings) -> Result<Self> {
        let rules = settings.reactions.iter().map(|one| Rule::new(one, &settings.switches));
        let rules: Vec<_> = rules.collect::<Option<_>>().context(UNKNOWN)?;
        ensure!(
            rules.is_empty() || settings.link_bps != 0,
            "the fabric gives this host's link no `rate`"
        );
        // Two DSCPs are in one class if no rule tells them apart.
        let class = |dscp: u8| {
            let side = |set: u64| if set >> dscp & 1 == 1 { set } else { !set };
            Class(rules.iter().fold(u64::MAX, |class, rule| class & side(rule.won_dscp)))
        };
        let macs = settings.switches.iter().map(|&mac| Mac::from_bits(mac));
        let subnets = settings.subnets.iter().map(|subnet| {
            subnet.parse().with_context(|| format!("the controller gives the subnet `{subnet}`"))
        });
        Ok(Self {
            link_rate: Rate(settings.link_bps),
            subnets: subnets.collect::<Result<_>>()?,
            classes: (0..64).map(class).collect(),
            switch_names: macs.zip(settings.switch_names.lines().map(Into::into)).collect(),
            rules,
        })
    }

    pub fn is_empty(&self) -> bool {
        self.rules.is_empty()
    }

    pub fn rule(&self, cause: &Cause) -> Option<&Rule> {
        let dscp = if let Quoted::Ip { dscp, .. } = cause.quoted { Some(dscp) } else { None };
        let Some(point) = cause.point else { return self.dcqcn(dscp?) };
        // A frame that is not IP has no DSCP, and matches only a rule for all of them.
        let needed = dscp.map_or(u64::MAX, |dscp| 1 << dscp);
        self.rules.iter().rfind(|rule| rule.dscp & needed == needed && rule.points.contains(&point))
    }

    fn dcqcn(&self, dscp: u8) -> Option<&Rule> {
        let is_dcqcn = |rule: &&Rule| rule.constants.algorithm == Algorithm::Dcqcn;
        self.rules.iter().filter(is_dcqcn).rfind(|rule| rule.won_dscp >> dscp & 1 == 1)
    }

    /// The least time between this host's notifications about a flow, if `dscp` is under DCQCN.
    pub fn interval(&self, dscp: u8) -> Option<Time> {
        self.dcqcn(dscp).map(|rule| rule.constants.interval)
    }

    pub fn class(&self, dscp: u8) -> Class {
        self.classes.get(usize::from(dscp)).copied().unwrap_or(Class(u64::MAX))
    }

    /// What a limiter of `scope` would slow. ICMPv6, which carries neighbor discovery, and frames
    /// that are not IP are in no wider scope.
    pub fn traffic(&self, cause: &Cause, scope: Scope) -> Traffic {
        match cause.quoted {
            Quoted::Other { ethertype } => Traffic::Frames(ethertype, cause.sampled_destination),
            Quoted::Ip { flow, dscp } => match scope {
                Scope::Flow => Traffic::Flow(flow),
                _ if flow.protocol == ICMPV6 => Traffic::Flow(flow),
                Scope::Destination => Traffic::Destination(flow.destination, self.class(dscp)),
                Scope::Class => Traffic::Class(self.class(dscp)),
            },
        }
    }

    /// `SWITCH:PORT`, as in the fabric.
    pub fn name(&self, point: PointId) -> String {
        let switch = self.switch_names.get(&point.switch());
        switch.map_or_else(|| point.to_string(), |switch| format!("{switch}:{}", point.port()))
    }
}

#[cfg(test)]
pub mod tests {
    use quench_congestion::flow::{Flow, UDP};

    use super::*;

    /// For ports of the switches 7 and 9, of the three switches 7, 8 and 9.
    pub fn reaction(dscp: u64, ports: &[u32], constants: Constants) -> v1::Reaction {
        let runs = [0, 2].map(|first| v1::congestion_points::Run { first, count: 1 });
        let points = vec![v1::CongestionPoints { switches: runs.into(), ports: ports.into() }];
        let (qcn, per) = (Some(constants.into()), "flow".into());
        v1::Reaction { dscp, won_dscp: dscp, points, qcn, per }
    }

    pub fn reactions(reactions: Vec<v1::Reaction>) -> Reactions {
        let (switches, link_bps) = (vec![7, 8, 9], 10_000_000_000);
        Reactions::new(&AgentSettings { reactions, switches, link_bps, ..Default::default() })
            .unwrap()
    }

    pub fn cause(switch: u64, port: u16, dscp: u8, to: u8, from_port: u16) -> Cause {
        let (source, destination) = ([10, 0, 0, 1].into(), [10, 0, 0, to].into());
        let flow = Flow { source, destination, protocol: UDP, ports: [from_port, 9] };
        Cause {
            point: Some(PointId::new(Mac::from_bits(switch), port)),
            quoted: Quoted::Ip { flow, dscp },
            sampled_destination: Mac::default(),
        }
    }

    #[test]
    fn the_last_rule_for_the_point_and_the_dscp_wins() {
        let rule = |dscp, ports: &[u32], threshold| {
            let mut constants = Constants::standard();
            constants.threshold = threshold;
            reaction(dscp, ports, constants)
        };
        let reactions = reactions(vec![rule(u64::MAX, &[1, 2], 10), rule(1 << 26, &[2, 3], 20)]);
        let chosen = |switch, port, dscp: Option<u8>| {
            let mut cause = cause(switch, port, dscp.unwrap_or(0), 2, 1);
            cause.quoted = dscp.map_or(Quoted::Other { ethertype: 0x8906 }, |_| cause.quoted);
            reactions.rule(&cause).map(|rule| rule.constants.threshold)
        };
        assert_eq!(chosen(7, 2, Some(26)), Some(20));
        assert_eq!(chosen(7, 2, Some(0)), Some(10));
        assert_eq!(chosen(7, 1, Some(26)), Some(10));
        assert_eq!(chosen(7, 2, None), Some(10));
        assert_eq!(chosen(7, 3, None), None);
        assert_eq!(chosen(9, 3, Some(26)), Some(20));
        assert_eq!(chosen(8, 2, Some(26)), None);
        assert_eq!([26, 0].map(|dscp| reactions.class(dscp)), [Class(1 << 26), Class(!(1 << 26))]);
    }
}
