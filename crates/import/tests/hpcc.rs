//! Imports small experiments in each dialect. The expected values are worked out by hand from the
//! sources of the three simulators.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use quench_import::Imported;
use quench_import::hpcc::{Inputs, import};
use quench_yaml::Source;

const CONFIG: &str = "TOPOLOGY_FILE t\nFLOW_FILE f\nCC_MODE 1\nSIMULATOR_STOP_TIME 2.5\nBUFFER_SIZE 4\n\
    EWMA_GAIN 0.00390625\nRP_TIMER 900\nRATE_AI 50Mb/s\nKMIN_MAP 1 25000000000 100\n\
    KMAX_MAP 1 25000000000 400\nPMAX_MAP 1 25000000000 0.2\n";
const TOPOLOGY: &str = "3 1 2\n0\n0 1 25Gbps 0.001ms 0\n2 0 25000000000 1us 0\n";
const FLOWS: &str = "2\n1 2 3 100 5000 2\n2 1 3 200 700 2.001\n";

fn run([config, topology, flows]: [&str; 3]) -> Result<Imported, String> {
    let find = |name: &str| {
        let (_, text) = [("t", topology), ("f", flows)].into_iter().find(|it| it.0 == name)?;
        Some(Ok(Source::new(name, text)))
    };
    let config = &Source::new("c", config);
    import(Inputs { config, topology: None, flows: None, has_flows: true, find: &find })
        .map_err(|problems| problems.to_string())
}

#[track_caller]
fn assert_has(imported: &Imported, parts: &[&str]) {
    let all = String::from_iter(imported.files.iter().map(|(_, text)| &**text));
    for part in parts {
        assert!(all.contains(part), "{part} is not in\n{all}");
    }
}

#[test]
fn an_experiment_of_hpcc_keeps_its_constants_its_pool_and_its_flows() {
    let imported = run([CONFIG, TOPOLOGY, FLOWS]).unwrap();
    assert_has(
        &imported,
        &[
            "duration: 500 ms",
            "time_offset: 2 s",
            // Each of the two links counts its delay twice, and 320 ns for one payload.
            "base_rtt: 4.64 us",
            "ecn: {min: 100 KB, max: 400 KB, probability: 0.2, at: dequeue}",
            "dce_tcp_g: 1020\n",
            "rpg_time_reset: 900 us",
            "rpg_ai_rate: 50 Mb/s",
            // Each port keeps three times the 3,125 B on its link, and 4,096 B, of the 4 MiB.
            "a pool of 4.167362 MB",
            "h1 h2 5000 2000000000 100\nh2 h1 700 2001000000 200\n",
        ],
    );
    assert_eq!(imported.warnings, [""; 0]);
}

#[test]
fn each_dialect_is_told_by_its_own_marks() {
    let racks = TOPOLOGY.replace("3 1 2", "3 1 1 2");
    assert_has(&run([CONFIG, &racks, FLOWS]).unwrap(), &["a pool of 4.194304 MB"]);

    let config = format!("{CONFIG}FLOWGEN_STOP_TIME 2.1\nLB_MODE 9\nENABLE_PFC 0\n");
    let conweave = run([&config, TOPOLOGY, "1\n1 2 3 5000 2\n"]).unwrap();
    assert_has(
        &conweave,
        &[
            "duration: 200 ms",
            "dialect: conweave",
            "ack_dscp: 48",
            "lossless: false",
            "h1 h2 5000 ",
        ],
    );
    assert!(
        conweave.warnings.iter().any(|it| it.starts_with("c:13:1: `LB_MODE 9` is not modelled"))
    );
}

#[test]
fn each_mode_becomes_its_sender() {
    for (mode, expected) in [(3, "algorithm: hpcc"), (7, "algorithm: timely"), (8, "kind: tcp")] {
        assert_has(
            &run([&format!("{CONFIG}CC_MODE {mode}"), TOPOLOGY, FLOWS]).unwrap(),
            &[expected],
        );
    }
}

#[test]
fn files_read_the_same_however_they_were_saved() {
    let clean = run([CONFIG, TOPOLOGY, FLOWS]).unwrap().files;
    let saved = [CONFIG, TOPOLOGY, FLOWS].map(|text| {
        format!("\u{feff}# Ours\r\n\r\n{}", text.replace(' ', " \t").replace('\n', " \r\n"))
    });
    assert_eq!(run(saved.each_ref().map(String::as_str)).unwrap().files, clean);
}

#[test]
fn a_wrong_file_is_refused_at_its_line() {
    for (file, from, to, expected) in [
        (0, "CC_MODE 1", "CC_MODE 10", "c:3:1: Quench has no `CC_MODE 10`"),
        (0, "FLOW_FILE f", "FLOW_FILE g", "c:2:1: `g` is neither"),
        (0, "2.5", "1.5", "c:4:1: the run ends at 1.5 s"),
        (0, "50Mb/s", "fast", "c:8:1: `fast` cannot be a rate"),
        (0, "50Mb/s", "50 Mb/s", "c:8:1: RATE_AI has more than one word"),
        (0, "50Mb/s", "50", "c:8:1: RATE_AI: `rpg_ai_rate` cannot be"),
        (1, "0 1 25", "0 7 25", "t:3:1: there is no node 7"),
        (1, "3 1 2", "3 1 3", "ends before link 3 of 3"),
        (2, "1 2 3", "1 0 3", "f:2:1: a flow cannot go from node 1 to node 0"),
        (2, " 200 700", " 700", "f:3:1: this flow has 5 values"),
    ] {
        let mut texts = [CONFIG, TOPOLOGY, FLOWS].map(String::from);
        texts[file] = texts[file].replace(from, to);
        let error = run(texts.each_ref().map(String::as_str)).err().expect(expected);
        assert!(error.contains(expected), "{error}");
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 500, ..Default::default() })]

    /// An import that succeeds has also read its own files back.
    #[test]
    fn any_changed_word_is_imported_or_refused_with_a_fix(
        file in 0..3usize,
        at: prop::sample::Index,
        word in "|0|1|7|-1|1e-9|0.5|65536|1e18|1e300|18446744073709551615|nan|x|\n|1Tbps|1000s",
    ) {
        let mut texts = [CONFIG, TOPOLOGY, FLOWS].map(String::from);
        let mut words = Vec::from_iter(texts[file].split_inclusive([' ', '\n']).map(String::from));
        let changed = at.get_mut(&mut words);
        *changed = format!("{word}{}", &changed[changed.len() - 1..]);
        texts[file] = words.concat();
        if let Err(error) = run(texts.each_ref().map(String::as_str)) {
            prop_assert!(error.contains("fix: "), "{error}");
        }
    }
}
