//! SONiC's tables: what they mean, and that a translation changes what the policy covers and no more.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use quench_targets::sonic::{
    self, Config, ConfigDb, Headroom, Ledger, Ramp, Tables, Translation, Wanted,
};
use quench_units::{Bytes, QueueId};
use quench_yaml::Source;
use serde_json::{Value, json};

const PORTS: [&str; 3] = ["Ethernet0", "Ethernet4", "Ethernet8"];
/// The name that SONiC's buffer manager gives the profile of such ports.
const MANAGED: &str = "pg_lossless_100000_5m_profile";
const DSCPS: [usize; 3] = [0, 26, 48];

fn tables(config: &Value) -> Tables {
    ConfigDb::parse(&Source::new("config_db.json", &config.to_string()), &[]).unwrap().tables
}

fn queue(id: u64) -> QueueId {
    QueueId::new(id).unwrap()
}

/// Calls `work` with what a policy of these `profiles` and `rules` wants of a switch with [`PORTS`].
fn with_wanted<T>(profiles: &str, rules: &str, work: impl FnOnce(Wanted<'_>) -> T) -> T {
    let ports = "[{ids: [0, 4, 8], rate: 100 Gb/s, delay: 25 ns}]";
    let fabric = format!(
        "{{version: 1, switches: [{{name: s, address: 's:1', target: sonic, ports: {ports}}}]}}"
    );
    let fabric = quench_targets::read_fabric(&Source::new("f.yaml", &fabric)).unwrap();
    let policy = format!("{{version: 1, profiles: {{{profiles}}}, apply: [{rules}]}}");
    let (policy, plan) =
        quench_targets::read_policy(&Source::new("p.yaml", &policy), &fabric).unwrap();
    work(Wanted::new(&policy, &fabric, &plan, 0))
}

/// A switch whose ports share entries in the ways that the bits of `shape` choose.
fn switch(shape: u8) -> Value {
    let has = |bit: u8| shape >> bit & 1 == 1;
    let name =
        |table: &str, name: &str| if has(0) { format!("[{table}|{name}]") } else { name.into() };
    let mut config = json!({
        "DSCP_TO_TC_MAP": {"M": {"0": "1", "26": "3", "48": "1"}},
        "TC_TO_QUEUE_MAP": {"M": {"1": "0", "3": "3", "4": "4"}},
        "TC_TO_PRIORITY_GROUP_MAP": {"M": {"3": "3"}},
        "SCHEDULER": {"S": {"type": "WRR", "weight": "9", "pir": "1000", "cir": "1"}},
        "WRED_PROFILE": {"W": {"ecn": "ecn_all", "green_min_threshold": "1000", "green_max_threshold": "2000"}},
        "BUFFER_POOL": {"ingress_lossless_pool": {"type": "ingress", "size": "9000000"}},
        "BUFFER_PROFILE": {"B": {"pool": "ingress_lossless_pool", "size": "1", "xoff": if has(1) { "1" } else { "99000" }}},
    });
    let keys = if has(2) { vec![PORTS.join(",")] } else { PORTS.map(String::from).into() };
    for key in keys {
        let maps = &mut config["PORT_QOS_MAP"];
        maps[&key] = json!({
            "tc_to_queue_map": name("TC_TO_QUEUE_MAP", "M"),
            "tc_to_pg_map": name("TC_TO_PRIORITY_GROUP_MAP", "M"),
            "pfc_enable": "3",
        });
        maps[if has(3) { "global" } else { &key }]["dscp_to_tc_map"] =
            name("DSCP_TO_TC_MAP", "M").into();
        for range in if has(4) { &["0-4"][..] } else { &["0", "3", "4"] } {
            config["QUEUE"][format!("{key}|{range}")] = json!({"scheduler": name("SCHEDULER", "S"), "wred_profile": name("WRED_PROFILE", "W")});
        }
        config["BUFFER_PG"][format!("{key}|3-4")] = json!({"profile": name("BUFFER_PROFILE", "B")});
    }
    PORTS.iter().for_each(|port| config["PORT"][port] = json!({"speed": "100000"}));
    if has(5) {
        config["BUFFER_PROFILE"] = json!({MANAGED: config["BUFFER_PROFILE"]["B"]});
        config["BUFFER_POOL"]["ingress_lossless_pool"]["xoff"] = json!("1000000");
        config["BUFFER_PG"] = json!({});
        for port in PORTS {
            config["CABLE_LENGTH"]["A"][port] = json!("5m");
            config["BUFFER_PG"][format!("{port}|3")] =
                json!({"profile": name("BUFFER_PROFILE", MANAGED)});
        }
    }
    config
}

/// One rule for one of [`DSCPS`] on some ports. A weight or a K of 0 stands for none.
#[derive(Debug, Clone)]
struct Rule {
    ports: Vec<usize>,
    dscp: usize,
    queue: u64,
    is_lossless: bool,
    weight: u32,
    k: u64,
}

/// Gives up to three rules, each with a DSCP and a queue of its own.
fn rules() -> impl Strategy<Value = Vec<Rule>> {
    let ports = prop::sample::subsequence(vec![0, 1, 2], 1..=3);
    let keys = prop::collection::vec((ports, any::<bool>(), 0..3u32, 0..3u64), 0..=3);
    let shuffled = (Just(DSCPS.to_vec()).prop_shuffle(), Just(vec![1, 3, 4, 6]).prop_shuffle());
    (keys, shuffled).prop_map(|(keys, (dscps, queues))| {
        let rule = |(((ports, is_lossless, weight, k), dscp), queue)| Rule {
            ports,
            dscp,
            queue,
            is_lossless,
            weight,
            k,
        };
        keys.into_iter().zip(dscps).zip(queues).map(rule).collect()
    })
}

fn with_rules<T>(rules: &[Rule], work: impl FnOnce(Wanted<'_>) -> T) -> T {
    let (mut profiles, mut apply) = (String::new(), String::new());
    for Rule { ports, dscp, queue, is_lossless, weight, k } in rules {
        let served =
            if *weight == 0 { "strict: true".into() } else { format!("weight: {}", 9 * weight) };
        let ecn = if *k == 0 { String::new() } else { format!(", ecn: {{k: {k}0 KB}}") };
        profiles += &format!(
            "p{dscp}: {{queue: {{id: {queue}, {served}, lossless: {is_lossless}}}{ecn}}},"
        );
        apply += &format!(
            "{{profile: p{dscp}, dscp: {dscp}, ports: {:?}}},",
            Vec::from_iter(ports.iter().map(|at| 4 * at))
        );
    }
    with_wanted(&profiles, &apply, work)
}

/// In a [`switch`], DSCP 26 has queue 3, which is lossless and marks.
fn takes_from_dscp_26(rules: &[Rule]) -> bool {
    let is_named = |port| rules.iter().any(|it| it.dscp == 26 && it.ports.contains(port));
    let mut weaker = rules.iter().filter(|it| it.queue == 3 && (!it.is_lossless || it.k == 0));
    weaker.any(|rule| !rule.ports.iter().all(is_named))
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn what_a_rule_covers_changes_and_nothing_else_does(shape in 0..64u8, rules in rules()) {
        let found = tables(&switch(shape));
        let result = with_rules(&rules, |wanted| sonic::translate(wanted, &found));
        prop_assert_eq!(result.is_err(), takes_from_dscp_26(&rules));
        let Ok(Translation { tables: result, .. }) = result else { return Ok(()) };
        let (before, after) = (Config::new(&found), Config::new(&result));
        if shape >= 32 {
            prop_assert_eq!(Vec::from_iter(result.entries("BUFFER_PROFILE").map(|it| it.0)), [MANAGED]);
        }
        prop_assert_eq!(after.ambiguity(), None);
        for (at, port) in PORTS.into_iter().enumerate() {
            let own = || rules.iter().filter(|rule| rule.ports.contains(&at));
            for dscp in 0..64 {
                let expected = own().find(|rule| rule.dscp == dscp).map(|rule| queue(rule.queue));
                prop_assert_eq!(after.queues(port)[dscp], expected.or(before.queues(port)[dscp]));
            }
            for id in QueueId::all() {
                let meaning = |of: &Config<'_>| {
                    (of.scheduling(port, id).map(|it| it.weight()), of.marking(port, id), of.lossless_priority(port, id).is_some())
                };
                let Some(rule) = own().find(|rule| queue(rule.queue) == id) else {
                    prop_assert_eq!(meaning(&after), meaning(&before));
                    continue;
                };
                let ramp = (rule.k != 0).then(|| Ramp::new(Bytes(10_000 * rule.k), Bytes(10_000 * rule.k), 100));
                let weight = (rule.weight != 0).then_some(9 * rule.weight);
                prop_assert_eq!(meaning(&after), (Some(weight), ramp, rule.is_lossless));
                // The peer's response alone takes 25,216 B.
                prop_assert!(!rule.is_lossless || after.headroom(port, id) > Headroom::Given(Bytes(25_216)));
            }
        }
        let again = with_rules(&rules, |wanted| sonic::translate(wanted, &result)).unwrap().tables;
        prop_assert_eq!(sonic::patch(&result, &again), []);
    }

    /// A write may fail, which leaves the ledger that was stored before it.
    #[test]
    fn after_any_policies_an_empty_one_restores_what_was_found(
        shape in 0..64u8,
        passes in prop::collection::vec((rules(), any::<bool>(), any::<bool>()), 1..5),
    ) {
        let found = tables(&switch(shape));
        let (mut present, mut ledger) = (found.clone(), Ledger::default());
        for (rules, is_written, is_confirmed) in passes.into_iter().filter(|it| !takes_from_dscp_26(&it.0)) {
            let pass = with_rules(&rules, |wanted| ledger.reconcile(wanted, &present)).unwrap();
            let direct = with_rules(&rules, |wanted| sonic::translate(wanted, &found)).unwrap();
            prop_assert_eq!(&pass.tables, &direct.tables);
            let stored = if is_written && is_confirmed { pass.after_writing } else { pass.before_writing };
            ledger = serde_json::from_value(json!(stored)).unwrap();
            present = if is_written { pass.tables } else { present };
        }
        let last = with_rules(&[], |wanted| ledger.reconcile(wanted, &present)).unwrap();
        prop_assert_eq!((last.tables, last.after_writing), (found, Ledger::default()));
    }
}

#[test]
fn a_class_without_a_queue_marks_where_the_switch_has_its_dscps() {
    let found = tables(&switch(0));
    let result = with_wanted("p: {ecn: {k: 30 KB}}", "{profile: p, dscp: 26}", |it| {
        sonic::translate(it, &found)
    });
    let result = result.unwrap().tables;
    let (before, after) = (Config::new(&found), Config::new(&result));
    assert_eq!(after.queues(PORTS[1]), before.queues(PORTS[1]));
    let thresholds = [0, 3].map(|id| after.marking(PORTS[1], queue(id)).unwrap().max);
    assert_eq!(thresholds, [Bytes(2000), Bytes(30_000)]);
}

#[test]
fn headroom_is_derived_only_where_sonic_would_derive_it() {
    let headroom = |edit: &dyn Fn(&mut Value)| {
        let mut config = switch(0);
        config["CABLE_LENGTH"] = json!({"A": {"Ethernet0": "5m"}});
        edit(&mut config);
        Config::new(&tables(&config)).headroom("Ethernet0", queue(3))
    };
    let (none, remove) = (Headroom::Given(Bytes(0)), |it: &mut Value, key: &str| {
        _ = it.as_object_mut().unwrap().remove(key)
    });
    assert_eq!(headroom(&|_| {}), Headroom::Given(Bytes(99_000)));
    assert_eq!(headroom(&|it| it["TC_TO_PRIORITY_GROUP_MAP"]["M"]["3"] = json!("0")), none);
    assert_eq!(
        headroom(&|it| it["BUFFER_PG"]["Ethernet0|3-4"]["profile"] = json!("NULL")),
        Headroom::Derived
    );
    assert_eq!(headroom(&|it| remove(&mut it["BUFFER_PG"], "Ethernet0|3-4")), none);
    assert_eq!(headroom(&|it| remove(it, "BUFFER_PG")), Headroom::Derived);
    assert_eq!(
        headroom(&|it| ["BUFFER_PG", "CABLE_LENGTH"].iter().for_each(|table| remove(it, table))),
        none
    );
}

#[test]
fn a_stored_ledger_opens_and_leaves_alone_what_others_have_changed_since() {
    let stored = r#"{"copied":[],"found":{
        "QUEUE":{"Ethernet0|3":{"wred_profile":"GONE"},"Ethernet12|3":{"scheduler":"S"}},
        "SCHEDULER":{"S":{"weight":"14"}},
        "WRED_PROFILE":{"W":{"ecn":null,"green_min_threshold":null,"green_max_threshold":null}}}}"#;
    let ledger: Ledger = serde_json::from_str(stored).unwrap();
    let restored = |config: &Value| {
        with_rules(&[], |it| ledger.reconcile(it, &tables(config))).unwrap().tables
    };
    let (config, mut expected) = (switch(0), switch(0));
    expected["SCHEDULER"]["S"]["weight"] = json!("14");
    expected["QUEUE"]["Ethernet0|3"] = json!({"scheduler": "S"});
    assert_eq!(restored(&config), tables(&expected));
}

