//! `quench sim`, `sweep` and `compare` as a user runs them. The simulator's own tests are in
//! `crates/sim`.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use pcap_file::pcap::PcapReader;
use serde_json::Value;

const SCENARIO: &str = "version: 1
topology: {kind: star, senders: 2, rate: 1 Gb/s, rtt: 100 us, buffer: 200 pkt}
policy: policy.yaml
traffic: {kind: tcp, from: senders, to: receiver}
duration: 30 ms
warmup: 15 ms";
const POLICY: &str = "version: 1
profiles: {p: {ecn: {k: 20 pkt}, sender: dctcp}}
apply: [{profile: p}]";

struct Folder(PathBuf);

impl Folder {
    fn new(name: &str) -> Self {
        let folder = Self(Path::new(env!("CARGO_TARGET_TMPDIR")).join(name));
        let _ = fs::remove_dir_all(&folder.0);
        fs::create_dir_all(&folder.0).unwrap();
        folder.write("s.yaml", SCENARIO);
        folder.write("policy.yaml", POLICY);
        folder
    }

    fn write(&self, name: &str, text: &str) {
        fs::write(self.0.join(name), text).unwrap();
    }

    fn read(&self, name: &str) -> String {
        fs::read_to_string(self.0.join(name)).unwrap()
    }

    /// Runs `quench` in this folder, checks its exit status, and returns its standard output and
    /// standard error.
    #[track_caller]
    fn quench(&self, line: &str, status: i32) -> [String; 2] {
        let mut command = Command::new(env!("CARGO_BIN_EXE_quench"));
        let output =
            command.current_dir(&self.0).args(shlex::split(line).unwrap()).output().unwrap();
        let printed = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
        assert_eq!(output.status.code(), Some(status), "{line}: {}", printed[1]);
        printed
    }

    fn json(&self, line: &str) -> Value {
        serde_json::from_str(&self.quench(&format!("{line} --json"), 0)[0]).unwrap()
    }
}

#[test]
fn a_folder_that_lost_its_record_is_not_taken_for_an_earlier_releases() {
    let folder = Folder::new("lost-record");
    folder.write("s.yaml", &SCENARIO.replace("30 ms", "2 ms").replace("15 ms", "1 ms"));
    for (line, file) in [
        ("sim s.yaml --out run", "run/flows.csv"),
        ("sweep s.yaml --seeds 1 --out sweep", "sweep/sweep.csv"),
    ] {
        folder.quench(line, 0);
        fs::remove_file(folder.0.join(file).with_file_name(".quench-written")).unwrap();
        let edited = folder.read(file) + "mine\n";
        folder.write(file, &edited);
        assert!(folder.quench(line, 2)[1].contains("has no record"), "{line}");
        assert_eq!(folder.read(file), edited);
    }
}

#[test]
fn a_report_has_the_model_and_a_command_that_repeats_the_run() {
    let folder = Folder::new("report");
    let first = folder.json("sim s.yaml --seed 9 --set policy.profiles.p.ecn.k=50pkt --out a");
    assert!((40.0..53.0).contains(&first["queue_packets"]["mean"].as_f64().unwrap()));
    let page = folder.read("a/report.html");
    assert!(
        page.contains("dctcp model")
            && page.contains("min: 50 pkt")
            && page.matches("<svg").count() == 4
    );
    let command = page.split("<pre>quench ").nth(1).unwrap().split('<').next().unwrap();
    assert_eq!(Folder(folder.0.join("a")).json(command), first);

    folder.quench("sim s.yaml --out b", 0);
    let [table, _] = folder.quench("compare a b --out both.html", 0);
    assert_eq!(Vec::from_iter(table.lines().map(|line| &line[..2])), ["ru", "a ", "b "]);
    assert!(folder.read("both.html").contains("b: dctcp model"));
    assert!(folder.quench("compare a c", 2)[1].contains("c/result.json"));
}

