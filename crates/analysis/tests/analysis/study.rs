//! Tests the logic of `quench analyze`, from flags to verdicts, sweeps and files.

use quench_analysis::study::MODELS;
use serde_json::{Value, json};

use crate::support::*;

const DCTCP: &str = "dctcp --rate 10Gb/s --rtt 100us --flows 2 --k 65pkt";
const QCN: &str = "qcn --rate 10Gb/s --flows 10";
const PLANT: &str = "averaging --numerator 1,1 --denominator 1,1.6,0.8,0.6 --gain 1/8 --period 1s";
const RCP: &str = "rcp --alpha 0.1 --beta 1 --period 50ms --assumed-rtt 20ms";
const BOUNDS: &str = "bounds --rate 24kb/s --packet-size 1B --rtt 4s";
const AQM: &str = "aqm --rate 960Mb/s --flows 1000 --rtt 100ms --cross-traffic 240Mb/s --virtual-capacity 85% --slope 0.0075";
const LINK: &str = "link --rate 100Mb/s --packet-size 1040B --rtt 200ms --flows 20 --window 125";
const FAST: &str = "fast --rate 120Mb/s --rtt 400ms,700ms --alpha 50";

#[test]
fn each_outcome_has_a_setting() {
    let fair = "--source proportionally-fair";
    for (base, more, outcome, words) in [
        (DCTCP, "", "full-throughput", "51.5 to 67.2 pkt, every 2.14 ms"),
        (DCTCP, "--flows 100", "overloaded", "stays at 117 pkt"),
        (DCTCP, "--rtt 480us --flows 39 --k 5pkt", "underflow", "Use 67 pkt"),
        (DCTCP, "--g 1/2", "full-throughput", "deepens"),
        (DCTCP, "--g 1/1000", "full-throughput", "slows"),
        (DCTCP, "--rtt 10us,10s", "unsettled", "rough"),
        (QCN, "", "stable-within-margin", "under 251 us"),
        // The queue adds 26.4 us.
        (QCN, "--rtt 224us", "stable", "delay is 250 us"),
        (QCN, "--rtt 226us", "unstable", "only 251 us"),
        (QCN, "--qeq 300pkt", "unstable", "the queue alone"),
        (QCN, "--flows 10000 --ai-rate 1Gb/s", "saturated", "keep growing"),
        (PLANT, "--delay 6s", "stable", "AP controller bears 14.8 s"),
        (PLANT, "--delay 8s", "stable-only-with-averaging", "8 s only"),
        (PLANT, "--delay 31s", "unstable", "with or without"),
        (RCP, "--rtt 300ms", "stable-only-with-averaging", "running empty"),
        (BOUNDS, &format!("{fair} --increase 8b/s --beta 0.67"), "oscillates", "and 24.032 kb/s"),
        (BOUNDS, &format!("{fair} --increase 8b/s --beta 0.3"), "stable", "0.133% to spare"),
        (AQM, fair, "stable", "bears 11.8 s"),
        (AQM, &format!("{fair} --slope 0.0075/1000"), "unstable", "only 66.4 ms"),
        (LINK, "", "immediate", "to 108.7 pkt, and settles in 100 ms"),
        (LINK, "--rate 500Mb/s --cross-traffic 400Mb/s", "gradual", "20% of that"),
        (FAST, "--gamma 1.65", "stable", "under 1.68"),
        (FAST, "--gamma 1.75", "unstable", "at 1.68"),
    ] {
        let json = study(&format!("{base} {more}")).json();
        assert_eq!(json["outcome"], outcome, "{base} {more}");
        assert!(json["verdict"].as_str().unwrap().contains(words), "{}", json["verdict"]);
    }
}

