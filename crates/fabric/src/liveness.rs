//! Judges one end of a link between switches from its counters, and decides which probes it sends.
//!
//! Any frame that arrives shows that the link delivers, so a busy link needs no probes and a full
//! queue is never taken for a failure. A port that has received nothing sends *requests*, which the
//! far switch's pipeline returns as *echoes* without its controller. The port is *silent* if several
//! requests have left it and still nothing has arrived. A link that is dead in one direction makes
//! its receiving end silent.

use quench_units::Time;
use quench_units::ethernet::frame_size;

use crate::{Fabric, Port};

/// The time between two readings of a port, unless its link is slow or the fabric is large.
pub const PROBE_PERIOD: Time = Time::from_millis(100);
/// A port is silent after this many readings that show a request leaving and nothing arriving.
/// They are counted, and not timed, so that a stall of the whole machine is at most one of them.
const MISSES: u32 = 4;
/// How long an idle link's failure takes to be found, on average and at the shortest period. The
/// reading after the failure still shows earlier frames, and the next one starts the requests.
pub const DETECTION_TIME: Time = Time(PROBE_PERIOD.0 * (2 * MISSES as u64 + 3) / 2);
/// A probe holds a port of bmv2 for as long as a full frame, so they are this many frames apart.
const FRAMES_PER_PROBE: u64 = 10;
/// A larger fabric is read less often, so that the controller's work each second stays bounded.
const PORTS_PER_SECOND: u64 = 5000;
const SWITCHES_PER_SECOND: u64 = 500;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Probe {
    /// An idle port sends this, so that the far end hears it even if that end is too busy to have
    /// its own requests answered. It takes the highest queue that its switch has.
    Hello,
    Request,
    /// A request in the highest queue, which passes a backlog, as its echo does. A switch with one
    /// queue drops both.
    UrgentRequest,
}

/// A port's counters.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct ProbeCounts {
    /// All frames that arrived, probes included.
    pub received: u64,
    /// The frames that left queue 0, other than probes.
    pub sent: u64,
    /// The requests that have passed the queue and left.
    pub requests: u64,
    pub echoes: u64,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Evidence {
    /// The link works in both directions.
    Echo,
    /// The port has been silent for this long.
    Silence(Time),
}

#[derive(Debug, Clone, Copy)]
pub struct ProbeTiming {
    /// The time between readings.
    pub period: Time,
    /// The time between readings while a request is unanswered.
    retry: Time,
    /// The delay of a request and its echo.
    round_trip: Time,
}

impl ProbeTiming {
    /// How long an idle link's failure takes to be found, on average.
    pub fn detection_time(self) -> Time {
        let requests = Time(self.retry.0 * u64::from(MISSES - 1)) + self.retry.max(self.round_trip);
        Time(self.period.0 * 3 / 2) + requests
    }
}

impl Fabric {
    /// Gives the shortest time between the readings of a port that this fabric's size allows.
    pub fn probe_period(&self) -> Time {
        let trunks = self.switches.iter().map(|switch| switch.trunks().count() as u64);
        let (switches, ports) = trunks.fold((0, 0), |sum, own| (sum.0 + own.min(1), sum.1 + own));
        let second = Time::from_secs(1).0;
        let period =
            (second * ports / PORTS_PER_SECOND).max(second * switches / SWITCHES_PER_SECOND);
        PROBE_PERIOD.max(Time(period))
    }

    /// Gives the timing of the link between two ports, for the fabric's `probe_period`.
    pub fn probe_timing(&self, ends: [&Port; 2], period: Time) -> ProbeTiming {
        let slowest = ends.iter().filter_map(|port| port.rate).min();
        let frame = slowest.map_or(Time(0), |rate| rate.time_for(frame_size(self.packet_size)));
        let retry = PROBE_PERIOD.max(Time(frame.0 * FRAMES_PER_PROBE));
        // Without a `delay`, the link may account for all of the fabric's round trip.
        let round_trip = ends[0].delay.map_or(self.rtt.unwrap_or_default(), |delay| delay + delay);
        ProbeTiming { period: period.max(retry), retry, round_trip }
    }
}

/// Watches one port. Read its counters when it is [`due`](Self::due), pass them to
/// [`on_reading`](Self::on_reading), and send the probes that this gives.
#[derive(Debug, Clone)]
pub struct PortMonitor {
    timing: ProbeTiming,
    due: Time,
    last: Option<ProbeCounts>,
    /// When a request was first seen to have left since the last arrival.
    first_miss: Option<Time>,
    /// The misses since the round trip of that request ended.
    misses: u32,
}

impl PortMonitor {
    pub fn new(timing: ProbeTiming, due: Time) -> Self {
        Self { timing, due, last: None, first_miss: None, misses: 0 }
    }

    pub fn due(&self) -> Time {
        self.due
    }

    /// A link that is not known to be `up` is always sent requests, since only an echo shows that
    /// both directions work.
    pub fn on_reading(
        &mut self,
        counts: ProbeCounts,
        is_up: bool,
        now: Time,
    ) -> (Option<Evidence>, &'static [Probe]) {
        let last = self.last.replace(counts).unwrap_or(counts);
        let has_heard = counts.received != last.received;
        let mut evidence = (counts.echoes > last.echoes).then_some(Evidence::Echo);
        if has_heard {
            (self.first_miss, self.misses) = (None, 0);
        } else if counts.requests > last.requests {
            let waited = now - *self.first_miss.get_or_insert(now);
            // The request left up to one reading before it was seen to.
            if waited + self.timing.retry >= self.timing.round_trip {
                self.misses = self.misses.saturating_add(1);
            }
            evidence = (self.misses >= MISSES).then_some(Evidence::Silence(waited));
        }
        let is_suspect = is_up && !has_heard && self.misses < MISSES;
        self.due = now + if is_suspect { self.timing.retry } else { self.timing.period };
        let probes: &[Probe] = match (has_heard, is_up) {
            (false, _) | (_, false) => &[Probe::UrgentRequest, Probe::Request],
            (true, true) if counts.sent == last.sent => &[Probe::Hello],
            (true, true) => &[],
        };
        (evidence, probes)
    }
}

#[cfg(test)]
mod tests;
