//! Each port's classes, with thresholds in packets.

use std::collections::HashSet;

use quench_congestion::qcn::{PointId, default_sampling};
use quench_congestion::units::{Fraction, Packets, QueueSize, Rate};
use serde::Serialize;

use super::SwitchPlan;
use crate::fabric::{Port, Switch};
use crate::pipeline::{self, MAX_FB};
use crate::policy::{DscpSet, Ecn, Measured, Qcn, Rule, Sampling};
use crate::{Fabric, Place, Placed, Policy, Problem};

#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct PortPlan {
    pub id: u16,
    pub rate: Option<Rate>,
    pub buffer: Packets,
    /// In the order of their rules. Traffic in no class meets plain tail drop.
    pub classes: Vec<Class>,
}

/// The traffic of one port that one rule wins.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Class {
    /// 0 for a rule without `dscp`, which also gets frames that are not IP.
    /// Otherwise one more than the lowest DSCP, so that it outlasts changes to other rules.
    pub id: u8,
    #[serde(skip_serializing_if = "DscpSet::is_all")]
    pub dscp: DscpSet,
    pub profile: String,
    #[serde(skip)]
    pub rule: Place,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ecn: Option<Marking>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub qcn: Option<CongestionPoint>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Marking {
    pub min: Packets,
    pub max: Packets,
    pub probability: Fraction,
    pub at: Measured,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct CongestionPoint {
    pub id: PointId,
    pub qeq: Packets,
    pub w: Fraction,
    /// The probability of sampling. If `adaptive`, it is that at a feedback of 0.
    pub sampling: Fraction,
    pub adaptive: bool,
    pub at: Measured,
}

pub fn resolve(policy: &Policy, fabric: &Fabric, problems: &mut Vec<Problem>) -> Vec<SwitchPlan> {
    let mut found = Vec::new();
    let mut switches = Vec::new();
    for switch in &fabric.switches {
        let ports = switch
            .ports
            .iter()
            .map(|port| Site { fabric, switch, port }.resolve(policy, &mut found));
        switches.push(SwitchPlan { name: switch.name.clone(), ports: ports.collect() });
    }
    // One wrong value is one problem, however many ports it fails on.
    let mut places = HashSet::new();
    problems.extend(found.into_iter().filter(|problem| places.insert(problem.place.to_string())));
    switches
}

/// One port, in its surroundings.
struct Site<'a> {
    fabric: &'a Fabric,
    switch: &'a Switch,
    port: &'a Port,
}

impl Site<'_> {
    fn resolve(&self, policy: &Policy, problems: &mut Vec<Problem>) -> PortPlan {
        let mut classes = Vec::new();
        let mut unclaimed = DscpSet::ALL;
        for (rule, profile) in policy.bindings().rev() {
            let dscp = DscpSet(rule.dscp.0 & unclaimed.0);
            if dscp.0 == 0 || !rule.selects_port(self.switch, self.port) {
                continue;
            }
            unclaimed.0 &= !dscp.0;
            let ecn = profile.ecn.as_ref().map(|ecn| self.marking(rule, ecn));
            let qcn = profile.qcn.as_ref().map(|qcn| self.congestion_point(rule, qcn));
            classes.push(Class {
                id: if rule.dscp.is_all() { 0 } else { 1 + dscp.0.trailing_zeros() as u8 },
                dscp,
                profile: rule.profile.clone(),
                rule: rule.place.clone(),
                ecn: ecn.and_then(|ecn| ecn.map_err(|problem| problems.push(problem)).ok()),
                qcn: qcn.and_then(|qcn| qcn.map_err(|problem| problems.push(problem)).ok()),
            });
        }
        classes.reverse();
        PortPlan { id: self.port.id, rate: self.port.rate, buffer: self.port.buffer, classes }
    }

    fn name(&self) -> String {
        format!("{} port {}", self.switch.name, self.port.id)
    }

    fn rate(&self, rule: &Rule) -> Result<Rate, Problem> {
        self.port.rate.ok_or_else(|| {
            rule.place.problem(
                format!(
                    "{} has no `rate`, so no queue ever forms there for this rule to act on",
                    self.name()
                ),
                "give the port a `rate` in the fabric, or leave it out of the rule",
            )
        })
    }

    fn packets(&self, size: QueueSize) -> Packets {
        size.in_packets(self.fabric.packet_size, self.port.rate).unwrap_or_default()
    }

    /// A threshold that the queue can pass. A depth leaves out the packet itself.
    fn threshold(&self, size: &Placed<QueueSize>, least: Packets) -> Result<Packets, Problem> {
        let (packets, buffer, port) = (self.packets(**size), self.port.buffer, self.name());
        let written = match **size {
            QueueSize::Packets(_) => packets.to_string(),
            other => format!("{other} ({packets} of {})", self.fabric.packet_size),
        };
        if packets >= buffer {
            let cause = format!("{written} is not below the buffer of {port}, which is {buffer}");
            Err(size.place.problem(cause, "lower it, or raise the port's `buffer`"))
        } else if packets < least {
            Err(size.place.problem(
                format!("{written} is too small for {port}"),
                format!("make it at least {least}"),
            ))
        } else {
            Ok(packets)
        }
    }

    fn marking(&self, rule: &Rule, ecn: &Ecn) -> Result<Marking, Problem> {
        self.rate(rule)?;
        let (min, max) =
            (self.threshold(&ecn.min, Packets(0))?, self.threshold(&ecn.max, Packets(0))?);
        if min > max {
            return Err(ecn.inverted());
        }
        Ok(Marking { min, max, probability: ecn.probability, at: ecn.at })
    }

    fn congestion_point(&self, rule: &Rule, qcn: &Qcn) -> Result<CongestionPoint, Problem> {
        let rate = self.rate(rule)?;
        let qeq = self.threshold(&qcn.qeq, Packets(1))?;
        if pipeline::scaled_fb_max(qeq, qcn.w) > MAX_FB {
            let cause = format!("{qeq} with `w: {}` overflows the switch's arithmetic", qcn.w);
            return Err(qcn.qeq.place.problem(cause, "lower `qeq`, or bring `w` nearer to 1"));
        }
        Ok(CongestionPoint {
            id: PointId::new(self.switch.mac, self.port.id),
            qeq,
            w: qcn.w,
            sampling: qcn
                .given_sampling()
                .unwrap_or(default_sampling(rate, self.fabric.loop_delay())),
            adaptive: qcn.sampling == Sampling::Adaptive,
            at: qcn.at,
        })
    }
}
