//! The keys of a loop that a search may change, and the loop's values as a policy writes them.

use quench_congestion::reaction::{Algorithm, two_digits};
use quench_congestion::spec::Value;
use quench_mechanisms::qcn::Feedback;
use quench_mechanisms::{KeyValues, MIN_FRACTION};
use quench_units::{Bytes, Fraction, Packets, Rate, Time};

use super::RateLoop;
use crate::transient::Signal;

impl RateLoop {
    /// Lists the keys that matter most, apart from the threshold.
    pub fn knobs(&self) -> &'static [&'static str] {
        match self.constants.algorithm {
            Algorithm::Qcn | Algorithm::QcnAimd => {
                &["increase", "gd", "timer", "byte_cycle", "base"]
            }
            Algorithm::Dcqcn => {
                &["increase", "hyper_increase", "timer", "probability", "interval", "g"]
            }
            Algorithm::DcqcnNic => &[
                "rpg_ai_rate",
                "rpg_hai_rate",
                "rpg_time_reset",
                "probability",
                "rate_reduce_monitor_period",
                "dce_tcp_rtt",
            ],
        }
    }

    /// Returns Qeq, or the top of the ramp.
    pub fn threshold(&self) -> Packets {
        match self.signal {
            Signal::Qcn(point) => point.qeq,
            Signal::Marks(marking) => marking.max,
        }
    }

    /// Moves the threshold. A ramp keeps its shape.
    #[must_use]
    pub fn with_threshold(mut self, threshold: Packets) -> Self {
        match &mut self.signal {
            Signal::Qcn(point) => point.qeq = threshold,
            Signal::Marks(marking) => {
                marking.min = marking.min * Fraction::new(threshold.0, marking.max.0.max(1));
                marking.max = threshold;
            }
        }
        self
    }

    /// Multiplies one of the [`knobs`](Self::knobs), and rounds it to a value that the key takes.
    #[must_use]
    pub fn scaled(mut self, knob: &str, factor: f64) -> Self {
        match (knob, &mut self.signal) {
            ("base", Signal::Qcn(point)) => {
                point.sampling = scaled_fraction(point.sampling, factor).min(Fraction::new(1, 10));
            }
            ("probability", Signal::Marks(marking)) if marking.min != marking.max => {
                marking.probability = scaled_fraction(marking.probability, factor);
            }
            _ => {
                let before = self.constants;
                let Some(parameter) = before.algorithm.spec().parameter(knob) else { return self };
                let value =
                    before.get(knob).map(|value| scaled(value, factor, parameter.range.ends()));
                self.constants = before.with(|key| value.filter(|_| key == knob));
                if knob == "increase" && self.qeq().is_some() {
                    return self.scaled("hyper_increase", factor);
                }
            }
        }
        self
    }

    /// Lists all of the loop's keys with their values, such as `qcn.qeq` and `reaction.gd`.
    pub fn keys(&self) -> KeyValues {
        let mut keys = match self.signal {
            Signal::Qcn(point) => {
                let mut keys =
                    vec![("qcn.qeq", point.qeq.to_string()), ("qcn.w", point.w.to_string())];
                keys.extend(match point.adaptive {
                    true => vec![
                        ("qcn.sampling", "adaptive".into()),
                        ("qcn.base", point.sampling.to_string()),
                    ],
                    false => vec![("qcn.sampling", point.sampling.to_string())],
                });
                keys.extend(
                    (point.feedback == Feedback::Fair).then(|| ("qcn.feedback", "fair".into())),
                );
                keys
            }
            Signal::Marks(marking) => vec![
                ("ecn.min", marking.min.to_string()),
                ("ecn.max", marking.max.to_string()),
                ("ecn.probability", marking.probability.to_string()),
            ],
        };
        keys.push(("reaction.algorithm", self.constants.algorithm.name().into()));
        let own = keys.into_iter().map(|(key, value)| (key.into(), value));
        let constant = |(key, value): (_, Value)| (format!("reaction.{key}"), value.to_string());
        own.chain(self.constants.used().map(constant)).collect()
    }
}

fn scaled_fraction(value: Fraction, factor: f64) -> Fraction {
    let billionths = two_digits(value.as_f64() * factor * 1e9);
    Fraction::new(billionths, 1_000_000_000).clamp(MIN_FRACTION, Fraction::ONE)
}

/// A NIC counts whole microseconds, and whole multiples of a key's least rate.
fn scaled(value: Value, factor: f64, ends: [Value; 2]) -> Value {
    let times = |n: u64, unit: u64, [low, high]: [u64; 2]| {
        (two_digits(n as f64 * factor / unit as f64) * unit).clamp(low, high)
    };
    match (value, ends) {
        (Value::Fraction(it), [Value::Fraction(low), Value::Fraction(high)]) => {
            scaled_fraction(it, factor).clamp(low, high).into()
        }
        (Value::Bytes(it), [Value::Bytes(low), Value::Bytes(high)]) => {
            Bytes(times(it.0, 1000, [low.0, high.0])).into()
        }
        (Value::Time(it), [Value::Time(low), Value::Time(high)]) => {
            Time(times(it.0, 1000, [low.0, high.0])).into()
        }
        (Value::Rate(it), [Value::Rate(low), Value::Rate(high)]) => {
            Rate(times(it.0, low.0.max(1), [low.0, high.0])).into()
        }
        _ => value,
    }
}
