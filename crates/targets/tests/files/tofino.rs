//! Thresholds in cells, and what a Tofino cannot hold.

use quench_fabric::Fabric;
use quench_policy::Plan;
use quench_targets::entries::PipelineEntries;
use quench_targets::tofino::{Cells, Chip};
use quench_units::Bytes;
use quench_yaml::{Problems, Source};

/// With one key, the ports start on line 8.
fn fabric(keys: &str, ids: impl IntoIterator<Item = u16>) -> String {
    let port = |id| format!("\n    - {{id: {id}, rate: 100 Gb/s}}");
    let ports: String = ids.into_iter().map(port).collect();
    let keys = keys.replace(", ", "\n    ");
    format!(
        "version: 1\nrtt: 20 us\nswitches:\n  - name: s\n    address: a:1\n    {keys}\n    ports:{ports}"
    )
}

fn parse(text: &str) -> Result<Fabric, Problems> {
    quench_targets::read_fabric(&Source::new("f.yaml", text))
}

fn plan(target: &str, policy: &str) -> Result<(Fabric, Plan), Problems> {
    let fabric = parse(&fabric(&format!("target: {target}"), [4]))?;
    let (_, plan) = quench_targets::read_policy(&Source::new("p.yaml", policy), &fabric)?;
    Ok((fabric, plan))
}

/// The `profile` is on line 3.
fn policy(profile: &str) -> String {
    format!("version: 1\nprofiles:\n  p: {{{profile}}}\napply: [{{profile: p}}]")
}

fn refusal<T: std::fmt::Debug>(outcome: Result<T, Problems>) -> String {
    outcome.unwrap_err().to_string()
}

#[test]
fn each_packet_is_rounded_up_to_whole_cells() {
    // 1520 B are 19 cells of 80 B exactly, and 8.6 of 176 B. 9020 B are 112.75 and 51.25.
    let cases = [(1500, 19, 9), (1501, 20, 9), (9000, 113, 52), (68, 2, 1)];
    for (size, first, second) in cases {
        let found = [Chip::Tofino1, Chip::Tofino2].map(|chip| chip.cells_per_packet(Bytes(size)));
        assert_eq!(found, [Cells(first), Cells(second)]);
    }
    for (target, cells) in [("tofino", 1235), ("tofino2", 585)] {
        let (fabric, plan) = plan(target, &policy("ecn: {k: 97.5 KB}")).unwrap();
        let (switch, own) = (&fabric.switches[0], &plan.switches[0]);
        let contents = PipelineEntries::new(switch, own, &fabric.forwarding()[0], plan.packet_size);
        assert_eq!(contents.entries[0].parameters[..2], [("min", cells), ("max", cells)]);
        let k = own.ports[0].classes[0].mechanisms.ecn.unwrap().min;
        let shown = quench_targets::capabilities(&switch.target).cells(k, plan.packet_size);
        assert_eq!(shown, Some(format!("{cells} cells")));
    }
}

#[test]
fn a_threshold_past_19_bits_is_refused_in_cells() {
    // 27,594 packets are 524,286 cells.
    assert!(plan("tofino", &policy("ecn: {k: 27592 pkt}")).is_ok());
    assert!(plan("tofino2", &policy("ecn: {k: 27595 pkt}")).is_ok());
    for profile in ["ecn: {k: 27595 pkt}", "qcn: {qeq: 27595 pkt}"] {
        let said = refusal(plan("tofino", &policy(profile)));
        assert!(said.contains("p.yaml:3:"), "{said}");
        assert!(said.contains("524305 cells") && said.contains("up to 524287 cells"), "{said}");
    }
}

#[test]
fn a_weight_or_a_base_out_of_reach_is_refused_at_its_place() {
    assert!(plan("tofino", &policy("qcn: {qeq: 9 pkt, w: 1/32, base: 5%}")).is_ok());
    assert!(plan("embedded", &policy("qcn: {qeq: 9 pkt, w: 64, base: 6%}")).is_ok());
    let said = refusal(plan("tofino", &policy("qcn: {qeq: 9 pkt, w: 64, base: 6%}")));
    assert!(
        said.contains("p.yaml:3:28: `w` is 64") && said.contains("p.yaml:3:38: adaptive"),
        "{said}"
    );
}

#[test]
fn a_ninth_class_is_refused_at_its_rule() {
    let with = |rules: u8| {
        let rules: String =
            (0..rules).map(|n| format!("\n  - {{profile: p, dscp: [{n}]}}")).collect();
        plan(
            "tofino2",
            &format!("version: 1\nprofiles: {{p: {{ecn: {{k: 9 pkt}}}}}}\napply:{rules}"),
        )
    };
    assert!(with(8).is_ok());
    assert!(refusal(with(9)).contains("p.yaml:12:5: s port 4 has 8 classes"));
}

#[test]
fn ports_are_device_ports_and_at_most_64() {
    assert!(parse(&fabric("target: tofino", 128..192)).is_ok());
    assert!(
        refusal(parse(&fabric("target: tofino", 128..194))).contains("f.yaml:72:7: the Tofino")
    );
    assert!(
        refusal(parse(&fabric("target: tofino2", [71, 72])))
            .contains(":9:7: a Tofino has no port 72")
    );
}

#[test]
fn keys_belong_to_their_target_and_read_back() {
    for keys in ["target: bmv2, thrift: a:2, device_config: x", "target: tofino, thrift: a:2"] {
        assert!(refusal(parse(&fabric(keys, [1]))).contains("belongs to `target: "));
    }
    assert!(
        refusal(parse(&fabric("target: tofino, pipeline: external", [1])))
            .contains("its own program")
    );
    let read = parse(&fabric("target: Tofino2, device_config: q.bin", [1])).unwrap();
    assert_eq!(parse(&serde_saphyr::to_string(&read).unwrap()).unwrap().switches, read.switches);
    assert_eq!(read.switches[0].device_id, 1);
}

#[test]
fn more_routes_than_the_table_holds_are_refused() {
    let with = |count: u32| {
        let subnets: Vec<_> = (0..count).map(|n| format!("'fd00:{:x}::/32'", 2 * n)).collect();
        parse(&format!(
            "version: 1\nforwarding: routed\nswitches:
  - {{name: s, address: 'a:1', target: tofino, ports: [{{id: 1, peer: h}}]}}
hosts: [{{name: h, mac: '02:00:00:00:00:01', subnets: [{}]}}]",
            subnets.join(", ")
        ))
    };
    assert!(with(2048).is_ok());
    assert!(refusal(with(2049)).contains("f.yaml:4:5: s needs 2049 IPv6 routes"));
}

#[test]
fn a_mechanism_that_the_tofino_program_lacks_is_refused_by_name() {
    for (profile, key) in [
        ("ecn: {k: 20 pkt, weight: 0.1}", "ecn.weight"),
        ("rem: {gamma: 0.01}", "rem"),
        ("ecn: {k: 20 pkt}, virtual_queue: {capacity: 85%}", "virtual_queue"),
        ("rcp: {update: ap}", "rcp"),
    ] {
        let refusal = plan("tofino", &policy(profile)).expect_err(key).to_string();
        assert!(refusal.contains("p.yaml:3:"), "{refusal}");
        assert!(refusal.contains(&format!("the Tofino program has no `{key}`")), "{refusal}");
        assert!(plan("embedded", &policy(profile)).is_ok(), "{key}");
    }
}
