//! Decides whether a frame is a notification that this host should believe.

use std::collections::HashSet;
use std::net::IpAddr;

use quench_congestion::ethernet::Mac;
use quench_congestion::flow::{Quoted, UDP};
use quench_congestion::{dcqcn, qcn};

use crate::reactions::Cause;

/// What this host sends from.
#[derive(Debug, Default)]
pub struct Identity {
    pub mac: Mac,
    pub addresses: HashSet<IpAddr>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Outcome {
    Accepted,
    Malformed,
    /// For another host, or for a port and a DSCP that the policy gives no reaction.
    Unmatched,
    /// It quotes what this host cannot have sent, or comes from another than its flow's destination.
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

#[derive(Debug, Clone, Copy)]
pub struct Heard {
    pub cause: Cause,
    pub feedback: u8,
    pub starts_limiter: bool,
}

impl Identity {
    pub fn hear(&self, frame: &[u8]) -> Result<Heard, Outcome> {
        let quoted = |quote| Quoted::parse(quote).map_err(|_| Outcome::Malformed);
        let (heard, sender) = if let Ok(qcn) = qcn::Notification::parse(frame) {
            let (point, sampled_destination) = (Some(qcn.point), qcn.sampled_destination);
            let cause = Cause { point, quoted: quoted(qcn.quoted)?, sampled_destination };
            (Heard { cause, feedback: qcn.feedback, starts_limiter: qcn.starts_limiter() }, None)
        } else {
            let dcqcn = dcqcn::Notification::parse(frame).map_err(|_| Outcome::Malformed)?;
            let (point, sampled_destination) = (None, Mac::default());
            let cause = Cause { point, quoted: quoted(dcqcn.quoted)?, sampled_destination };
            (Heard { cause, feedback: 1, starts_limiter: true }, Some(dcqcn.sender))
        };
        if !frame.starts_with(&self.mac.0) {
            return Err(Outcome::Unmatched);
        }
        let is_credible = match heard.cause.quoted {
            Quoted::Ip { flow, .. } => {
                self.addresses.contains(&flow.source)
                    && sender
                        .is_none_or(|sender| sender == flow.destination && flow.protocol == UDP)
            }
            Quoted::Other { .. } => sender.is_none(),
        };
        if is_credible { Ok(heard) } else { Err(Outcome::Foreign) }
    }
}
