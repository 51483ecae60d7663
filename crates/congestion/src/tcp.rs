//! TCP senders, and their control laws.
//!
//! The laws that the agent has in eBPF count in fixed point, so the two are tested to give the very
//! same window after every ACK.

mod alpha;
mod cubic;
mod dctcp;
mod fast;
mod fixed;
mod law;
mod primal;
mod rcp;
mod reno;
mod rtt_fair;
mod window;

use std::fmt;

pub use cubic::Cubic;
pub use dctcp::Dctcp;
pub use fast::Fast;
pub use fixed::Fixed;
pub use law::{Ack, FIXED_ONE, Law};
pub use primal::Primal;
pub use rcp::Rcp;
pub use reno::Reno;
pub use rtt_fair::DctcpRttFair;
use serde::Serialize;
pub use window::Window;

use quench_units::{Fraction, Packets, Time};

/// A host's TCP congestion control.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize)]
#[serde(tag = "algorithm", rename_all = "kebab-case")]
pub enum Sender {
    Cubic,
    Reno,
    /// Reno that also halves its window at a mark, once in a round trip (RFC 3168).
    RenoEcn,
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
    /// These two set a rate, as [`Primal`] says.
    ProportionallyFair {
        gain: Fraction,
        weight: Fraction,
    },
    TcpLike {
        gain: Fraction,
        weight: Fraction,
    },
    Rcp,
    Fixed {
        window: Packets,
    },
}

impl Sender {
    /// Each algorithm, with its defaults.
    pub fn all() -> [Self; 10] {
        [
            Self::Dctcp { g: Fraction::new(1, 16) },
            Self::DctcpRttFair { g: Fraction::new(1, 16) },
            Self::Fast { gamma: Fraction::new(1, 2), alpha: Packets(10) },
            Self::Cubic,
            Self::Reno,
            Self::RenoEcn,
            Self::ProportionallyFair { gain: Fraction::ONE, weight: Fraction::ONE },
            // Like Reno: a mark halves the rate, and a round trip adds a packet to the window.
            Self::TcpLike { gain: Fraction::new(1, 2), weight: Fraction::new(2, 1) },
            Self::Rcp,
            Self::Fixed { window: Packets(10) },
        ]
    }

    /// Whether the agent can give it to a real host.
    pub fn runs_on_linux(self) -> bool {
        !(self.is_primal() || matches!(self, Self::Rcp | Self::Fixed { .. }))
    }

    fn is_primal(self) -> bool {
        matches!(self, Self::ProportionallyFair { .. } | Self::TcpLike { .. })
    }

    /// DCTCP's g.
    pub fn gain(self) -> Option<Fraction> {
        if let Self::Dctcp { g } | Self::DctcpRttFair { g } = self { Some(g) } else { None }
    }

    /// Whether it works only where switches mark, and the receiver runs such a sender too.
    pub fn needs_ecn(self) -> bool {
        self.gain().is_some() || self.is_primal() || self == Self::RenoEcn
    }

    /// The law for a new connection, whose handshake took `rtt`. A host takes [`Cubic`] and [`Reno`]
    /// from its kernel, so they have none.
    pub fn law(self, rtt: Time) -> Option<Box<dyn Law>> {
        match self {
            Self::Dctcp { g } => Some(Box::new(Dctcp::new(g))),
            Self::DctcpRttFair { g } => Some(Box::new(DctcpRttFair::new(g))),
            Self::Fast { gamma, alpha } => Some(Box::new(Fast::new(gamma, alpha, rtt))),
            // With no gain, alpha stays at 1.
            Self::RenoEcn => Some(Box::new(Dctcp::new(Fraction::ZERO))),
            Self::ProportionallyFair { gain, weight } => {
                Some(Box::new(Primal::proportionally_fair(gain, weight)))
            }
            Self::TcpLike { gain, weight } => Some(Box::new(Primal::tcp_like(gain, weight))),
            Self::Rcp => Some(Box::new(Rcp::default())),
            Self::Fixed { window } => Some(Box::new(Fixed::new(window))),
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
            Self::RenoEcn => "reno-ecn",
            Self::ProportionallyFair { .. } => "proportionally-fair",
            Self::TcpLike { .. } => "tcp-like",
            Self::Rcp => "rcp",
            Self::Fixed { .. } => "fixed",
        }
    }
}

impl fmt::Display for Sender {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.algorithm())?;
        match self {
            Self::Dctcp { g } | Self::DctcpRttFair { g } => write!(f, ", g = {g}"),
            Self::Fast { gamma, alpha } => write!(f, ", gamma = {gamma}, alpha = {alpha}"),
            Self::ProportionallyFair { gain, weight } | Self::TcpLike { gain, weight } => {
                write!(f, ", gain = {gain}, weight = {weight}")
            }
            Self::Fixed { window } => write!(f, ", window = {window}"),
            Self::Cubic | Self::Reno | Self::RenoEcn | Self::Rcp => Ok(()),
        }
    }
}
