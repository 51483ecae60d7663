//! Builders, tolerances and random settings that the tests share.

use std::fmt::Debug;
use std::str::FromStr;

use quench_analysis::numerics::delay::{Derivative, Integrator};
use quench_analysis::review::Review;
use quench_analysis::study::{AnalysisResults, MODELS, SweepPlan};
use quench_analysis::{Flows, ParameterError, Port};
use quench_fabric::Fabric;
use quench_units::{Bytes, Fraction};
use quench_yaml::Source;
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

pub fn parse<T: FromStr<Err: Debug>>(text: &str) -> T {
    text.parse().unwrap()
}

pub fn port(rate: &str) -> Port {
    Port { rate: parse(rate), packet_size: Bytes(1500) }
}

pub fn flows(count: u64, rtt: &str) -> Flows {
    Flows { count, rtt: parse(rtt) }
}

pub fn fraction(value: f64) -> Fraction {
    parse(&format!("{value:.8e}"))
}

/// Parses a model's name followed by its flags. No value may contain a space.
pub fn plan(line: &str) -> Result<SweepPlan, ParameterError> {
    let words: Vec<_> = line.split_whitespace().collect();
    let model = MODELS.iter().find(|model| model.name == words[0]).unwrap();
    let is_known = |pair: &[&str]| model.parameters.iter().any(|known| pair[0][2..] == *known.flag);
    assert!(words[1..].chunks(2).all(is_known), "{line}");
    model.plan(|flag| {
        words[1..].chunks(2).rfind(|pair| pair[0][2..] == *flag).map(|pair| pair[1].into())
    })
}

pub fn study(line: &str) -> AnalysisResults {
    plan(line).unwrap().run(|| {})
}

/// Builds one switch with two ports and the papers' frames of 1500 B. `keys` are added to the
/// fabric.
pub fn fabric(rate: &str, buffer: u64, keys: &str) -> Fabric {
    let [one, two] = [1, 2].map(|id| format!("{{id: {id}, rate: {rate}, buffer: {buffer} pkt}}"));
    let switch = format!("{{name: s1, address: 'a:1', target: embedded, ports: [{one}, {two}]}}");
    let text = format!("{{version: 1, packet_size: 1486 B, {keys}, switches: [{switch}]}}");
    quench_targets::read_fabric(&Source::new("fabric.yaml", &text)).unwrap()
}

pub fn review(policy: &str, fabric: &Fabric) -> Review {
    let (policy, plan) =
        quench_targets::read_policy(&Source::new("p.yaml", policy), fabric).unwrap();
    Review::new(&policy, fabric, &plan)
}

/// Asserts that `value` rounds to `printed`, give or take one in the last digit.
#[track_caller]
pub fn assert_rounds_to(value: f64, printed: &str) {
    let digit = 0.1f64.powi(printed.split_once('.').map_or(0, |(_, rest)| rest.len() as i32));
    assert!((value - parse::<f64>(printed)).abs() <= 1.5 * digit, "{value} is not {printed}");
}

#[track_caller]
pub fn assert_near(value: f64, expected: f64, part: f64) {
    assert!((value - expected).abs() <= part * expected.abs(), "{value} is not {expected}");
}

/// Asserts agreement within 3%, the tolerance for figures that come from a trajectory.
#[track_caller]
pub fn assert_within_3_percent(value: f64, expected: f64) {
    assert_near(value, expected, 0.03);
}

pub struct Random(Xoshiro256PlusPlus);

impl Random {
    pub fn new(seed: u64) -> Self {
        Self(Xoshiro256PlusPlus::seed_from_u64(seed))
    }

    /// Draws from a log-uniform distribution.
    pub fn log_uniform(&mut self, low: f64, high: f64) -> f64 {
        self.0.random_range(low.ln()..high.ln()).exp()
    }

    pub fn integer(&mut self, low: u64, high: u64) -> u64 {
        self.log_uniform(low as f64, high as f64 + 1.0) as u64
    }

    /// Like [`network`](Self::network), for 1 to 100 Gb/s, 8 to 200 us and 2 to 100 flows.
    pub fn datacenter(&mut self) -> (String, String) {
        let (rtt, flows) = (self.integer(8, 200), self.integer(2, 100));
        let keys = format!(
            "rtt: {}us..{rtt}us, flows: {}..{flows}",
            self.integer(8, rtt),
            self.integer(2, flows)
        );
        (format!("{} Gb/s", self.integer(1, 100)), keys)
    }

    /// Draws a rate from 10 Mb/s to 800 Gb/s, and the fabric keys for ranges of RTTs and flow
    /// counts.
    pub fn network(&mut self) -> (String, String) {
        let (rtt, flows) = (self.integer(10, 2000), self.integer(1, 10_000));
        let (near, few) = (self.integer(5, rtt), self.integer(1, flows));
        let rtt = format!("{{min: {near} us, max: {rtt} us}}");
        let keys = format!("rtt: {rtt}, flows: {{min: {few}, max: {flows}}}");
        (format!("{} Mb/s", self.integer(10, 800_000)), keys)
    }
}

/// The multiples of a margin at which to integrate a loop, and whether it must be unstable there.
pub const EITHER_SIDE: [(f64, bool); 2] = [(0.98, false), (1.02, true)];

/// Returns whether a linear system's first variable oscillates more at the end of a run than
/// halfway through. It measures the change per step, so that a slow drift does not hide the
/// oscillation.
pub fn grows(
    start: Vec<f64>,
    delay: f64,
    step: f64,
    end: f64,
    derivative: impl Derivative,
) -> bool {
    let (mut swings, mut last) = ([0f64; 4], start[0]);
    Integrator::new(start, delay).run(end, step, &derivative, |now| {
        let swing = &mut swings[((4.0 * now.time / end) as usize).min(3)];
        *swing = swing.max((now.state[0] - last).abs());
        last = now.state[0];
    });
    swings[3] > swings[1]
}
