//! A host's limiter configuration, which both the agent's settings and a plan convert to.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use anyhow::{Context, Result};
use ipnet::IpNet;
use quench_congestion::flow::Scope;
use quench_congestion::qcn::PointId;
use quench_congestion::reaction::Constants;
use quench_messages::v1::{self, AgentSettings};
use quench_policy::Plan;
use quench_policy::plan::ReactionPlan;
use quench_units::Rate;
use quench_units::ethernet::Mac;

const UNKNOWN_REACTION: &str = "the controller asks for an unknown reaction; upgrade the agent";

#[derive(Debug, Default)]
pub struct Config {
    /// The rate of the host's link. It is 0 if the fabric gives none.
    pub link_rate: Rate,
    /// For each notification, the last rule that matches applies.
    pub rules: Vec<Rule>,
    /// The subnets for which the host forwards.
    pub subnets: Vec<IpNet>,
    /// The names under which operators see the congestion points.
    pub switch_names: HashMap<Mac, String>,
}

/// How a host reacts to the notifications of some congestion points about some DSCPs.
#[derive(Debug, Clone)]
pub struct Rule {
    /// All hosts of a simulation share this set. It is empty if receivers send the notifications.
    pub points: Arc<HashSet<PointId>>,
    /// Bit n stands for DSCP n.
    pub dscp: u64,
    /// The part of `dscp` that no later rule takes on every port.
    pub won_dscp: u64,
    pub scope: Scope,
    pub constants: Constants,
}

impl Config {
    /// Converts what the controller sends to an agent.
    pub fn from_settings(settings: &AgentSettings) -> Result<Self> {
        let rules = settings.reactions.iter().map(|it| Rule::from_message(it, &settings.switches));
        let macs = settings.switches.iter().map(|&mac| Mac::from_bits(mac));
        let subnets = settings.subnets.iter().map(|subnet| {
            subnet.parse().with_context(|| format!("the controller gives the subnet `{subnet}`"))
        });
        Ok(Self {
            link_rate: Rate(settings.link_bps),
            rules: rules.collect::<Option<_>>().context(UNKNOWN_REACTION)?,
            subnets: subnets.collect::<Result<_>>()?,
            switch_names: macs.zip(settings.switch_names.lines().map(Into::into)).collect(),
        })
    }

    /// Gives the configuration of each host of `plan`, in the plan's order. A plan has no subnets,
    /// and names no congestion point.
    pub fn for_each_host(plan: &Plan) -> impl Iterator<Item = Self> {
        let rules = Vec::from_iter(plan.reactions.iter().map(|it| (it, Rule::from_plan(it))));
        plan.hosts.iter().map(move |host| {
            let own = rules.iter().filter(|(planned, _)| planned.is_for(&host.name));
            Self {
                link_rate: host.rate.unwrap_or_default(),
                rules: own.map(|(_, rule)| rule.clone()).collect(),
                ..Self::default()
            }
        })
    }
}

impl Rule {
    /// The message names its switches by their positions in `switches`.
    fn from_message(reaction: &v1::Reaction, switches: &[u64]) -> Option<Self> {
        let points = reaction.points.iter().flat_map(|points| {
            let runs = points.switches.iter();
            runs.flat_map(|run| switches.iter().skip(run.first as usize).take(run.count as usize))
                .map(|&switch| Mac::from_bits(switch))
                .flat_map(|mac| {
                    points.ports.iter().map(move |&port| PointId::new(mac, port as u16))
                })
        });
        Some(Self {
            points: Arc::new(points.collect()),
            dscp: reaction.dscp,
            won_dscp: reaction.won_dscp,
            scope: Scope::ALL.into_iter().find(|scope| scope.name() == reaction.per)?,
            constants: reaction.qcn.as_ref()?.constants()?,
        })
    }

    fn from_plan(reaction: &ReactionPlan) -> Self {
        let points = (reaction.points.iter())
            .flat_map(|points| points.ports.iter().map(|&port| PointId::new(points.switch, port)));
        Self {
            points: Arc::new(points.collect()),
            dscp: reaction.dscp.0,
            won_dscp: reaction.won.0,
            scope: reaction.per,
            constants: reaction.constants,
        }
    }
}
