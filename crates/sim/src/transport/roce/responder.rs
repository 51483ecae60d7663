//! The receiving half of a RoCE flow. It takes packets only in order, and answers marks with CNPs.

use quench_congestion::roce::Packet;
use quench_limiter::reactions::Reactions;
use quench_units::{Bytes, Time};

use super::codec::{Codec, index_at};
use crate::transport::ReceiveHalf;
use crate::wire::Frame;

pub struct Responder {
    codec: Codec,
    /// The DSCP of the data.
    dscp: u8,
    expected: u64,
    /// Whether a NAK has asked for `expected`. Only the first packet after a gap causes one.
    has_asked: bool,
    notified_at: Option<Time>,
}

impl Responder {
    pub(super) fn new(codec: Codec, dscp: u8) -> Self {
        Self { codec, dscp, expected: 0, has_asked: false, notified_at: None }
    }
}

impl ReceiveHalf for Responder {
    fn on_data(&mut self, frame: &Frame, reactions: &Reactions, now: Time) -> [Option<Frame>; 2] {
        let Some(Packet::Send { psn, wants_ack, .. }) = self.codec.read(frame) else {
            return [None, None];
        };
        let reaction = reactions.rule_for_roce(self.dscp).map(|rule| &rule.constants);
        let notifying = reaction.filter(|constants| {
            frame.is_marked()
                && self
                    .notified_at
                    .is_none_or(|last| last + constants.notification_interval() <= now)
        });
        let cnp = notifying.map(|constants| {
            self.notified_at = Some(now);
            self.codec.write_cnp(constants.cnp_dscp as u8)
        });
        let index = index_at(psn, self.expected);
        let (is_answered, is_nak) = if index == self.expected {
            (self.expected, self.has_asked) = (index + 1, false);
            (wants_ack, false)
        } else if index < self.expected {
            (true, false)
        } else {
            (!std::mem::replace(&mut self.has_asked, true), true)
        };
        // A queue pair has one traffic class, so its ACKs are as ECN-capable as its data.
        let ack = is_answered.then(|| {
            self.codec.write_ack(
                self.expected,
                is_nak,
                reaction.is_some(),
                self.codec.headers.stamped(frame),
            )
        });
        [cnp, ack]
    }

    fn on_time(&mut self, _: Time) -> Option<Frame> {
        None
    }

    fn deadline(&self) -> Option<Time> {
        None
    }

    fn received(&self) -> Bytes {
        self.codec.segments.offset(self.expected)
    }
}
