//! A profile on one port: what it comes to there, and what of it does not fit.

use quench_congestion::ethernet::frame_size;
use quench_congestion::qcn::{PointId, default_sampling};
use quench_congestion::units::{Packets, QueueSize, Rate, Time};

use super::{Average, Class, CongestionPoint, Drain, Marking, Mechanisms, Offering, Thresholds};
use crate::fabric::{MAX_BUFFER, Port, Switch};
use crate::pipeline::{self, MAX_FB};
use crate::policy::{DscpSet, Ecn, Profile, Qcn, Rcp, Rule, Sampling};
use crate::tofino::{MAX_DEPTH, limits};
use crate::{Fabric, Placed, Problem};

/// One port, in its surroundings.
pub struct Site<'a> {
    fabric: &'a Fabric,
    switch: &'a Switch,
    port: &'a Port,
}

impl<'a> Site<'a> {
    /// The port with these indices.
    pub fn new(fabric: &'a Fabric, switch: usize, port: usize) -> Self {
        let switch = &fabric.switches[switch];
        Self { fabric, switch, port: &switch.ports[port] }
    }

    pub fn has_queue(&self) -> bool {
        self.port.rate.is_some()
    }

    /// The class of the DSCPs that `rule` wins here. It holds only if there are no misfits.
    pub fn class(&self, rule: &Rule, profile: &Profile, dscp: DscpSet) -> Class {
        let ecn = profile.ecn.as_ref().map(|ecn| self.marking(ecn));
        let qcn = profile.qcn.as_ref().zip(self.port.rate);
        let reaction = qcn.and_then(|(_, rate)| profile.constants(rate, self.fabric.loop_delay()));
        let qcn = qcn.map(|(qcn, rate)| self.congestion_point(qcn, rate));
        let cells = self.switch.target.chip().map(|chip| {
            let cells = |packets| chip.cells(packets, self.fabric.packet_size);
            let (min, max) = ecn.map(|ecn| (cells(ecn.min), cells(ecn.max))).unzip();
            Box::new(Thresholds { min, max, qeq: qcn.map(|qcn| cells(qcn.qeq)) })
        });
        Class {
            id: if rule.dscp.is_all() { 0 } else { 1 + dscp.0.trailing_zeros() as u8 },
            dscp,
            profile: rule.profile.clone(),
            rule: rule.place.clone(),
            ecn,
            qcn,
            reaction: reaction.map(Box::new),
            mechanisms: Some(self.mechanisms(profile))
                .filter(|all| *all != Mechanisms::default())
                .map(Box::new),
            cells,
        }
    }

    fn mechanisms(&self, profile: &Profile) -> Mechanisms {
        let average = |ecn: &Ecn| Some(Average { weight: ecn.weight?, at: ecn.at });
        let offering = |rcp: Rcp| {
            let Rcp { update, alpha, beta, initial, .. } = rcp;
            let rtt = rcp.rtt.unwrap_or(self.fabric.loop_delay());
            let period = Time::from_micros((rcp.period.unwrap_or(rtt).0 / 1000).max(3));
            Offering { update, alpha, beta, rtt, period, initial }
        };
        Mechanisms {
            virtual_queue: profile.virtual_queue.as_ref().map(|queue| Drain {
                capacity: queue.capacity,
                buffer: queue.buffer.as_ref().map_or(self.port.buffer, |it| self.packets(**it)),
            }),
            average: profile.ecn.as_ref().and_then(average),
            rem: profile.rem,
            rcp: profile.rcp.map(offering),
        }
    }

    fn packets(&self, size: QueueSize) -> Packets {
        size.in_packets(self.fabric.packet_size, self.port.rate).unwrap_or_default()
    }

    fn marking(&self, ecn: &Ecn) -> Marking {
        let (min, max) = (self.packets(*ecn.min), self.packets(*ecn.max));
        Marking { min, max, probability: ecn.probability, at: ecn.at }
    }

    fn congestion_point(&self, qcn: &Qcn, rate: Rate) -> CongestionPoint {
        let derived = || default_sampling(rate, self.fabric.loop_delay());
        CongestionPoint {
            id: PointId::new(self.switch.mac, self.port.id),
            qeq: self.packets(*qcn.qeq),
            w: qcn.w,
            sampling: qcn.given_sampling().unwrap_or_else(derived),
            adaptive: qcn.sampling == Sampling::Adaptive,
            at: qcn.at,
        }
    }

