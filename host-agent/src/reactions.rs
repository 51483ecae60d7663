//! Which reaction a notification calls for.

use std::collections::HashSet;

use anyhow::{Context, Result};
use quench_api::v1::{self, AgentSettings};
use quench_congestion::ethernet::Mac;
use quench_congestion::qcn::{Constants, PointId};
use quench_congestion::units::Rate;

/// The congestion point of a notification, and the DSCP of the packet that it sampled.
pub type Cause = (PointId, Option<u8>);

#[derive(Debug, Default)]
pub struct Reactions {
    pub link_rate: Rate,
    rules: Vec<Rule>,
}

#[derive(Debug)]
struct Rule {
    points: HashSet<PointId>,
    dscp: u64,
    constants: Constants,
}

impl Reactions {
    pub fn new(settings: &AgentSettings) -> Result<Self> {
        let rule = |reaction: &v1::Reaction| {
            let points = reaction.points.iter().flat_map(|points| {
                let switches = points.switches.iter().flat_map(|run| {
                    settings.switches.iter().skip(run.first as usize).take(run.count as usize)
                });
                switches.map(|&switch| Mac::from_bits(switch)).flat_map(|switch| {
                    points.ports.iter().map(move |&port| PointId::new(switch, port as u16))
                })
            });
            let constants = reaction.qcn.and_then(|qcn| qcn.constants());
            let constants = constants
                .context("the controller asks for an unknown reaction; upgrade the agent")?;
            Ok(Rule { points: points.collect(), dscp: reaction.dscp, constants })
        };
        let rules = settings.reactions.iter().map(rule).collect::<Result<_>>()?;
        Ok(Self { link_rate: Rate(settings.link_bps), rules })
    }

    pub fn is_empty(&self) -> bool {
        self.rules.is_empty()
    }

    /// A frame that is not IP has no DSCP, and matches only a rule for all of them.
    pub fn constants(&self, (point, dscp): Cause) -> Option<Constants> {
        let needed = dscp.map_or(u64::MAX, |dscp| 1 << dscp);
        let matches = |rule: &&Rule| rule.dscp & needed == needed && rule.points.contains(&point);
        self.rules.iter().rfind(matches).map(|rule| rule.constants)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_last_rule_for_the_point_and_the_dscp_wins() {
        let runs = [0, 2].map(|first| v1::congestion_points::Run { first, count: 1 });
        let reaction = |dscp, ports: &[u32], threshold| v1::Reaction {
            dscp,
            points: vec![v1::CongestionPoints { switches: runs.into(), ports: ports.into() }],
            qcn: Some(v1::QcnConstants { threshold, ..Constants::standard().into() }),
        };
        let reactions = vec![reaction(u64::MAX, &[1, 2], 10), reaction(1 << 26, &[2, 3], 20)];
        let reactions = Reactions::new(&AgentSettings {
            reactions,
            switches: vec![7, 8, 9],
            ..Default::default()
        })
        .unwrap();
        let chosen = |switch, port, dscp| {
            let cause = (PointId::new(Mac::from_bits(switch), port), dscp);
            reactions.constants(cause).map(|constants| constants.threshold)
        };
        assert_eq!(chosen(7, 2, Some(26)), Some(20));
        assert_eq!(chosen(7, 2, Some(0)), Some(10));
        assert_eq!(chosen(7, 1, Some(26)), Some(10));
        assert_eq!(chosen(7, 2, None), Some(10));
        assert_eq!(chosen(7, 3, None), None);
        assert_eq!(chosen(9, 3, Some(26)), Some(20));
        assert_eq!(chosen(8, 2, Some(26)), None);
    }
}