#[test]
fn invalid_input_is_rejected_with_its_flag_a_cause_and_a_fix() {
    let many = format!("--rtt {}", ["1ms"; 17].join(","));
    for (base, more, message) in [
        (DCTCP, "--k 65", "--k: `65` has no unit; write a queue size"),
        (DCTCP, "--rate 10GB/s", "--rate: `10GB/s` counts bytes"),
        (DCTCP, "--rate 0", "--rate: 0 b/s is too small; make it 1 kb/s to 100 Tb/s"),
        (DCTCP, "--rtt 0", "--rtt: 0 s is too small"),
        (DCTCP, "--rtt 1ms,", "--rtt: `` does not start with a number"),
        (DCTCP, "--flows 2.5", "--flows: `2.5` is not a whole number"),
        (DCTCP, "--flows 1,2", "--flows: it has 2 values, and --rtt has 1; give one"),
        (DCTCP, "--g 16", "--g: 16 is too large; make it 0.01% to 1"),
        (DCTCP, "--k 30KB --packet-size 0B", "--packet-size: 0 B is too small"),
        (DCTCP, "--rate 800Gb/s --rtt 1s", "--rtt: each flow's window would pass"),
        (DCTCP, &many, "--rtt: it has 17 round trips; give 1 to 16"),
        (QCN, "--sampling 101%", "--sampling: 101% is too large"),
        (QCN, "--gd 1/128 --gd-per-step 1/128", "--gd-per-step: --gd sets the same gain"),
        (QCN, "--qeq 100B", "--qeq: 0 pkt is too small"),
        (QCN, "--byte-cycle 100B", "--byte-cycle: 100 B is too small"),
        (PLANT, "--numerator 1,nan", "--numerator: `nan` is not a number"),
        (PLANT, "--numerator 1,1,1,1", "--numerator: the plant's output would jump"),
        (PLANT, "--numerator 1,0", "--numerator: the plant ignores a constant input"),
        (PLANT, "--denominator 0,0", "--denominator: it is 0"),
        (PLANT, "--denominator 1,1,1,1,1,1,1,1,1,1", "--denominator: its degree is 9"),
        (PLANT, "--gain 1e-8", "--gain: the loop would take over a million periods"),
        (PLANT, "--period 500s", "--period: the plant's fastest pole"),
        (RCP, "--period 1us", "--period: alpha times it"),
        (BOUNDS, "--increase 8b/s", "--increase: it has no effect here"),
        (
            BOUNDS,
            "--source proportionally-fair",
            "--increase: a proportionally fair source needs it",
        ),
        (
            BOUNDS,
            "--source reno",
            "--source: `reno` is not a choice; write tcp-like or proportionally-fair",
        ),
        (AQM, "--min 5pkt", "--min: it has no effect here; leave it out, or add --marker red"),
        (AQM, "--cross-traffic 900Mb/s", "--cross-traffic: it fills the virtual queue"),
        (LINK, "--window 10", "--window: the windows do not fill the link"),
        (LINK, "--forward-delay 1s", "--forward-delay: 1 s is too large; make it 0 s to 200 ms"),
        (FAST, "--cross-traffic 120Mb/s", "--cross-traffic: 120 Mb/s is too large"),
        (FAST, "--alpha 50KB", "--alpha: `50KB` is not a whole number of packets"),
        (QCN, "--flows 0..10", "--flows: 0 is too small"),
        (QCN, "--flows 10..1", "--flows: the range `10..1` does not rise"),
        (QCN, "--flows 1...10", "--flows: the range `1...10` is malformed"),
        (QCN, "--flows 1..", "--flows: the range `1..` is malformed"),
        (QCN, "--flows 1..9:1000000000", "has a count of 1000000000; make that 2 to 1000"),
        (QCN, "--flows 1..999:999 --w 1..9:999", "--w: the sweep comes to 998001 points"),
        (QCN, "--rtt 0..1ms:log", "--rtt: the range `0..1ms:log` is logarithmic"),
        (QCN, "--qeq 1pkt..1MB", "--qeq: the range `1pkt..1MB` mixes units"),
        (FAST, "--rtt 1ms..2ms,3ms..4ms", "--rtt: it has several ranges"),
    ] {
        let error = plan(&format!("{base} {more}")).err().expect(more).to_string();
        assert!(error.contains(message), "{error}");
    }
}

#[test]
fn a_queue_can_be_packets_bytes_or_a_drain_time_without_framing() {
    let expected = study(DCTCP).json();
    assert_eq!(expected["parameters"]["k_packets"], 65);
    for k in ["97.5KB", "78us"] {
        assert_eq!(study(&format!("{DCTCP} --k {k}")).json(), expected);
    }
}

fn swept(line: &str, key: &str) -> Value {
    let json = study(line).json();
    json["points"]
        .as_array()
        .unwrap()
        .iter()
        .map(|point| point.pointer(key).unwrap().clone())
        .collect()
}

