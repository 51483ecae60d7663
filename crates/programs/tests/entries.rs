//! Reads runtime JSON against the sample programs.

use std::path::Path;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use quench_dataplane::table::Match;
use quench_programs::Programs;
use quench_scenario::Scenario;
use quench_yaml::Source;

const ROUTE: &str = r#"{"table": "RouterIngress.routes", "match": {"hdr.ipv4.dst": ["10.0.2.0", 24]},
	"action_name": "forward", "action_params": {"mac": "08:00:00:00:01:11", "port": 2}}"#;

fn load(entries: &str, keys: &str) -> Result<Programs, String> {
    let text = format!(
        "{{version: 1, topology: {{kind: star, senders: 2, rate: 1 Gb/s, buffer: 9 pkt}}, \
         programs: {{bmv2_json: router.json, p4info: router.p4info.txtpb, entries: e.json, {keys}}}}}"
    );
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../examples/own-program/compiled");
    let open = |name: &str| {
        if name == "e.json" {
            Ok(Source::new(name, entries))
        } else {
            Source::open(&folder.join(name))
        }
    };
    let scenario =
        Scenario::parse(&Source::new("s.yaml", &text), &open).map_err(|it| it.to_string())?;
    Programs::load(&scenario).map_err(|it| it.to_string())
}

fn file(entries: &str) -> String {
    format!("{{\r\n\t\"target\": \"bmv2\",\r\n\t\"table_entries\": [{entries}]\r\n}}")
}

#[test]
fn addresses_become_numbers_and_parameters_take_the_program_s_order() {
    let programs = load(&file(ROUTE), "").unwrap();
    let [write] = &programs.of_switch(0).unwrap().1.contents.writes[..] else { panic!() };
    let expected = Match::Masked { value: 0x0a00_0200u32.into(), mask: 0xffff_ff00u32.into() };
    assert_eq!(write.key.as_ref().unwrap().matches, [expected]);
    assert_eq!(write.call.arguments, [2u64.into(), 0x0800_0000_0111u64.into()]);
}

#[test]
fn a_wrong_entry_is_refused_with_its_place() {
    let session = |id, rest| {
        format!(
            r#"{{"clone_session_entries": [{{"clone_session_id": {id}, "replicas": []{rest}}}]}}"#
        )
    };
    for (entries, expected) in [
        (
            file(&ROUTE.replace(".routes", ".route")),
            "e.json:3:30: the program has no table `RouterIngress.route`",
        ),
        (file(&ROUTE.replace("2.0", "2.1")), "bits outside its prefix"),
        (file(&ROUTE.replace("24", "33")), "from 0 to 32"),
        (file(&ROUTE.replace(": 2}", ": 512}")), "`512` does not fit in 9 bits"),
        (file(&ROUTE.replace(r#", "port": 2"#, "")), "needs `port`"),
        (file(&ROUTE.replace("\"match\"", "\"priority\": 3, \"match\"")), "remove `priority`"),
        (file(&ROUTE.replace("RouterIngress.routes", "quench_ecn")), "the policy fills quench_ecn"),
        (file(&[ROUTE; 2].join(",")), "already has an entry with this match"),
        (session(2, ""), "QCN needs the clone session 2"),
        (session(600, r#", "packet_length_bytes": 64"#), "does not truncate"),
    ] {
        let error = load(&entries, "").err().expect(expected);
        assert!(error.contains(expected), "{error}");
    }
}

#[test]
fn what_is_recorded_must_exist_and_be_of_a_bounded_size() {
    assert_eq!(
        load("{}", "record: [quench_ecn_marks:1..3, quench_last_depth:2]")
            .unwrap()
            .recorded_cells(),
        4
    );
    for (keys, expected) in [
        ("record: quench_ecn_mark", "quench_ecn_marks"),
        ("record: quench_ecn_marks:4096", "has 4096 cells"),
        ("record: [quench_group_meters, quench_ecn_marks]", "a run at most 65536"),
        ("switches: s2", "the topology has no switch `s2`"),
    ] {
        let error = load("{}", keys).err().expect(expected);
        assert!(error.contains(expected), "{error}");
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 40, ..Default::default() })]

    #[test]
    fn a_damaged_file_is_read_or_refused_by_its_name(at in 0..ROUTE.len(), cut in 0..6usize, text in r#"[-0-9a-f"\[\]{},:.]{0,4}"#) {
        let damaged = [&ROUTE[..at], &text, &ROUTE[ROUTE.len().min(at + cut)..]].concat();
        if let Err(error) = load(&file(&damaged), "") {
            prop_assert!(error.starts_with("e.json:"), "{}", error);
        }
    }
}
