//! Finds the rule that applies to a notification, and the traffic that its limiter slows.

use std::collections::HashMap;

use anyhow::{Result, ensure};
use ipnet::IpNet;
use quench_congestion::flow::{ICMPV6, Quoted, Scope};
use quench_congestion::qcn::PointId;
use quench_congestion::reaction::RunsIn;
use quench_messages::v1::AgentSettings;
use quench_units::ethernet::Mac;
use quench_units::{Rate, Time};

use crate::config::{Config, Rule};
use crate::traffic::{Class, Traffic};

/// The packet that a notification is about, and where that packet was sampled.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Sample {
    /// The congestion point. A receiver's notification names none.
    pub point: Option<PointId>,
    pub quoted: Quoted,
    pub sampled_destination: Mac,
}

/// A host's [`Config`], checked and indexed for looking up notifications.
#[derive(Debug, Default)]
pub struct Reactions {
    pub link_rate: Rate,
    /// The subnets for which the host forwards.
    pub subnets: Vec<IpNet>,
    rules: Vec<Rule>,
    /// The class of each DSCP.
    classes: Vec<Class>,
    switch_names: HashMap<Mac, String>,
}

impl Reactions {
    pub fn new(settings: &AgentSettings) -> Result<Self> {
        Self::from_config(Config::from_settings(settings)?)
    }

    pub fn from_config(Config { link_rate, rules, subnets, switch_names }: Config) -> Result<Self> {
        ensure!(
            rules.is_empty() || link_rate != Rate(0),
            "the fabric gives this host's link no `rate`"
        );
        // Two DSCPs are in one class if no rule tells them apart.
        let class = |dscp: u8| {
            let side = |set: u64| if set >> dscp & 1 == 1 { set } else { !set };
            Class(rules.iter().fold(u64::MAX, |class, rule| class & side(rule.won_dscp)))
        };
        Ok(Self { link_rate, subnets, classes: (0..64).map(class).collect(), switch_names, rules })
    }

    pub fn is_empty(&self) -> bool {
        self.rules.is_empty()
    }

    /// Finds the last rule that matches the sample's congestion point and DSCP. A receiver's
    /// notification names no congestion point, so it matches only a rule that reacts to marks.
    pub fn rule(&self, sample: &Sample) -> Option<&Rule> {
        let dscp = if let Quoted::Ip { dscp, .. } = sample.quoted { Some(dscp) } else { None };
        let Some(point) = sample.point else { return self.rule_for_marks(dscp?) };
        // A frame that is not IP has no DSCP, and matches only a rule for all of them.
        let needed = dscp.map_or(u64::MAX, |dscp| 1 << dscp);
        self.rules.iter().rfind(|rule| rule.dscp & needed == needed && rule.points.contains(&point))
    }

    /// Finds the reaction to marks that a RoCE flow of this DSCP follows.
    #[inline]
    pub fn rule_for_roce(&self, dscp: u8) -> Option<&Rule> {
        let mut rules = self.rules.iter();
        rules.rfind(|it| it.won_dscp >> dscp & 1 == 1 && it.constants.algorithm.reacts_to_marks())
    }

    /// Finds the reaction to marks that plain UDP follows, which a NIC's is not.
    fn rule_for_marks(&self, dscp: u8) -> Option<&Rule> {
        self.rule_for_roce(dscp).filter(|it| it.constants.algorithm.runs_in() != RunsIn::Nic)
    }

    /// The shortest time between this host's notifications about a flow that it receives. It is
    /// `None` unless the reaction for `dscp` is one to marks, such as DCQCN.
    pub fn interval(&self, dscp: u8) -> Option<Time> {
        self.rule_for_marks(dscp).map(|rule| rule.constants.notification_interval())
    }

    pub fn class(&self, dscp: u8) -> Class {
        self.classes.get(usize::from(dscp)).copied().unwrap_or(Class(u64::MAX))
    }

    /// Gives the traffic that a limiter of `scope` would slow.
    ///
    /// Whatever `scope` is, ICMPv6 is limited per flow, because it carries neighbor discovery.
    /// Frames that are not IP are limited per EtherType and destination.
    pub fn traffic(&self, sample: &Sample, scope: Scope) -> Traffic {
        match sample.quoted {
            Quoted::Other { ethertype } => Traffic::Frames(ethertype, sample.sampled_destination),
            Quoted::Ip { flow, dscp } => match scope {
                Scope::Flow => Traffic::Flow(flow),
                _ if flow.protocol == ICMPV6 => Traffic::Flow(flow),
                Scope::Destination => Traffic::Destination(flow.destination, self.class(dscp)),
                Scope::Class => Traffic::Class(self.class(dscp)),
            },
        }
    }

    /// Names a congestion point as the fabric does: `SWITCH:PORT`.
    pub fn name(&self, point: PointId) -> String {
        let switch = self.switch_names.get(&point.switch());
        switch.map_or_else(|| point.to_string(), |switch| format!("{switch}:{}", point.port()))
    }
}

#[cfg(test)]
pub(crate) mod tests {
    use quench_congestion::flow::{Flow, UDP};
    use quench_congestion::reaction::Constants;
    use quench_messages::v1;

    use super::*;

    /// Makes a rule for `ports` of the switches 7 and 9. The fabric also has a switch 8.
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

    pub fn sample(switch: u64, port: u16, dscp: u8, to: u8, from_port: u16) -> Sample {
        let (source, destination) = ([10, 0, 0, 1].into(), [10, 0, 0, to].into());
        let flow = Flow { source, destination, protocol: UDP, ports: [from_port, 9] };
        Sample {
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
            let mut sample = sample(switch, port, dscp.unwrap_or(0), 2, 1);
            sample.quoted = dscp.map_or(Quoted::Other { ethertype: 0x8906 }, |_| sample.quoted);
            reactions.rule(&sample).map(|rule| rule.constants.threshold)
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