/// Applies a rule, lets `edit` change the result, and gives the tables after a sweep and after a rollback.
fn after_edit(shape: u8, rule: Rule, edit: impl Fn(&mut Value)) -> [Value; 2] {
    let pass = |rules: &[Rule], ledger: &Ledger, present: &Tables| {
        with_rules(rules, |wanted| ledger.reconcile(wanted, present)).unwrap()
    };
    let rules = [rule];
    let first = pass(&rules, &Ledger::default(), &tables(&switch(shape)));
    let mut edited = json!(first.tables);
    edit(&mut edited);
    let sweep = pass(&rules, &first.after_writing, &tables(&edited));
    [json!(sweep.tables), json!(pass(&[], &sweep.after_writing, &sweep.tables).tables)]
}

#[test]
fn an_edit_to_the_rest_of_a_split_key_stays() {
    let rule = Rule { ports: vec![1], dscp: 26, queue: 3, is_lossless: true, weight: 2, k: 1 };
    let edit = |it: &mut Value| it["QUEUE"]["Ethernet4|4"] = json!({"scheduler": "S"});
    let [swept, restored] = after_edit(16, rule, edit);
    for result in [&swept, &restored] {
        assert_eq!(result["QUEUE"]["Ethernet4|4"], json!({"scheduler": "S"}));
        assert_eq!(result["QUEUE"]["Ethernet4|0-4"], Value::Null);
    }
    assert_ne!(swept["QUEUE"]["Ethernet4|3"]["scheduler"], "S");
    assert_eq!(restored["QUEUE"]["Ethernet4|3"], json!({"scheduler": "S", "wred_profile": "W"}));
}

