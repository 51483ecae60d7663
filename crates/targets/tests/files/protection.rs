//! The protection's entries, against figures worked out by hand from `docs/concepts/protection.md`.

use quench_targets::entries::{Entry, Match, PipelineEntries};
use quench_targets::v1model::{GROUPS, MONITORS};
use quench_yaml::Source;

/// For one port of 100 Mb/s with 200 packets of buffer, and a round trip of 2 ms.
fn planned(target: &str, profiles: &str, rules: &str) -> (Vec<Entry>, Vec<String>) {
    let fabric = format!(
        "{{version: 1, rtt: 2 ms, switches: [{{name: s1, address: '127.0.0.1:9559', device_id: 1, \
         target: {target}, ports: [{{id: 3, rate: 100 Mb/s, buffer: 200 pkt}}]}}]}}"
    );
    let fabric = quench_targets::read_fabric(&Source::new("f.yaml", &fabric)).unwrap();
    let policy = format!("{{version: 1, profiles: {{{profiles}}}, apply: [{rules}]}}");
    let (_, plan) = quench_targets::read_policy(&Source::new("p.yaml", &policy), &fabric).unwrap();
    let (switch, forwarding) = (&fabric.switches[0], &fabric.forwarding()[0]);
    let contents = PipelineEntries::new(switch, &plan.switches[0], forwarding, plan.packet_size);
    let is_ours = |entry: &Entry| [GROUPS, MONITORS].contains(&entry.table);
    (
        contents.entries.into_iter().filter(is_ours).collect(),
        quench_targets::warnings(&plan, &fabric),
    )
}

fn values<const N: usize>(entry: &Entry, names: [&str; N]) -> [u64; N] {
    names.map(|name| entry.parameters.iter().find(|(own, _)| *own == name).unwrap().1)
}

#[test]
fn the_limits_follow_the_threshold_and_the_meters_the_round_trip() {
    let (entries, _) = planned("embedded", "p: {ecn: {k: 20 pkt}}", "{profile: p}");
    let [entry] = &entries[..] else { panic!("{entries:?}") };
    let limits =
        values(entry, ["offset", "own_limit", "others_limit", "least_waiting", "most_depth"]);
    assert_eq!(limits, [0, 30, 30, 5, 188]);
    // A listed source may add 20 / 4 packets, and the switch wants that less the threshold.
    assert_eq!(values(entry, ["listed_offset"]), [(1 << 32) - 15]);
    // 40 frames take 4.84 ms, so four round trips are 27.4 ms. The link sends 409,600 B in 2^15 us.
    assert_eq!(values(entry, ["window", "per_byte"]), [15, (256 << 30) / 409_600]);

    let (entries, _) =
        planned("bmv2, thrift: '127.0.0.1:9090'", "p: {ecn: {k: 20 pkt}}", "{profile: p}");
    assert_eq!(values(&entries[0], ["per_frame", "per_byte"]), [(1514 << 30) / 409_600, 0]);
}

#[test]
fn each_setting_is_a_group_and_the_rest_is_unresponsive() {
    let (entries, _) = planned(
        "embedded",
        "low: {ecn: {k: 10 pkt}}, high: {ecn: {k: 50 pkt}}",
        "{profile: low, dscp: [8]}, {profile: high, dscp: [26]}, {profile: low, dscp: [46]}",
    );
    let row = |entry: &Entry| (entry.key[1].1, values(entry, ["group", "offset"]));
    let dscp = |value| Match::Leading { value, length: 8 };
    // Both meet their limit at a depth of 100: 100 - (100 + 80) / 2 is 10.
    let expected = [
        (dscp(8), [9, 80]),
        (dscp(26), [27, 0]),
        (dscp(46), [9, 80]),
        (Match::Leading { value: 0, length: 0 }, [127, 0]),
    ];
    assert_eq!(Vec::from_iter(entries.iter().map(row)), expected);
    assert_eq!(planned("embedded", "p: {}", "{profile: p}").0, []);
}

#[test]
fn a_flow_gets_two_round_trips_and_500_frames_to_react() {
    let (entries, _) = planned("embedded", "p: {qcn: {qeq: 22 pkt}}", "{profile: p}");
    // 500 frames take 60.56 ms, and a step of feedback cuts 1/128.
    assert_eq!(values(&entries[1], ["delay", "step"]), [64_560, 2048]);
    assert_eq!(values(&entries[0], ["salt"]), values(&entries[1], ["salt"]));
}

#[test]
fn a_tofino_finds_no_host_that_ignores_qcn_and_the_plan_says_so() {
    let (entries, warnings) = planned("tofino", "p: {qcn: {qeq: 22 pkt}}", "{profile: p}");
    assert_eq!(entries, []);
    assert!(warnings.iter().any(|it| it.contains("on s1 cannot tell which hosts ignore")));
    assert_eq!(planned("tofino", "p: {ecn: {k: 20 pkt}}", "{profile: p}").1, [""; 0]);
}
