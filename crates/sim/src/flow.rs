//! The two ends of a flow that is under way.

use quench_congestion::tcp::Sender as Algorithm;
use quench_dataplane::Pace;
use quench_scenario::Tcp;
use quench_units::{Bytes, Rate, Time};

use crate::agenda::Alarm;
use crate::tcp::{Receiver, Report, Sender};
use crate::wire::{Frame, Segments, Way};

/// A flow has at most so many frames waiting in its host, as under Linux's TCP Small Queues.
const MAX_WAITING: u8 = 2;

pub struct Connection {
    pub forth: Way,
    back: Way,
    pub cut: Segments,
    pub alarm: Alarm,
    /// On/off UDP sends nothing while this holds.
    pub is_paused: bool,
    /// The delay of the links that its data crosses, once some has arrived.
    pub delay: Time,
    /// That delay and the delay of its ACKs, once one has arrived. UDP has twice its own.
    round_trip: Option<Time>,
    is_round_trip_taken: bool,
    waiting: u8,
    ends: Ends,
}

enum Ends {
    Tcp { algorithm: Algorithm, sender: Box<Sender>, receiver: Receiver },
    Udp { rate: Rate, pace: Pace, sent: u64, received: Bytes, notified_at: Option<Time> },
}

impl Connection {
    pub fn tcp(ways: [Way; 2], cut: Segments, algorithm: Algorithm, rtt: Time, tcp: Tcp) -> Self {
        let sender = Box::new(Sender::new(algorithm, cut, rtt, tcp));
        let receiver = Receiver::new(tcp, cut.full, rtt);
        Self::new(ways, cut, Ends::Tcp { algorithm, sender, receiver })
    }

    pub fn udp(ways: [Way; 2], cut: Segments, rate: Rate) -> Self {
        let (pace, received) = Default::default();
        Self::new(ways, cut, Ends::Udp { rate, pace, sent: 0, received, notified_at: None })
    }

    fn new([forth, back]: [Way; 2], cut: Segments, ends: Ends) -> Self {
        Self {
            forth,
            back,
            cut,
            alarm: Alarm::default(),
            is_paused: false,
            delay: Time(0),
            round_trip: None,
            is_round_trip_taken: false,
            waiting: 0,
            ends,
        }
    }

    /// Gives the round trip once, as a flow keeps to its paths.
    pub fn take_round_trip(&mut self) -> Option<Time> {
        self.round_trip.filter(|_| !std::mem::replace(&mut self.is_round_trip_taken, true))
    }

    pub fn change_to(&mut self, new: Algorithm) {
        if let Ends::Tcp { algorithm, sender, .. } = &mut self.ends
            && std::mem::replace(algorithm, new) != new
        {
            sender.change_to(new);
        }
    }

    /// The payload that has arrived, and for TCP in order.
    pub fn received(&self) -> Bytes {
        match &self.ends {
            Ends::Tcp { receiver, .. } => self.cut.offset(receiver.next()),
            Ends::Udp { received, .. } => *received,
        }
    }

    /// Whether nothing that is still on its way can matter.
    pub fn is_over(&self) -> bool {
        match &self.ends {
            Ends::Tcp { sender, .. } => sender.is_done(),
            Ends::Udp { received, .. } => Some(*received) == self.cut.size,
        }
    }

    /// When to call [`on_time`](Self::on_time), and then [`send`](Self::send).
    pub fn deadline(&self) -> Option<Time> {
        match &self.ends {
            Ends::Tcp { sender, receiver, .. } => {
                sender.deadline().into_iter().chain(receiver.deadline()).min()
            }
            Ends::Udp { pace, sent, .. } => {
                (self.may_send() && Some(*sent) != self.cut.count()).then(|| pace.free_at())
            }
        }
    }

    fn may_send(&self) -> bool {
        self.waiting < MAX_WAITING && !self.is_paused
    }

    /// The source's next frame. `is_under_dcqcn` lets switches mark a datagram.
    pub fn send(&mut self, is_under_dcqcn: impl Fn() -> bool, now: Time) -> Option<Frame> {
        if !self.may_send() {
            return None;
        }
        let frame = match &mut self.ends {
            Ends::Tcp { algorithm, sender, .. } => {
                self.forth.segment(&self.cut, sender.send(now)?, algorithm.needs_ecn(), now)
            }
            Ends::Udp { rate, pace, sent, .. } => {
                if now < pace.free_at() || Some(*sent) == self.cut.count() {
                    return None;
                }
                let frame = self.forth.datagram(self.cut.length(*sent), is_under_dcqcn());
                pace.occupy(Some(*rate), frame.length(), now);
                *sent += 1;
                frame
            }
        };
        self.waiting += 1;
        Some(frame)
    }

    /// One of the source's frames has left its host.
    pub fn on_left(&mut self) {
        self.waiting -= 1;
    }

    /// Gives the sink's answers. `interval` is DCQCN's, if the sink runs that.
    pub fn on_data(
        &mut self,
        frame: &Frame,
        interval: impl Fn() -> Option<Time>,
        now: Time,
    ) -> [Option<Frame>; 2] {
        self.delay = frame.metadata.delay;
        match &mut self.ends {
            Ends::Tcp { receiver, .. } => {
                let Some(index) = frame.segment(&self.cut, receiver.next()) else {
                    return [None, None];
                };
                receiver.offer = frame.rcp().map(|header| header.rate);
                receiver
                    .on_segment(index, frame.is_marked(), now)
                    .map(|report| self.ack(report, now))
            }
            Ends::Udp { received, notified_at, .. } => {
                self.round_trip = Some(self.delay + self.delay);
                *received = *received + frame.datagram_payload();
                let has_passed = |interval| notified_at.is_none_or(|last| last + interval <= now);
                if !frame.is_marked() || !interval().is_some_and(has_passed) {
                    return [None, None];
                }
                *notified_at = Some(now);
                let answer = quench_congestion::dcqcn::answer(&frame.bytes);
                [answer.map(|(_, bytes)| Frame { bytes, ..Frame::default() }), None]
            }
        }
    }

    pub fn on_ack(&mut self, frame: &Frame, now: Time) {
        if let Ends::Tcp { sender, .. } = &mut self.ends
            && let Some(report) = frame.report(&self.cut, sender.acknowledged())
        {
            self.round_trip = Some(self.delay + frame.metadata.delay);
            sender.on_report(&report, now);
        }
    }

    /// Gives the sink's delayed ACK, if that is due.
    pub fn on_time(&mut self, now: Time) -> Option<Frame> {
        let Ends::Tcp { sender, receiver, .. } = &mut self.ends else { return None };
        sender.on_time(now);
        let report = receiver.on_time(now);
        self.ack(report, now)
    }

    fn ack(&self, report: Option<Report>, now: Time) -> Option<Frame> {
        Some(self.back.ack(&self.cut, &report?, now))
    }
}