#[test]
fn an_entry_that_quench_added_goes_whole_although_others_have_added_to_it() {
    let rule = Rule { ports: vec![1], dscp: 26, queue: 3, is_lossless: true, weight: 2, k: 1 };
    let [_, restored] = after_edit(2, rule, |it| {
        let name = it["BUFFER_PG"]["Ethernet4|3"]["profile"].as_str().unwrap().to_owned();
        assert!(name.starts_with("QUENCH_"));
        it["BUFFER_PROFILE"][name]["xon_offset"] = json!("2496");
    });
    assert_eq!(restored, switch(2));
}

#[test]
fn a_profile_for_the_hosts_alone_leaves_the_switch_as_it_is() {
    let found = tables(&switch(0));
    let result = with_wanted("p: {reaction: dcqcn-nic}", "{profile: p, dscp: 26}", |it| {
        sonic::translate(it, &found)
    });
    assert_eq!(result.unwrap().tables, found);
}

#[test]
fn a_group_of_ports_reads_like_its_ports_and_its_mistakes_are_named() {
    let read = |ports: &str| {
        let switch = format!("{{name: s, address: 's:1', target: sonic, ports: [{ports}]}}");
        let text = format!(
            "{{version: 1, switches: [{switch}], hosts: [{{name: h, mac: '02:00:00:00:00:01'}}]}}"
        );
        quench_targets::read_fabric(&Source::new("f.yaml", &text)).map_err(|it| it.to_string())
    };
    let plain =
        read("{id: 0, name: Ethernet0, rate: 1 Gb/s}, {id: 4, rate: 1 Gb/s, peer: h}").unwrap();
    assert_eq!(
        read("{ids: [0, 4], rate: 1 Gb/s, peers: {4: h}}").unwrap().switches,
        plain.switches
    );
    let written = quench_targets::read_fabric(&Source::new("f.yaml", &json!(plain).to_string()));
    assert_eq!(written.unwrap().switches, plain.switches);
    for (ports, cause) in [
        ("{ids: [0, 0]}", "port 0 of s is already used"),
        ("{ids: [0], peers: {4: h}}", "port 4 is not among"),
        ("{ids: [0], peer: h}", "belongs to a single port"),
        ("{id: 0, peers: {0: h}}", "belongs to a group"),
        ("{id: 0}, {id: 1, name: Ethernet0}", "port `Ethernet0` of s is already used"),
    ] {
        assert!(read(ports).unwrap_err().contains(cause), "{ports}");
    }
}
