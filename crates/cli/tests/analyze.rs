//! `quench analyze` and `tune` as a user runs them. The models' own tests are in `crates/analysis`.

use std::path::Path;
use std::process::Command;

use serde_json::Value;

/// Runs `quench analyze`, checks its exit status, and returns its standard output and standard
/// error.
fn analyze(line: &str, status: i32) -> (String, String) {
    quench(&format!("analyze {line}"), status)
}

fn quench(line: &str, status: i32) -> (String, String) {
    let mut command = Command::new(env!("CARGO_BIN_EXE_quench"));
    let output = command.args(shlex::split(line).unwrap()).output().unwrap();
    let [out, error] =
        [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    assert_eq!(output.status.code(), Some(status), "{line}: {error}");
    (out, error)
}

const DCTCP: &str = "dctcp --rate 10Gb/s --rtt 100us --flows 2 --k 65pkt --g 1/16";

#[test]
fn three_models_print_their_known_figures() {
    let qcn = "qcn --rate 10Gb/s --flows 10 --w 2 --sampling 1% --gd 1/128 --ai-rate 5Mb/s";
    let fast = "fast --rate 120Mb/s --rtt 400ms,700ms --alpha 50";
    for (line, key, printed) in [
        (DCTCP, "/queue_packets/min", "51.5"),
        (DCTCP, "/queue_packets/max", "67.2"),
        (DCTCP, "/queue_packets/mean", "58.8"),
        (qcn, "/delay_margin_s", "0.000249"),
        (qcn, "/exact_delay_margin_s", "0.000251"),
        (fast, "/critical_gamma/integrator", "1.235"),
        (fast, "/critical_gamma/static", "1.826"),
        (fast, "/critical_gamma/joint", "1.681"),
    ] {
        let (out, error) = analyze(&format!("{line} --json"), 0);
        let value = serde_json::from_str::<Value>(&out).unwrap().pointer(key).unwrap().as_f64();
        let places = printed.split_once('.').unwrap().1.len();
        assert_eq!(
            (format!("{:.places$}", value.unwrap()).as_str(), error.as_str()),
            (printed, "")
        );
    }
}

#[test]
fn the_manual_shows_what_its_commands_print() {
    let manual = [
        include_str!("../../../docs/concepts/models.md"),
        include_str!("../../../docs/guides/parameters.md"),
    ];
    let examples: Vec<_> = manual.iter().flat_map(|page| page.split("$ quench ").skip(1)).collect();
    assert!(examples.len() >= 4);
    for example in examples {
        let (line, shown) = example.split("```").next().unwrap().split_once('\n').unwrap();
        let (out, error) = quench(line, if shown.starts_with("error: ") { 2 } else { 0 });
        let out = out + &error;
        for part in shown.split("...\n") {
            assert!(out.contains(part), "{line} printed\n{out}");
        }
    }
}

#[test]
fn out_makes_its_folder_and_holds_the_result() {
    let parent = Path::new(env!("CARGO_TARGET_TMPDIR")).join("analyze");
    let _ = std::fs::remove_dir_all(&parent);
    let folder = parent.join("plots");
    let (out, _) = analyze(&format!("{DCTCP} --json --out '{}'", folder.display()), 0);
    let read = |name| std::fs::read_to_string(folder.join(name)).unwrap();
    assert_eq!(read("result.json"), out);
    assert!(read("trajectory.csv").starts_with("series,time_s,queue_packets\nqueue,0.0,0.0\n"));
    assert!(read("phase.svg").starts_with("<svg"));

    let (out, error) = analyze(&format!("{DCTCP} --out '{}/phase.svg'", folder.display()), 2);
    assert!(out.is_empty() && error.contains("cannot make the folder"), "{error}");
}

#[test]
fn bad_input_gives_status_2_and_names_the_flag() {
    for (line, message) in [
        (
            "qcn --rate -1Gb/s --flows 10",
            "error: --rate: `-1Gb/s` is negative; write a rate such as",
        ),
        ("qcn --rate 10Gb/s --flows 0", "error: --flows: 0 is too small; make it 1 to 1000000\n"),
        ("qcn --rate 10Gb/s", "--flows <COUNT>"),
        ("qcn-aimd --rate 10Gb/s --flows 1 --threshold 5", "unexpected argument '--threshold'"),
        ("dctp", "'dctcp'"),
    ] {
        let (out, error) = analyze(line, 2);
        assert!(out.is_empty() && error.contains(message), "{line}: {error}");
    }
}
