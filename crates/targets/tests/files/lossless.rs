//! What a plan says about lossless queues and shared buffers, and which targets refuse them.

use quench_yaml::Source;

const LOSSLESS: &str =
    "{profiles: {p: {queue: {id: 3, lossless: true}}}, apply: [{profile: p, dscp: 26}]";

/// Gives the findings for two linked switches, of which the first has these keys and port keys.
fn findings(keys: &str, port: &str, policy: &str) -> Result<Vec<String>, String> {
    let fabric = format!(
        "{{version: 1, rtt: 8 us, switches: [\
         {{name: s1, address: 's1:9559', {keys}, ports: [{{id: 1, rate: 100 Gb/s, delay: 1 us, peer: 's2:1', {port}}}]}}, \
         {{name: s2, address: 's2:9559', target: embedded, ports: [{{id: 1, rate: 100 Gb/s}}]}}]}}"
    );
    let policy = Source::new("p.yaml", &format!("{policy}, version: 1}}"));
    let read = quench_targets::read_fabric(&Source::new("f.yaml", &fabric)).and_then(|fabric| {
        Ok(quench_targets::read_policy(&policy, &fabric)?.1.buffer_findings(&fabric))
    });
    Ok(read.map_err(|it| it.to_string())?.iter().map(|it| it.problem.to_string()).collect())
}

#[test]
fn too_little_headroom_is_found_and_the_value_in_the_fix_works() {
    let found = |headroom| findings("target: embedded", headroom, LOSSLESS).unwrap();
    // The link holds 25,000 B, the peer responds within 25,216 B, and five frames take 6,116 B.
    let [finding] = &found("headroom: 56 KB")[..] else { panic!() };
    assert!(
        finding.contains("`headroom` of s1:1") && finding.contains("raise it to 57 KB"),
        "{finding}"
    );
    assert_eq!([found("headroom: 57 KB"), found("")], [[""; 0]; 2]);
}

#[test]
fn a_peer_that_ignores_pauses_and_a_threshold_past_the_pool_are_found() {
    let one_end = LOSSLESS.replace("dscp: 26", "dscp: 26, switch: s1");
    assert!(findings("target: embedded", "", &one_end).unwrap()[0].contains("ignores its pauses"));

    // A lone queue gets a ninth of 1.368 MB, which is 100 packets in cells of 80 B.
    let marking = |k| {
        let policy = format!(
            "{{profiles: {{p: {{ecn: {{k: {k} pkt}}}}}}, apply: [{{profile: p, switch: s1}}]"
        );
        findings("target: embedded, shared_buffer: {size: 1368 KB}", "", &policy).unwrap()
    };
    assert_eq!(marking(99), [""; 0]);
    assert!(marking(100)[0].contains("at most 100 pkt"));
}

#[test]
fn a_switch_that_lacks_a_feature_refuses_it_by_name() {
    let hpcc = "{profiles: {p: {sender: hpcc}}, apply: [{profile: p}]";
    for target in ["target: bmv2, thrift: 's1:9090'", "target: tofino"] {
        let shared = format!("{target}, shared_buffer: {{size: 1 MB}}");
        for (keys, policy, word) in [
            (target, LOSSLESS, "`lossless`"),
            (target, hpcc, "`hpcc`"),
            (&shared, hpcc, "`shared_buffer`"),
        ] {
            let error = findings(keys, "", policy).unwrap_err();
            assert!(error.contains(word), "{error}");
        }
    }
}

#[test]
fn a_lossless_class_is_judged_by_what_all_ports_let_in() {
    let on_one = |keys, k| {
        let policy = LOSSLESS.replace("true}", &format!("true}}, ecn: {{k: {k} pkt}}"));
        findings("target: embedded", keys, &policy).unwrap()
    };
    assert_eq!(on_one("buffer: 64 pkt", 63), [""; 0]);
    assert!(on_one("buffer: 64 pkt", 64)[0].contains("PFC acts before this rule's threshold"));
}

#[test]
fn queue_0_is_lossless_only_for_all_of_its_traffic() {
    let policy = LOSSLESS.replace("id: 3", "id: 0");
    assert!(findings("target: embedded", "", &policy).unwrap_err().contains("another queue `id`"));
    assert_eq!(findings("target: embedded", "", &policy.replace(", dscp: 26", "")), Ok(vec![]));
}

#[test]
fn the_size_that_an_error_suggests_is_enough() {
    let plan = |keys: &str| {
        findings(
            &format!("target: embedded, shared_buffer: {{{keys}}}"),
            "headroom: 50 MB",
            LOSSLESS,
        )
    };
    assert!(
        plan("size: 1 MB").unwrap_err().contains("`size` to 50.195 MB or more, with `cell: 80 B`")
    );
    assert_eq!(plan("size: 50.195 MB, cell: 80 B"), Ok(vec![]));
}

#[test]
fn pfc_that_would_fire_before_ecn_is_found_and_each_fix_works() {
    let found = |size: &str, ecn: &str| {
        let ports =
            Vec::from_iter((1..=9).map(|id| format!("{{id: {id}, rate: 100 Gb/s, delay: 1 us}}")));
        let fabric = format!(
            "{{version: 1, rtt: 10 us, switches: [{{name: s1, address: 's1:9559', target: embedded, \
             shared_buffer: {{size: {size}, cell: 80 B}}, ports: [{}]}}]}}",
            ports.join(", ")
        );
        let fabric = quench_targets::read_fabric(&Source::new("f.yaml", &fabric)).unwrap();
        let policy =
            LOSSLESS.replace("true}", &format!("true}}, ecn: {{{ecn}}}")) + ", version: 1}";
        let (_, plan) =
            quench_targets::read_policy(&Source::new("p.yaml", &policy), &fabric).unwrap();
        plan.buffer_findings(&fabric).pop().map(|it| it.problem)
    };
    // Eight ports add 7 x 82.6 packets in a round trip. A mark at 200 packets leaves when there are 1,600.
    let late = found("4 MB", "k: 200 pkt").unwrap();
    assert!(
        late.cause.contains("when 8 ports send") && late.cause.contains("reach 2177 pkt"),
        "{late}"
    );
    assert_eq!(
        (&*late.fix, found("4 MB", "k: 200 pkt, at: dequeue")),
        ("use `at: dequeue` in `ecn`", None)
    );

    let high = found("4 MB", "k: 900 pkt, at: dequeue").unwrap().fix;
    assert_eq!(
        found("4 MB", &format!("{}, at: dequeue", high.split(['{', '}']).nth(1).unwrap())),
        None
    );
    let small = found("2 MB", "k: 20 pkt").unwrap().fix;
    assert_eq!(
        found(small.split(" to ").nth(1).unwrap().split(',').next().unwrap(), "k: 20 pkt"),
        None
    );
}
