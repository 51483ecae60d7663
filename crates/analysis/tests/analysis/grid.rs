//! Runs every model from 10 Mb/s to 800 Gb/s and from 1 to 10,000 flows, and checks that its output
//! is sane.

use serde_json::Value;

use crate::support::{Random, plan};

/// The figures that a model may omit. JSON writes NaN as null, so any other null is a NaN.
const OPTIONAL: [&str; 7] = [
    "period_s",
    "spectral_radius",
    "convergence",
    "target_rate_bps",
    "delay_margin_s",
    "critical_gamma",
    "loop_delay_s",
];

fn check(line: &str, path: &str, value: &Value) {
    let is_share = ["throughput", "utilization", "jain", "marking_probability"]
        .iter()
        .any(|end| path.ends_with(end));
    match value {
        Value::Object(map) => {
            map.iter().for_each(|(key, value)| check(line, &format!("{path}.{key}"), value))
        }
        Value::Array(all) => all.iter().for_each(|value| check(line, path, value)),
        Value::Null => {
            assert!(path.split('.').any(|key| OPTIONAL.contains(&key)), "{line}: {path}")
        }
        Value::String(text) => {
            assert!(!text.contains("NaN") && !text.contains(" inf"), "{line}: {text}")
        }
        Value::Number(_) if path.starts_with(".parameters") => {}
        Value::Number(number) => {
            let max = if is_share { 1.0 + 1e-9 } else { 1e19 };
            assert!((0.0..=max).contains(&number.as_f64().unwrap()), "{line}: {path} is {number}");
        }
        Value::Bool(_) => {}
    }
}

/// Checks the output for one command line. Returns false if the model reports that the setting is
/// outside its range.
fn has_sane_output(line: &str, with_plots: bool) -> bool {
    let study = match plan(line) {
        Ok(plan) => plan.run(|| {}),
        Err(error) => {
            assert!(error.outside_model, "{line}: {error}");
            return false;
        }
    };
    let json = study.json();
    check(line, "", &json);
    assert!(!line.starts_with("dctcp") || json["outcome"] != "unstable", "{line}");
    for (name, text) in if with_plots { study.files() } else { Vec::new() } {
        assert!(
            !text.contains("NaN") && !text.contains(",inf") && !text.contains(",-inf"),
            "{line}: {name}"
        );
    }
    true
}

fn lines(rate: &str, flows: u64, rtt_us: f64) -> [String; 7] {
    let (common, rtt) = (format!("--rate {rate} --flows {flows}"), format!("--rtt {rtt_us}us"));
    [
        format!("dctcp {common} {rtt} --k 20pkt"),
        format!("qcn {common} {rtt}"),
        format!("qcn-aimd {common} {rtt} --gd-per-step 1/128"),
        format!("bounds {common} {rtt}"),
        format!("aqm {common} {rtt} --slope 0.001 --marker red --min 5pkt"),
        format!("link {common} {rtt} --window 100000"),
        format!("fast {common} {rtt},{}us --alpha 10", 3.0 * rtt_us),
    ]
}

#[test]
fn the_corners_give_figures_or_say_that_they_are_outside_the_model() {
    for (rate, flows, outside) in
        [("10Mb/s", 1, 2), ("10Mb/s", 10_000, 2), ("800Gb/s", 1, 0), ("800Gb/s", 10_000, 2)]
    {
        // The TCP-like sources of `bounds` and `aqm` each need more than one packet per round trip.
        let rejected =
            lines(rate, flows, 100.0).into_iter().filter(|line| !has_sane_output(line, false));
        assert_eq!(rejected.count(), outside, "{rate} {flows}");
    }
}

#[test]
#[ignore = "it takes minutes"]
fn the_whole_grid_with_its_plots() {
    let mut valid = 0;
    for rate in ["10Mb/s", "1Gb/s", "40Gb/s", "800Gb/s"] {
        for (flows, rtt) in
            [1, 10, 300, 10_000].into_iter().flat_map(|n| [2.0, 200.0, 2e4].map(|rtt| (n, rtt)))
        {
            valid +=
                lines(rate, flows, rtt).iter().filter(|line| has_sane_output(line, true)).count();
        }
    }
    assert!(valid > 250, "{valid}");
}

#[test]
#[ignore = "it takes minutes"]
fn random_settings_of_every_flag() {
    let (mut random, mut valid) = (Random::new(7), 0);
    let templates = [
        "dctcp --rate R --flows N --rtt T --k [0.4,2000]pkt --g {0.001,1}",
        "dctcp --rate R --flows N,N --rtt T,T --k [0.4,2000]pkt --g {0.001,1}",
        "qcn --rate R --flows N --rtt T --qeq [1,2000]pkt --w {0.1,16} --sampling {1e-4,1} --gd {1e-5,1} --ai-rate [1e3,1e9]b/s --byte-cycle [1500,1e8]B --threshold [0.4,20]",
        "qcn-aimd --rate R --flows N --rtt T --w {0.1,16} --sampling {1e-4,1} --gd-per-step {1e-5,0.5} --ai-rate [1e3,1e9]b/s",
        "averaging --numerator {0.01,100},{0.01,100} --denominator 1,{0.01,100},{0.01,100},{0.01,100} --gain {1e-4,10} --period [1e2,1e7]us --delay [1,1e8]us",
        "rcp --alpha {0.01,2} --beta {0.01,2} --period [1e2,1e5]us --assumed-rtt [1e2,1e5]us --rtt T",
        "bounds --rate R --flows N,N --rtt T,T --beta {0.1,10}",
        "bounds --rate R --flows N,N --rtt T,T --source proportionally-fair --increase [1e3,1e9]b/s --beta {0.1,1e4} --exponent {1,100}",
        "aqm --rate R --flows N --rtt T --slope {1e-7,1} --virtual-capacity {0.5,1} --cross-traffic [1,4e6]b/s --gain {0.01,100}",
        "aqm --rate R --flows N --rtt T --slope {1e-7,1} --marker red --min [0.4,1e4]pkt --source proportionally-fair --weight {0.01,1e4} --gain {0.01,1e4}",
        "link --rate R --flows N,N --rtt T,T --window [1,1e6],[1,1e6] --window-step {0.001,10} --cross-traffic [1,9e6]b/s",
        "fast --rate R --flows N,N,N --rtt T,T,T --alpha [1,1000] --gamma {0.01,4} --cross-traffic [1,9e6]b/s",
    ];
    for (case, template) in templates.repeat(40).into_iter().enumerate() {
        let mut line = template
            .replace('R', "[1e7,8e11]b/s")
            .replace('N', "[1,1e4]")
            .replace('T', "[1,1e5]us");
        // Square brackets hold the range of an integer, and braces hold the range of a real number.
        while let Some((start, end)) = line.find(['[', '{']).zip(line.find([']', '}'])) {
            let (low, high) = line[start + 1..end].split_once(',').unwrap();
            let value = random.log_uniform(low.parse().unwrap(), high.parse().unwrap());
            let text = if line[start..].starts_with('[') {
                format!("{value:.0}")
            } else {
                format!("{value:.3e}")
            };
            line.replace_range(start..=end, &text);
        }
        valid += usize::from(has_sane_output(&line, case < 5 * templates.len()));
    }
    assert!(valid > 350, "{valid}");
}