#[test]
fn a_range_is_even_or_logarithmic_and_whole_numbers_are_not_repeated() {
    assert_eq!(
        swept(&format!("{QCN} --flows 1..1000:4:log"), "/parameters/flows"),
        json!([1, 10, 100, 1000])
    );
    assert_eq!(swept(&format!("{QCN} --flows 1..3"), "/parameters/flows"), json!([1, 2, 3]));
    assert_eq!(swept(&format!("{QCN} --w 1/2..2:4"), "/parameters/w"), json!([0.5, 1.0, 1.5, 2.0]));
    let line = format!("{FAST} --rtt 400ms,500ms..700ms:2");
    assert_eq!(swept(&line, "/parameters/rtt_s"), json!([[0.4, 0.5], [0.4, 0.7]]));
    assert_eq!(swept(&line, "/critical_gamma")[1], study(FAST).json()["critical_gamma"]);
}

fn file(files: &[(String, String)], name: &str) -> String {
    files.iter().find(|file| file.0 == name).expect(name).1.clone()
}

#[test]
fn a_sweep_goes_on_past_points_that_are_outside_the_model() {
    let sweep = study(&format!("{LINK} --window 100..130:4"));
    assert_eq!(
        sweep.verdict(),
        ["From 100 pkt to 120 pkt: outside-model.", "At 130 pkt: immediate."]
    );
    let (header, rows) = sweep.table();
    assert_eq!(header[..3], ["window", "outcome", "queue before"]);
    // 2600 packets, of which the path holds 2403.8.
    assert_eq!([&rows[0][2], &rows[3][2]], ["none", "196.2 pkt"]);
    let csv = file(&sweep.files(), "sweep.csv");
    assert!(csv.starts_with("window_packets,outcome,queue_packets.before,"), "{csv}");
    assert!(
        csv.contains("\n100,outside-model,,") && csv.contains("\n130,immediate,196.15"),
        "{csv}"
    );
}

#[test]
fn two_ranges_give_a_region() {
    let sweep = study(&format!("{FAST} --gamma 1..2:3 --alpha 40..60:2"));
    assert_eq!(sweep.json()["swept"], json!(["alpha_packets", "gamma"]));
    assert_eq!(sweep.verdict(), ["4 of 6 points: stable.", "2 of 6 points: unstable."]);
    // The legend has a dot for each outcome.
    assert_eq!(file(&sweep.files(), "region.svg").matches("<circle").count(), 6 + 2);
}

/// Returns a study's files, and checks that the plan listed each, because the command reserves the
/// names in advance.
fn announced_files(line: &str) -> Vec<(String, String)> {
    let plan = plan(line).unwrap();
    let names = plan.file_names();
    let files = plan.run(|| {}).files();
    files.iter().for_each(|(name, _)| assert!(names.contains(name), "{line}: {name}"));
    files
}

#[test]
fn a_plan_announces_the_files_of_sweeps_and_of_shares() {
    for (line, count) in [
        (format!("{FAST} --gamma 1..2:2"), 4),
        (format!("{FAST} --gamma 1..2:2 --alpha 40..60:2"), 3),
        (format!("{DCTCP} --flows 1,1 --rtt 100us,200us"), 3),
    ] {
        assert_eq!(announced_files(&line).len(), count, "{line}");
    }
}

#[test]
fn each_example_has_its_plots_and_the_manual_has_each_flag() {
    let manual = include_str!("../../../../docs/concepts/models.md");
    let all = ["trajectory", "phase", "nyquist", "region"].as_slice();
    let plots: [&[&str]; MODELS.len()] = [
        &["trajectory", "alpha", "phase", "region"],
        &["nyquist"],
        all,
        all,
        &["nyquist", "region"],
        &["nyquist", "region"],
        &["trajectory", "nyquist", "region"],
        &["trajectory", "phase", "region"],
        all,
        all,
        &["trajectory"],
        all,
    ];
    for (model, plots) in MODELS.iter().zip(plots) {
        let files = announced_files(&format!("{} {}", model.name, model.example));
        assert_eq!(files.len(), 1 + 2 * plots.len());
        for plot in plots {
            assert!(
                file(&files, &format!("{plot}.csv")).lines().count() > 30,
                "{} {plot}",
                model.name
            );
            assert!(
                file(&files, &format!("{plot}.svg"))
                    .contains("stroke=\"#0072B2\" stroke-width=\"2\"")
            );
        }
        for parameter in model.parameters {
            assert!(manual.contains(&format!("`--{}`", parameter.flag)), "--{}", parameter.flag);
        }
    }
}