    /// What keeps `profile` from working here.
    pub fn misfits(&self, rule: &Rule, profile: &Profile) -> Vec<Problem> {
        let mechanisms = self.mechanisms(profile);
        let is_active =
            profile.ecn.is_some() || profile.qcn.is_some() || mechanisms != Mechanisms::default();
        if !self.has_queue() && is_active {
            let why = match self.switch.target.chip() {
                Some(_) => "from which this rule's settings are derived",
                None => "so no queue ever forms there for this rule to act on",
            };
            return vec![rule.place.problem(
                format!("{} has no `rate`, {why}", self.name()),
                "give the port a `rate` in the fabric, or leave it out of the rule",
            )];
        }
        let mut found = self.mechanism_misfits(rule, profile, mechanisms);
        let buffer = match profile.virtual_queue.as_ref().and_then(|queue| queue.buffer.as_ref()) {
            Some(size) => (self.packets(**size), "virtual queue's"),
            None => (self.port.buffer, "port's"),
        };
        if let Some(ecn) = &profile.ecn {
            let inverted = self.packets(*ecn.min) > self.packets(*ecn.max);
            found.extend(
                self.out_of_reach(&ecn.min, Packets(0), buffer)
                    .or(inverted.then(|| ecn.inverted())),
            );
            found.extend(self.out_of_reach(&ecn.max, Packets(0), buffer));
        }
        if let Some(qcn) = &profile.qcn {
            let qeq = self.out_of_reach(&qcn.qeq, Packets(1), (self.port.buffer, "port's"));
            match self.switch.target.chip() {
                Some(_) => {
                    found.extend(qeq.into_iter().chain(limits::congestion_point(qcn, &self.name())))
                }
                None => found.extend(qeq.or_else(|| self.overflow(qcn))),
            }
        }
        found
    }

    fn mechanism_misfits(&self, rule: &Rule, profile: &Profile, all: Mechanisms) -> Vec<Problem> {
        let place = |key| profile.place(key).unwrap_or(&rule.place);
        if self.switch.target.chip().is_some() {
            let lack = |key| {
                let cause = format!("the Tofino program has no `{key}`, for {}", self.name());
                place(key).problem(cause, "remove it, or leave the Tofino out of the rule")
            };
            return all.keys().map(lack).collect();
        }
        let buffer = all.virtual_queue.map(|queue| queue.buffer);
        let buffer = buffer.filter(|buffer| !(Packets(1)..=MAX_BUFFER).contains(buffer));
        let buffer = buffer.map(|buffer| {
            let cause = format!("the virtual queue holds {buffer} on {}", self.name());
            place("virtual_queue.buffer").problem(cause, format!("make it 1 to {MAX_BUFFER}"))
        });
        let frame = frame_size(self.fabric.packet_size);
        let rcp = all.rcp.zip(self.port.rate).and_then(|(law, rate)| {
            let (cause, fix) = pipeline::rcp_misfit(law, rate, self.port.buffer, frame)?;
            Some(place("rcp").problem(format!("on {}, {cause}", self.name()), fix))
        });
        buffer.into_iter().chain(rcp).collect()
    }

    fn name(&self) -> String {
        format!("{} port {}", self.switch.name, self.port.id)
    }

    /// A threshold must be one that the queue can pass. A depth leaves out the packet itself.
    fn out_of_reach(
        &self,
        size: &Placed<QueueSize>,
        least: Packets,
        (buffer, whose): (Packets, &str),
    ) -> Option<Problem> {
        let packets = self.packets(**size);
        let packet_size = self.fabric.packet_size;
        let chip =
            self.switch.target.chip().filter(|chip| packets > chip.most_packets(packet_size));
        if (least..buffer).contains(&packets) && chip.is_none() {
            return None;
        }
        let port = self.name();
        let written = match **size {
            QueueSize::Packets(_) => packets.to_string(),
            other => format!("{other} ({packets} of {})", self.fabric.packet_size),
        };
        Some(if let Some(chip) = chip {
            size.place.problem(
                format!(
                    "{written} is {} of {} on {port}, and {chip} counts a queue only up to {MAX_DEPTH}",
                    chip.cells(packets, packet_size),
                    chip.cell()
                ),
                format!("make it at most {}", chip.most_packets(packet_size)),
            )
        } else if packets >= buffer {
            let cause = format!("{written} is not below the buffer of {port}, which is {buffer}");
            size.place.problem(cause, format!("lower it, or raise the {whose} `buffer`"))
        } else {
            let cause = format!("{written} is too small for {port}");
            size.place.problem(cause, format!("make it at least {least}"))
        })
    }

    fn overflow(&self, qcn: &Qcn) -> Option<Problem> {
        let qeq = self.packets(*qcn.qeq);
        (pipeline::scaled_fb_max(qeq, qcn.w) > MAX_FB).then(|| {
            let cause = format!("{qeq} with `w: {}` overflows the switch's arithmetic", qcn.w);
            qcn.qeq.place.problem(cause, "lower `qeq`, or bring `w` nearer to 1")
        })
    }
}