#[test]
fn names_stay_text() {
    let (folder, name) = (Folder::new("names"), "=<img src=x>");
    folder.write("f.yaml", &format!("version: 1
rtt: 10 us
switches: [{{name: '{name}', address: 'a:1', target: embedded, ports: [
  {{id: 1, peer: '{name}1', rate: 1 Gb/s}}, {{id: 2, peer: h2, rate: 1 Gb/s}}]}}]
hosts: [{{name: '{name}1', mac: '02:00:00:00:00:01'}}, {{name: h2, mac: '02:00:00:00:00:02', ip: 'fd00::2'}}]"));
    let traffic = "traffic: {kind: tcp, from: senders, to: receiver, size: 9 KB}";
    folder.write(
        "s.yaml",
        &format!("version: 1\ntopology: {{fabric: f.yaml}}\n{traffic}\nduration: 1 ms"),
    );
    folder.quench("sim s.yaml --out out", 0);
    let page = folder.read("out/report.html");
    assert!(page.contains("=&lt;img src=x&gt;1 &gt; h2") && !page.contains("<img"));
    for file in
        ["ports", "flows", "completions"].map(|file| folder.read(&format!("out/{file}.csv")))
    {
        assert!(file.contains(name) && file.matches(name).count() == file.matches("'=<").count());
    }
}

#[test]
fn a_capture_has_both_directions_with_their_true_lengths() {
    let folder = Folder::new("capture");
    folder.quench("sim s.yaml --set traffic.size=2896B --capture s1:1=h1.pcap", 0);
    let mut reader = PcapReader::new(fs::File::open(folder.0.join("h1.pcap")).unwrap()).unwrap();
    let mut frames = Vec::new();
    while let Some(packet) = reader.next_packet() {
        frames.push(packet.map(|packet| (packet.orig_len(), packet.len())).unwrap());
    }
    assert_eq!(frames, [(1514, 96), (1514, 96), (66, 66), (66, 66)]);
}

#[test]
fn a_sweep_and_a_comparison_show_round_trips_warm_up_drops_and_ignored_keys() {
    let folder = Folder::new("ignored");
    let fabric = "version: 1
hosts: [{name: a, mac: '02:00:00:00:00:01'}, {name: b, mac: '02:00:00:00:00:02'}]
switches:
  - {name: s1, address: 'x:1', target: embedded, pipeline: quench, ports: [
      {id: 1, peer: a, rate: 2 Gb/s, delay: 5 us}, {id: 2, peer: b, rate: 1 Gb/s, buffer: 9 pkt}]}";
    let scenario = "{version: 1, topology: {fabric: f.yaml}, traffic: {kind: udp, from: a, to: b},
                     duration: 3 ms, warmup: 2 ms}";
    folder.write("f.yaml", fabric);
    folder.write("s.yaml", scenario);
    let sweep = "sweep s.yaml --seeds 1 --out sweep";
    let figures = &folder.json(sweep)["points"][0]["figures"];
    assert_eq!(figures["rtt_max_s"]["mean"], 10e-6);
    assert_eq!(figures["converged"]["mean"], 1.0);
    // In 2 ms, 165 frames are too many for the slower link, and 9 of them fill its queue.
    let drops = figures["warmup_drops"]["mean"].as_f64().unwrap();
    assert!((152.0..=158.0).contains(&drops), "{drops}");
    folder.write("f.yaml", &fabric.replace("quench", "external"));
    assert!(folder.quench(sweep, 0)[1].contains("`pipeline: external` is ignored on s1"));

    folder.quench("sim s.yaml --out run", 0);
    let [table, _] = folder.quench("compare run --out page.html", 0);
    assert!(table.contains("warm-up drops") && table.contains(&format!(" {drops} ")), "{table}");
    assert!(folder.read("page.html").contains("round trip is 10 us"));
}

#[test]
fn a_reports_model_has_the_round_trip_that_the_flows_had() {
    let folder = Folder::new("round-trip");
    let model = |edits: &str| {
        folder.quench(&format!("sim s.yaml --set duration=16ms {edits} --out run"), 0);
        let page = folder.read("run/report.html");
        page.split("model gives it").nth(1).unwrap().split("</p>").next().unwrap().to_owned()
    };
    // Two senders of a star are twice its `rtt` apart.
    let senders = "--set topology.senders=3 --set traffic.to=h3 --set topology.rtt=500us";
    assert_eq!(model(senders), model("--set topology.rtt=1ms"));
    assert_ne!(model(senders), model("--set topology.rtt=500us"));
}

#[test]
fn a_sweep_resumes_and_shares_its_points() {
    let folder = Folder::new("sweep");
    let sweep = "sweep s.yaml --set topology.senders=2,3 --set policy.profiles.p.ecn.k=20pkt,80pkt --out out";
    assert_eq!(folder.quench(&format!("{sweep} --seeds 2 --count-runs"), 0)[0], "8\n");
    let [file, _] = folder.quench(&format!("{sweep} --seeds 2 --point 3"), 0);
    let alone = folder.json("sim s.yaml --seed 2 --set policy.profiles.p.ecn.k=80pkt");
    assert_eq!(serde_json::from_str::<Value>(&folder.read(file.trim())).unwrap(), alone);
    assert!(folder.quench(&format!("{sweep} --seeds 2"), 0)[1].contains("7 of 8 runs to make"));

    let table = folder.json(&format!("{sweep} --seeds 2"));
    for (point, k) in table["points"].as_array().unwrap().iter().zip([20.0, 80.0, 20.0, 80.0]) {
        let queue = &point["figures"]["queue_mean_packets"];
        assert!((queue["mean"].as_f64().unwrap() / k - 1.0).abs() < 0.2 && queue["ci95"].is_f64());
    }
    assert!(folder.read("out/sweep.csv").lines().nth(4).unwrap().starts_with("3,80pkt,"));
    folder.write("policy.yaml", &POLICY.replace("dctcp", "dctcp-rtt-fair"));
    assert!(folder.quench(&format!("{sweep} --seeds 1"), 0)[1].contains("4 of 4 runs to make"));
}

#[test]
fn bad_input_gives_status_2_and_makes_nothing() {
    let folder = Folder::new("refusals");
    for (line, message) in [
        ("sweep s.yaml --set topology.senders=2,0 --out out", "with --set topology.senders=0"),
        ("sweep s.yaml --point 3 --out out", "make it 0 to 2"),
        ("sim s.yaml --set topology.sendrs=2", "did you mean `senders`?"),
        (
            "sim s.yaml --set policy.profiles.p.sender.g=1/8",
            "policy.yaml:2:42: this is a single value",
        ),
        ("sim s.yaml --set policy.apply.1.profile=p", "this list has no item `1`"),
        ("sim s.yaml --set duration", "write KEY=VALUE"),
        ("sim s.yaml --capture s1:1=out --capture s1:9=b", "there is no port s1:9"),
    ] {
        let [out, error] = folder.quench(line, 2);
        assert!(out.is_empty() && error.contains(message), "{line}: {error}");
    }
    assert!(!folder.0.join("out").exists());
    for (keys, key) in [("tcp: {ack_every: 1}", "tcp"), ("workloads: {trace: t}", "workloads")] {
        folder.write("t", "0 1 3 100 9 0");
        folder.write("s.yaml", &format!("{SCENARIO}\n{keys}"));
        assert!(folder.quench("lab run s.yaml", 2)[1].contains(&format!("does not take `{key}`")));
    }
}

#[test]
fn the_lab_refuses_by_name_what_only_the_simulator_has() {
    let folder = Folder::new("lab");
    for (keys, name) in [
        ("kind: tcp, sender: tcp-like", "tcp-like"),
        ("kind: tcp, sender: rcp", "rcp"),
        ("kind: udp, burst: 1 ms, pause: 1 ms", "burst"),
    ] {
        folder.write("s.yaml", &SCENARIO.replace("kind: tcp", keys));
        let [_, refusal] = folder.quench("lab run s.yaml", 2);
        assert!(
            refusal.contains(&format!("`{name}`")) && refusal.contains("quench sim"),
            "{refusal}"
        );
    }
}

#[test]
fn a_papers_experiment_can_be_repeated_from_its_folder() {
    let folder = Folder::new("papers");
    let report = folder.json("papers --only dctcp-queue --out out");
    let found = &report["experiments"][0];
    let claims = found["claims"].as_array().unwrap();
    assert!(claims.len() == 3 && claims.iter().all(|claim| claim["reproduced"] == true));
    assert!(folder.read("out/report.html").contains("3 of 3 claims"));
    let command = found["commands"][0].as_str().unwrap().strip_prefix("quench ").unwrap();
    let mean =
        Folder(folder.0.join("out")).json(command)["queue_packets"]["mean"].as_f64().unwrap();
    assert!(claims[0]["simulated"].as_str().unwrap().starts_with(&format!("{mean:.1} (")));
}

#[test]
fn papers_keeps_its_finished_runs_when_it_is_stopped() {
    let folder = Folder::new("papers-stopped");
    // `link-steps` has three runs. `fast` comes after it, so that the command lasts until the signal.
    let line = "papers --jobs 1 --out out --only link-steps";
    let kept = || {
        let files = fs::read_dir(folder.0.join("out/runs")).into_iter().flatten();
        let files = files.map(|file| file.unwrap().path());
        Vec::from_iter(files.filter(|file| file.extension().is_some_and(|it| it == "json")))
    };
    let mut command = Command::new(env!("CARGO_BIN_EXE_quench"));
    command.current_dir(&folder.0).args(format!("{line},fast").split(' '));
    let mut child = command.stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap();
    let deadline = Instant::now() + Duration::from_secs(120);
    while kept().is_empty() && child.try_wait().unwrap().is_none() && Instant::now() < deadline {
        std::thread::sleep(Duration::from_millis(1));
    }
    kill(Pid::from_raw(child.id().cast_signed()), Signal::SIGTERM).unwrap();
    let error = String::from_utf8(child.wait_with_output().unwrap().stderr).unwrap();
    assert!(error.contains("interrupted: the runs that had ended are kept"), "{error}");
    assert!(!folder.0.join("out/report.html").exists());

    let finished = kept();
    let written = || Vec::from_iter(finished.iter().map(|it| it.metadata().unwrap().ino()));
    let before = written();
    assert!(!before.is_empty());
    let [resumed, status] = folder.quench(line, 0);
    let missing = 3_usize.saturating_sub(before.len());
    assert!(status.contains(&format!("{missing} of 3 runs to make")), "{status}");
    assert_eq!(kept().len(), before.len() + missing);
    assert_eq!(written(), before);
    assert_eq!(resumed, folder.quench("papers --only link-steps --jobs 1", 0)[0]);
}

#[test]
#[ignore = "it takes ten million events"]
fn a_long_flow_on_a_path_that_takes_no_time_is_refused() {
    let folder = Folder::new("instant");
    folder.write("f.yaml", "version: 1
switches: [{name: s1, address: 'a:1', target: embedded, ports: [{id: 1, peer: h1}, {id: 2, peer: h2}]}]
hosts: [{name: h1, mac: '02:00:00:00:00:01'}, {name: h2, mac: '02:00:00:00:00:02'}]");
    let traffic = "traffic: {kind: tcp, from: h1, to: h2}";
    folder.write(
        "s.yaml",
        &format!("version: 1\ntopology: {{fabric: f.yaml}}\n{traffic}\nduration: 1 ms"),
    );
    let [_, error] = folder.quench("sim s.yaml", 1);
    assert!(error.contains("time stands still") && error.contains("`rate`"), "{error}");
}
