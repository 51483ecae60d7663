//! HPCC's header, which stands between IP and the transport. `p4/include/quench/hpcc.p4` stamps it.

use quench_units::{Rate, Time};

/// RFC 3692 sets this IP protocol aside for experiments.
pub const PROTOCOL: u8 = 254;
/// How many ports' records a header holds.
pub const MAX_HOPS: usize = 5;
/// On a slower link, a few queued frames take longer than a record can tell.
pub const MIN_LINK_RATE: Rate = Rate::from_mbps(1000);

const IS_ECHO: u8 = 0x80;
const CLOCK_BITS: u32 = 22;
const QUEUE_BITS: u32 = 20;

/// What one port wrote as a packet left it.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Record(u64);

/// The records of the last ports that a packet crossed, the latest first.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Path {
    /// How many ports the packet crossed, which may be more than it has records for.
    pub hops: u8,
    pub records: [Record; MAX_HOPS],
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Header {
    /// The IP protocol number of the transport.
    pub protocol: u8,
    /// Whether `path` is that of the other direction, which no port changes.
    pub is_echo: bool,
    pub path: Path,
}

fn wrapped(nanoseconds: u64) -> u64 {
    nanoseconds % (1 << CLOCK_BITS)
}

impl Record {
    /// At `clock`, the port had been sending for `busy`, and its queue would drain in `queued`.
    pub fn new(clock: Time, busy: Time, queued: Time) -> Self {
        let times = wrapped(clock.0) << CLOCK_BITS | wrapped(busy.0);
        Self(times << QUEUE_BITS | queued.0.min((1 << QUEUE_BITS) - 1))
    }

    pub fn queued(self) -> Time {
        Time(self.0 % (1 << QUEUE_BITS))
    }

    /// Gives the time since an `earlier` record of the same port, and how much of it the port sent.
    pub fn since(self, earlier: Self) -> [Time; 2] {
        [QUEUE_BITS + CLOCK_BITS, QUEUE_BITS]
            .map(|shift| Time(wrapped((self.0 >> shift).wrapping_sub(earlier.0 >> shift))))
    }
}

impl Path {
    pub fn records(&self) -> &[Record] {
        &self.records[..usize::from(self.hops).min(MAX_HOPS)]
    }
}

impl Header {
    pub const LENGTH: usize = 2 + 8 * MAX_HOPS;

    pub fn write(self, frame: &mut impl Extend<u8>) {
        frame.extend([self.protocol, self.path.hops | if self.is_echo { IS_ECHO } else { 0 }]);
        self.path.records.iter().for_each(|record| frame.extend(record.0.to_be_bytes()));
    }

    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let [protocol, hops, rest @ ..] = bytes.first_chunk::<{ Self::LENGTH }>()?;
        let records = std::array::from_fn(|at| Record(u64::from_be_bytes(rest.as_chunks().0[at])));
        let path = Path { hops: hops & !IS_ECHO, records };
        Some(Self { protocol: *protocol, is_echo: hops & IS_ECHO != 0, path })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn differences_survive_the_wrap_of_a_records_clocks() {
        let earlier = Record::new(Time(4_194_300), Time(8_388_000), Time(0));
        let later = Record::new(Time(4_195_300), Time(8_388_900), Time(5_000_000));
        assert_eq!(
            (later.since(earlier), later.queued()),
            ([Time(1000), Time(900)], Time(1_048_575))
        );
    }
}
