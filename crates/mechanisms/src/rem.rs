//! REM's marking (Athuraliya, Low, Li and Yin, "REM: Active Queue Management").

use std::ops::RangeInclusive;

use quench_units::{Fraction, Packets};

use crate::{
    Action, Control, EgressPort, Link, Mechanism, PROBABILITY_ONE, Scope, fractions_up_to,
};

const MARKER: Control = Control {
    key: "rem",
    name: "QuenchRemMarker",
    file: "rem.p4",
    table: "quench_rem",
    scope: Scope::Class,
    uses_bit: Some(2),
};

quench_yaml::mapping! {
    /// Marks packets as REM does, in place of `ecn`.
    #[derive(Debug, Clone, Copy, PartialEq, Eq)]
    pub struct RemConfig {
        /// The marking probability is 1 - exp(-gamma depth), where the depth is in packets.
        gamma: Fraction = fractions_up_to(Fraction::ONE), required "0.0075";
    }
}

impl Mechanism for RemConfig {
    const KEY: &'static str = MARKER.key;
    const CONTROLS: &'static [Control] = &[MARKER];
    const MARKS: bool = true;
    const EXCLUDED_BY: Option<(&'static str, &'static str)> =
        Some(("ecn", "marks in place of `ecn`, and cannot stand beside it"));

    type Settings = Self;

    fn resolve(&self, _: EgressPort<'_>) -> Self {
        *self
    }

    fn actions(rem: Self, link: Link) -> Vec<(&'static Control, Action)> {
        let gamma = rem.gamma.as_f64() / link.depth_per_packet as f64;
        let halvings = gamma * std::f64::consts::LOG2_E * PROBABILITY_ONE as f64;
        vec![(&MARKER, ("quench_price", vec![("halvings", halvings.round() as u64)]))]
    }

    /// REM has no threshold, so its range ends at the depth where it marks 22% of the packets.
    fn queue_range(rem: Self) -> Option<RangeInclusive<Packets>> {
        Some(Packets(0)..=Packets((0.25 / rem.gamma.as_f64()) as u64))
    }
}
