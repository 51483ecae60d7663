//! TCP senders, and their control laws.
//!
//! The laws count in fixed point, so the agent's eBPF senders are tested to give the very same
//! window after every ACK.

mod alpha;
mod cubic;
mod dctcp;
mod fast;
mod law;
mod reno;
mod rtt_fair;
mod window;

use std::fmt;

pub use cubic::Cubic;
pub use dctcp::Dctcp;
pub use fast::Fast;
pub use law::{Ack, FIXED_ONE, Law};
pub use reno::Reno;
pub use rtt_fair::DctcpRttFair;
use serde::Serialize;
pub use window::Window;

use crate::units::{Fraction, Packets, Time};

/// A host's TCP congestion control.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize)]
#[serde(tag = "algorithm", rename_all = "kebab-case")]
pub enum Sender {
    Cubic,
    Reno,
    /// RFC 8257.
    Dctcp {
        g: Fraction,
    },
    /// DCTCP that acts on every ACK: equation 36 of "Analysis of DCTCP", by Alizadeh, Javanmard
    /// and Prabhakar.
    DctcpRttFair {
        g: Fraction,
    },
    /// Each flow moves its window, with the gain `gamma`, toward having `alpha` packets queued.
    Fast {
        gamma: Fraction,
        alpha: Packets,
    },
}

impl Sender {
    /// Each algorithm, with its defaults.
    pub fn all() -> [Self; 5] {
        [
            Self::Dctcp { g: Fraction::new(1, 16) },
            Self::DctcpRttFair { g: Fraction::new(1, 16) },
            Self::Fast { gamma: Fraction::new(1, 2), alpha: Packets(10) },
            Self::Cubic,
            Self::Reno,
        ]
    }

    /// DCTCP's g.
    pub fn gain(self) -> Option<Fraction> {
        if let Self::Dctcp { g } | Self::DctcpRttFair { g } = self { Some(g) } else { None }
    }

    /// Whether it works only where switches mark, and the receiver runs such a sender too.
    pub fn needs_ecn(self) -> bool {
        self.gain().is_some()
    }

    /// The law for a new connection, whose handshake took `rtt`. A host takes [`Cubic`] and [`Reno`]
    /// from its kernel, so they have none.
    pub fn law(self, rtt: Time) -> Option<Box<dyn Law>> {
        match self {
            Self::Dctcp { g } => Some(Box::new(Dctcp::new(g))),
            Self::DctcpRttFair { g } => Some(Box::new(DctcpRttFair::new(g))),
            Self::Fast { gamma, alpha } => Some(Box::new(Fast::new(gamma, alpha, rtt))),
            Self::Cubic | Self::Reno => None,
        }
    }

    /// The word for it in a policy.
    pub fn algorithm(self) -> &'static str {
        match self {
            Self::Cubic => "cubic",
            Self::Reno => "reno",
            Self::Dctcp { .. } => "dctcp",
            Self::DctcpRttFair { .. } => "dctcp-rtt-fair",
            Self::Fast { .. } => "fast",
        }
    }
}

impl fmt::Display for Sender {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.algorithm())?;
        match self {
            Self::Dctcp { g } | Self::DctcpRttFair { g } => write!(f, ", g = {g}"),
            Self::Fast { gamma, alpha } => write!(f, ", gamma = {gamma}, alpha = {alpha}"),
            Self::Cubic | Self::Reno => Ok(()),
        }
    }
}
