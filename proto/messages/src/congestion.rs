//! Converts senders and reactions to the messages that carry them to agents, and back.
//!
//! An algorithm that runs on real hosts needs a field here for each of its parameters. One that
//! lacks a field is refused when it is decoded, so that no host runs it with default values.

use quench_congestion::reaction::{Algorithm, Constants, RunsIn};
use quench_congestion::sender::Sender;
use quench_congestion::spec::Value;
use quench_units::{Bytes, Fraction, Packets, Rate, Time};

use crate::v1;

impl From<Fraction> for v1::Ratio {
    fn from(fraction: Fraction) -> Self {
        Self { numerator: fraction.numerator(), denominator: fraction.denominator() }
    }
}

impl v1::Ratio {
    /// Gives `None` if the denominator is 0.
    pub fn fraction(self) -> Option<Fraction> {
        (self.denominator != 0).then(|| Fraction::new(self.numerator, self.denominator))
    }
}

impl From<Sender> for v1::Sender {
    fn from(sender: Sender) -> Self {
        let ratio = |key| sender.value(key)?.get::<Fraction>().map(Into::into);
        let alpha = sender.value("alpha").and_then(Value::get::<Packets>);
        Self {
            algorithm: sender.algorithm().into(),
            g: ratio("g"),
            gamma: ratio("gamma"),
            alpha_packets: alpha.unwrap_or_default().0,
        }
    }
}

impl v1::Sender {
    /// Gives `None` if a real host does not know the algorithm, or if a value is missing.
    pub fn sender(&self) -> Option<Sender> {
        let value = |key: &str| match key {
            "g" => self.g?.fraction().map(Value::from),
            "gamma" => self.gamma?.fraction().map(Value::from),
            "alpha" => Some(Packets(self.alpha_packets).into()),
            _ => None,
        };
        Sender::from_values(&self.algorithm, value).filter(|sender| sender.runs_on_linux())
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
            algorithm: constants.algorithm.name().into(),
            g: Some(constants.g.into()),
            alpha_timer_ns: constants.alpha_timer.0,
            interval_ns: constants.interval.0,
        }
    }
}

impl v1::QcnConstants {
    /// Gives `None` if a real host does not know the algorithm, or if a ratio is missing or has a
    /// denominator of 0.
    pub fn constants(&self) -> Option<Constants> {
        let algorithm = *Algorithm::ALL.iter().find(|one| one.name() == self.algorithm)?;
        let values: &[(&str, Value)] = &[
            ("gd", self.gd?.fraction()?.into()),
            ("min_factor", self.min_factor?.fraction()?.into()),
            ("byte_cycle", Bytes(self.byte_cycle_bytes).into()),
            ("timer", Time(self.timer_ns).into()),
            ("threshold", self.threshold.into()),
            ("increase", Rate(self.increase_bps).into()),
            ("hyper_increase", Rate(self.hyper_increase_bps).into()),
            ("min_rate", Rate(self.min_rate_bps).into()),
            ("g", self.g?.fraction()?.into()),
            ("alpha_timer", Time(self.alpha_timer_ns).into()),
            ("interval", Time(self.interval_ns).into()),
        ];
        let value = |key: &str| values.iter().find(|(name, _)| *name == key).map(|it| it.1);
        let spec = algorithm.spec();
        let is_complete = spec.parameters.iter().all(|parameter| value(parameter.key).is_some());
        (spec.traits.runs_in == RunsIn::Agent && is_complete)
            .then(|| Constants { algorithm, ..Constants::standard() }.with(value))
    }
}

#[cfg(test)]
mod tests {
    use quench_congestion::spec::Spec;

    use super::*;

    fn highest<T>(spec: &Spec<T>) -> impl Fn(&str) -> Option<Value> {
        |key| Some(spec.parameter(key)?.range.ends()[1])
    }

    #[test]
    fn an_algorithm_reaches_a_host_with_all_its_parameters_if_linux_runs_it() {
        for spec in Sender::specs() {
            let sender = Sender::from_values(spec.name, highest(spec)).unwrap();
            let expected = sender.runs_on_linux().then_some(sender);
            assert_eq!(v1::Sender::from(sender).sender(), expected);
        }
        for &algorithm in Algorithm::ALL {
            let spec = algorithm.spec();
            let constants = Constants { algorithm, ..Constants::standard() }.with(highest(spec));
            let expected = (spec.traits.runs_in == RunsIn::Agent).then_some(constants);
            assert_eq!(v1::QcnConstants::from(constants).constants(), expected);
        }
    }
}
