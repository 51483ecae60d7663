//! Decides whether a frame is a notification that this host should believe.

use std::collections::HashSet;
use std::net::IpAddr;

use ipnet::IpNet;
use quench_congestion::flow::{Quoted, UDP};
use quench_congestion::{dcqcn, qcn};
use quench_units::ethernet::Mac;

use crate::reactions::Sample;

/// The addresses from which this host sends.
#[derive(Debug, Default)]
pub struct Identity {
    pub macs: Vec<Mac>,
    pub addresses: HashSet<IpAddr>,
    /// The subnets of the host's pods and guests, and of whatever else it forwards for.
    pub subnets: Vec<IpNet>,
}

/// What became of a notification. The agent's metrics count each outcome.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Outcome {
    Accepted,
    Malformed,
    /// The notification is for another host, or for a port and a DSCP that the policy gives no reaction.
    Unmatched,
    /// The notification quotes a packet that this host cannot have sent, or it is a receiver's and
    /// does not come from the flow's destination.
    Foreign,
}

impl Outcome {
    pub const ALL: [(Self, &str); 4] = [
        (Self::Accepted, "accepted"),
        (Self::Malformed, "malformed"),
        (Self::Unmatched, "unmatched"),
        (Self::Foreign, "foreign"),
    ];
}

/// A QCN or DCQCN notification that has passed [`Identity::validate`].
#[derive(Debug, Clone, Copy)]
pub struct ValidNotification {
    pub sample: Sample,
    /// The quantized feedback, at most 63. DCQCN's notifications carry none, and get 1.
    pub feedback: u8,
    /// If this is false, the notification only slows traffic that already has a limiter.
    pub starts_limiter: bool,
}

impl Identity {
    /// Whether a frame is addressed to this host, given the address of this end of its flow.
    /// A guest on the host's bridge has a MAC address of its own.
    fn is_receiver(&self, frame: &[u8], address: Option<IpAddr>) -> bool {
        let is_guest = |address| {
            self.subnets.iter().any(|subnet| subnet.prefix_len() != 0 && subnet.contains(&address))
        };
        self.macs.iter().any(|mac| frame.starts_with(&mac.0)) || address.is_some_and(is_guest)
    }

    fn sends_from(&self, address: IpAddr) -> bool {
        self.addresses.contains(&address) || self.subnets.iter().any(|net| net.contains(&address))
    }

    /// Makes DCQCN's notification about a marked frame, if this host is the one to send it.
    pub fn dcqcn_notification_for(&self, marked: &[u8]) -> Option<Vec<u8>> {
        let (flow, answer) = dcqcn::answer(marked)?;
        let to = flow.destination;
        let is_forwarded = self.is_receiver(marked, Some(to)) && self.sends_from(to);
        (self.addresses.contains(&to) || is_forwarded).then_some(answer)
    }

    /// Parses a QCN or DCQCN notification. It checks that the frame is addressed to this host, and
    /// quotes a packet that this host could have sent.
    pub fn validate(&self, frame: &[u8]) -> Result<ValidNotification, Outcome> {
        let quoted = |quote| Quoted::parse(quote).map_err(|_| Outcome::Malformed);
        let (notification, sender) = if let Ok(qcn) = qcn::Notification::parse(frame) {
            let (point, sampled_destination) = (Some(qcn.point), qcn.sampled_destination);
            let sample = Sample { point, quoted: quoted(qcn.quoted)?, sampled_destination };
            (
                ValidNotification {
                    sample,
                    feedback: qcn.feedback,
                    starts_limiter: qcn.starts_limiter(),
                },
                None,
            )
        } else {
            let dcqcn = dcqcn::Notification::parse(frame).map_err(|_| Outcome::Malformed)?;
            let (point, sampled_destination) = (None, Mac::default());
            let sample = Sample { point, quoted: quoted(dcqcn.quoted)?, sampled_destination };
            (ValidNotification { sample, feedback: 1, starts_limiter: true }, Some(dcqcn.sender))
        };
        let source = match notification.sample.quoted {
            Quoted::Ip { flow, .. } => Some(flow.source),
            Quoted::Other { .. } => None,
        };
        if !self.is_receiver(frame, source) {
            return Err(Outcome::Unmatched);
        }
        let is_credible = match notification.sample.quoted {
            Quoted::Ip { flow, .. } => {
                self.sends_from(flow.source)
                    && sender
                        .is_none_or(|sender| sender == flow.destination && flow.protocol == UDP)
            }
            Quoted::Other { .. } => sender.is_none(),
        };
        if is_credible { Ok(notification) } else { Err(Outcome::Foreign) }
    }
}
