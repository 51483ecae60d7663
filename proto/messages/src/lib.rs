//! The messages of the `quench.v1` API, which the `.proto` files of `proto/api/` document.

pub mod window;

use std::fmt;

use quench_congestion::qcn::{Algorithm, Constants};
use quench_congestion::tcp::Sender;
use quench_units::{Bytes, Fraction, Packets, Rate, Time};
use serde::Serializer;

pub mod v1 {
    include!(concat!(env!("OUT_DIR"), "/quench.v1.rs"));
}

/// The encoded `FileDescriptorSet` of the API, for server reflection.
pub const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.bin"));

impl v1::device::Kind {
    /// What tables and JSON call it.
    pub fn word(self) -> &'static str {
        if self == Self::Switch { "switch" } else { "host" }
    }
}

/// One line on where it stands.
impl fmt::Display for v1::Rollout {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { revision, stage, stages, switches, reason, stalled, .. } = self;
        write!(f, "The rollout of revision {revision} ")?;
        match (self.state(), &switches[..]) {
            (v1::rollout::State::Done, _) => write!(f, "is done."),
            (v1::rollout::State::RolledBack, _) => write!(f, "was rolled back: {reason}."),
            (v1::rollout::State::Held, _) => {
                write!(f, "is held at stage {stage} of {stages}: {reason}.")
            }
            _ if !stalled.is_empty() => {
                write!(f, "is stalled at stage {stage} of {stages}.")
            }
            (_, []) => write!(f, "is measuring the period before it."),
            (_, [one]) => write!(f, "is at stage {stage} of {stages}: {one}."),
            (_, [first, .., last]) => {
                let count = switches.len();
                write!(f, "is at stage {stage} of {stages}: {count} switches, {first} to {last}.")
            }
        }
    }
}

fn kind_as_word<S: Serializer>(kind: &i32, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_str(v1::device::Kind::try_from(*kind).unwrap_or_default().word())
}

fn state_as_word<S: Serializer>(state: &i32, serializer: S) -> Result<S::Ok, S::Error> {
    let name = v1::rollout::State::try_from(*state).unwrap_or_default().as_str_name();
    serializer.serialize_str(&name.trim_start_matches("STATE_").to_lowercase())
}

impl From<Fraction> for v1::Ratio {
    fn from(fraction: Fraction) -> Self {
        Self { numerator: fraction.numerator(), denominator: fraction.denominator() }
    }
}

impl v1::Ratio {
    /// `None` if the denominator is 0.
    pub fn fraction(self) -> Option<Fraction> {
        (self.denominator != 0).then(|| Fraction::new(self.numerator, self.denominator))
    }
}

impl From<Sender> for v1::Sender {
    fn from(sender: Sender) -> Self {
        let (algorithm, g) = (sender.algorithm().into(), sender.gain().map(Into::into));
        let mut message = Self { algorithm, g, ..Self::default() };
        if let Sender::Fast { gamma, alpha } = sender {
            (message.gamma, message.alpha_packets) = (Some(gamma.into()), alpha.0);
        }
        message
    }
}

impl v1::Sender {
    /// `None` if the algorithm is unknown to a real host, or lacks a value.
    pub fn sender(&self) -> Option<Sender> {
        let mut sender = Sender::all().into_iter().find(|one| one.algorithm() == self.algorithm)?;
        match &mut sender {
            Sender::Dctcp { g } | Sender::DctcpRttFair { g } => *g = self.g?.fraction()?,
            Sender::Fast { gamma, alpha } => {
                (*gamma, *alpha) = (self.gamma?.fraction()?, Packets(self.alpha_packets));
            }
            _ => {}
        }
        sender.runs_on_linux().then_some(sender)
    }
}

impl From<Constants> for v1::QcnConstants {
    fn from(constants: Constants) -> Self {
        Self {
            gd: Some(constants.gd.into()),
            min_factor: Some(constants.min_factor.into()),
            byte_cycle_bytes: constants.byte_cycle.0,
            timer_ns: constants.timer.0,
            threshold: constants.threshold,
            increase_bps: constants.increase.0,
            hyper_increase_bps: constants.hyper_increase.0,
            min_rate_bps: constants.min_rate.0,
            algorithm: constants.algorithm.word().into(),
            g: Some(constants.g.into()),
            alpha_timer_ns: constants.alpha_timer.0,
            interval_ns: constants.interval.0,
        }
    }
}

impl v1::QcnConstants {
    /// `None` if the algorithm is unknown, or a ratio is missing or has a denominator of 0.
    pub fn constants(&self) -> Option<Constants> {
        let mut constants = Constants::standard();
        constants.gd = self.gd?.fraction()?;
        constants.min_factor = self.min_factor?.fraction()?;
        constants.byte_cycle = Bytes(self.byte_cycle_bytes);
        constants.timer = Time(self.timer_ns);
        constants.threshold = self.threshold;
        constants.increase = Rate(self.increase_bps);
        constants.hyper_increase = Rate(self.hyper_increase_bps);
        constants.min_rate = Rate(self.min_rate_bps);
        constants.algorithm =
            Algorithm::ALL.into_iter().find(|one| one.word() == self.algorithm)?;
        constants.g = self.g?.fraction()?;
        constants.alpha_timer = Time(self.alpha_timer_ns);
        constants.interval = Time(self.interval_ns);
        Some(constants)
    }
}
