//! RCP's header, which stands between IP and the transport. `p4/include/quench/rcp.p4` stamps it.

use quench_units::Rate;

/// RFC 3692 sets this IP protocol aside for experiments.
pub const PROTOCOL: u8 = 253;
/// The unit of a rate in the header.
pub const UNIT: Rate = Rate(1000);
/// The highest rate that a header can hold.
pub const MAX_RATE: Rate = Rate(u32::MAX as u64 * UNIT.0);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Header {
    /// The IP protocol number of the transport.
    pub protocol: u8,
    /// The lowest rate that any port so far has offered. A sender starts it at [`MAX_RATE`].
    pub rate: Rate,
    /// The `rate` that last arrived from the other end, or 0.
    pub echo: Rate,
}

impl Header {
    pub const LENGTH: usize = 12;

    pub fn to_bytes(self) -> [u8; Self::LENGTH] {
        let word = |rate: Rate| ((rate.min(MAX_RATE).0 / UNIT.0) as u32).to_be_bytes();
        let mut bytes = [0; Self::LENGTH];
        bytes[0] = self.protocol;
        bytes[4..8].copy_from_slice(&word(self.rate));
        bytes[8..].copy_from_slice(&word(self.echo));
        bytes
    }

    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let rate = |at: usize| {
            let word = u32::from_be_bytes(*bytes.get(at..)?.first_chunk()?);
            Some(Rate(u64::from(word) * UNIT.0))
        };
        Some(Self { protocol: *bytes.first()?, rate: rate(4)?, echo: rate(8)? })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_header_has_its_rates_in_kilobits() {
        let header = Header { protocol: 6, rate: MAX_RATE, echo: Rate::from_mbps(10_000) };
        let bytes = [6, 0, 0, 0, 0xff, 0xff, 0xff, 0xff, 0x00, 0x98, 0x96, 0x80];
        assert_eq!((header.to_bytes(), Header::parse(&bytes)), (bytes, Some(header)));
        assert_eq!(Header::parse(&bytes[..11]), None);
    }
}
