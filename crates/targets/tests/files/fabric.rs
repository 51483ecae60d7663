//! Fabric files, and the forwarding that they give.

use quench_fabric::{Fabric, Tls};
use quench_units::ethernet::Mac;
use quench_yaml::{Problems, Source};

/// Three switches in a ring. Each link is written at one end only.
const RING: &str = "version: 1
switches:
  - {name: a, address: 'a:1', target: embedded, ports: [{id: 1, peer: 'b:2'}, {id: 2}, {id: 9, peer: h1}]}
  - {name: b, address: 'b:1', target: embedded, ports: [{id: 1, peer: 'c:2'}, {id: 2}]}
  - {name: c, address: 'c:1', target: embedded, ports: [{id: 1, peer: 'a:2'}, {id: 2}, {id: 9, peer: h2}]}
hosts:
  - {name: h1, mac: '02:00:00:00:00:01', ip: 10.0.0.1/24}
  - {name: h2, mac: '02:00:00:00:00:02'}";

fn parse(text: &str) -> Result<Fabric, Problems> {
    quench_targets::read_fabric(&Source::new("f.yaml", text))
}

#[test]
fn unicast_takes_the_shortest_path_and_floods_take_a_tree() {
    let [h1, h2] = [1, 2].map(|host| Mac([2, 0, 0, 0, 0, host]));
    let mut forwarding = parse(RING).unwrap().forwarding();
    forwarding.iter_mut().for_each(|switch| switch.mac_table.sort());
    let mac_table: Vec<_> = forwarding.iter().map(|switch| switch.mac_table.clone()).collect();
    assert_eq!(mac_table, [[(h1, 9), (h2, 2)], [(h1, 2), (h2, 1)], [(h1, 1), (h2, 9)]]);
    let floods: Vec<_> = forwarding.iter().map(|switch| &switch.flood[..]).collect();
    assert_eq!(floods, [&[1, 2, 9][..], &[2], &[1, 9]]);
}

#[test]
fn a_fabric_reads_back_as_it_was_written_out() {
    let written = serde_saphyr::to_string(&parse(RING).unwrap()).unwrap();
    assert_eq!(serde_saphyr::to_string(&parse(&written).unwrap()).unwrap(), written);
}

#[test]
fn keys_at_their_defaults_are_not_written_out() {
    let written = serde_json::to_string(&parse(RING).unwrap()).unwrap();
    assert!(written.contains(r#"{"name":"h1","mac":"02:00:00:00:00:01","ip":"10.0.0.1"}"#));
    for key in ["forwarding", "pipeline", "trusted", "subnets"] {
        assert!(!written.contains(key), "{written}");
    }
}

#[test]
fn a_routed_host_has_addresses_of_both_families_and_subnets() {
    let routed = |keys| parse(&(RING.replace("ip: 10.0.0.1/24", keys) + "\nforwarding: routed"));
    let fabric = routed("ip: [10.0.0.1, 'fd00::1/64'], subnets: ['::/0']").unwrap();
    let host = &parse(&serde_saphyr::to_string(&fabric).unwrap()).unwrap().hosts[0];
    assert_eq!(Vec::from_iter(host.ips().map(|ip| ip.to_string())), ["10.0.0.1", "fd00::1"]);
    assert_eq!(host.subnets, ["::/0".parse().unwrap()]);
    for (keys, cause) in [
        ("subnets: 10.1.0.1/16", "`10.1.0.1/16` has bits set beyond its prefix"),
        ("subnets: 10.1.0.0", "`10.1.0.0` is not a subnet"),
        ("ip: 10.0.0.1, subnets: 10.0.0.1/32", "the address 10.0.0.1 is already used on line 7"),
    ] {
        assert_eq!(routed(keys).unwrap_err()[0].cause, cause);
    }
}

#[test]
fn a_bridged_host_has_subnets_too() {
    let fabric = parse(&RING.replace("ip: 10.0.0.1/24", "subnets: 10.1.0.0/24")).unwrap();
    assert_eq!(fabric.hosts[0].subnets, ["10.1.0.0/24".parse().unwrap()]);
}

#[test]
fn a_rule_for_a_host_applies_to_each_of_its_links() {
    let linked = parse(&RING.replace("name: h2,", "name: h2, link_of: h1,")).unwrap();
    let linked = parse(&serde_saphyr::to_string(&linked).unwrap()).unwrap();
    let with_sender = |fabric: &Fabric, host: &str| {
        let text = format!(
            "version: 1\nprofiles: {{p: {{sender: reno}}}}\napply: [{{profile: p, hosts: [{host}]}}]"
        );
        let policy = quench_policy::Policy::parse(&Source::new("policy", &text)).unwrap();
        let plan = quench_targets::plan(&policy, fabric).unwrap();
        Vec::from_iter(plan.hosts.iter().map(|host| host.sender.is_some()))
    };
    assert_eq!(with_sender(&linked, "h1"), [true, true]);
    assert_eq!(with_sender(&linked, "h2"), [false, true]);
    assert_eq!(with_sender(&parse(RING).unwrap(), "h1"), [true, false]);
}

#[test]
fn each_mistake_has_its_line_and_its_cause() {
    let cases = [
        (
            "{id: 2}, {id: 9, peer: h1}",
            "{id: 2}, {id: 2, peer: h1}",
            3,
            "port 2 of a is already used",
        ),
        ("{id: 9, peer: h1}", "{id: 511, peer: h1}", 3, "511"),
        ("peer: h2", "peer: h1", 5, "`h1` is already the peer of the port on line 3"),
        ("ip: 10.0.0.1/24", "link_of: h3", 7, "the fabric has no host `h3`"),
        ("ip: 10.0.0.1/24", "link_of: h1", 7, "`h1` is itself a further link"),
        ("peer: h2", "peer: h3", 5, "`h3` is neither"),
        ("'c:2'", "'c:7'", 4, "`c:7` is neither"),
        ("10.0.0.1/24", "[10.0.0.1, 10.0.0.1]", 7, "already used on line 7"),
        ("10.0.0.1/24", "[]", 7, "`ip` is empty"),
        ("'b:1'", "b", 4, "not an address"),
        ("00:02'", "00:01'", 8, "already used on line 7"),
        ("'02:00:00:00:00:02'", "'03:00:00:00:00:02'", 8, "multicast"),
        (
            "embedded, ports: [{id: 1, peer: 'c:2'",
            "bmv2, ports: [{id: 1, rate: 1 Mb/s, peer: 'c:2'",
            4,
            "Thrift",
        ),
    ];
    for (old, new, line, cause) in cases {
        let problems = parse(&RING.replace(old, new)).expect_err(new);
        assert!(
            problems[0].location.line == line && problems[0].cause.contains(cause),
            "{problems}"
        );
    }
}

#[test]
fn tls_needs_an_authority_and_takes_a_certificate_only_with_its_key() {
    let tls = |keys: &str| {
        let text = RING.replace("'a:1',", &format!("'a:1', tls: {{{keys}}},"));
        parse(&text).map(|mut fabric| fabric.switches.remove(0).tls.unwrap())
    };
    let server_only = Tls { ca: "../ca.pem".into(), cert: None, key: None, name: None };
    assert_eq!(tls("ca: ../ca.pem"), Ok(server_only.clone()));
    let (cert, key, name) = (Some("/c.pem".into()), Some("c.key".into()), Some("a.dc".into()));
    assert_eq!(
        tls("ca: ../ca.pem, cert: /c.pem, key: c.key, name: a.dc"),
        Ok(Tls { cert, key, name, ..server_only })
    );
    for (keys, cause) in [
        ("", "`tls` lacks `ca`"),
        ("ca: ''", "the path is empty"),
        ("ca: a, cert: c", "`tls` lacks `key`"),
        ("ca: a, key: k", "`tls` lacks `cert`"),
        ("ca: a, name: 'a:1'", "`a:1` is not a host name"),
    ] {
        let causes: Vec<_> = tls(keys).unwrap_err().iter().map(|p| p.cause.clone()).collect();
        assert_eq!(causes, [cause]);
    }
}

#[test]
fn a_round_trip_may_be_a_range() {
    let with = |rtt| parse(&format!("{RING}\nrtt: {rtt}"));
    let range = with("{min: 20 us, max: 1 ms}").unwrap();
    assert_eq!((range.min_rtt, range.rtt), ("20 us".parse().ok(), "1 ms".parse().ok()));
    for same in ["{max: 1 ms}", "{min: 1000 us, max: 1 ms}"] {
        assert_eq!(with(same).map(|one| (one.min_rtt, one.rtt)).unwrap(), (None, range.rtt));
    }
    assert_eq!(with("{min: 2 ms, max: 1 ms}").unwrap_err()[0].location.column, 12);
}

/// Two leaves under two spines. `h1` and `h2` share a leaf, and `$` is for more keys of `far:1`.
const CLOS: &str = "version: 1
switches:
  - {name: left, address: 'a:1', target: embedded, ports: [
      {id: 1, peer: h1, delay: 1 us}, {id: 2, peer: h2, delay: 2 us},
      {id: 8, peer: 'near:1', delay: 10 us}, {id: 9, peer: 'far:1'}]}
  - {name: right, address: 'b:1', target: embedded, ports: [
      {id: 1, peer: h3}, {id: 8, peer: 'near:2', delay: 10 us}, {id: 9, peer: 'far:2', delay: 50 us}]}
  - {name: near, address: 'c:1', target: embedded, ports: [{id: 1}, {id: 2, delay: 0.01 ms}]}
  - {name: far, address: 'd:1', target: embedded, ports: [{id: 1, $}, {id: 2}]}
hosts:
  - {name: h1, mac: '02:00:00:00:00:01'}
  - {name: h2, mac: '02:00:00:00:00:02'}
  - {name: h3, mac: '02:00:00:00:00:03'}";

#[test]
fn a_delay_at_either_end_is_the_links_and_the_delays_give_the_round_trips() {
    let text = CLOS.replace('$', "delay: 30 us");
    let fabric = parse(&text).unwrap();
    let delays = fabric.ports().map(|(_, port)| port.delay.map_or(0, |delay| delay.0 / 1000));
    assert_eq!(Vec::from_iter(delays), [1, 2, 10, 30, 0, 10, 50, 10, 10, 30, 50]);
    // From h1 to h2 is 1 + 2 us, and from h2 over the far spine to h3 is 2 + 30 + 50 us.
    assert_eq!((fabric.min_rtt, fabric.rtt), ("6 us".parse().ok(), "164 us".parse().ok()));
    let stated = parse(&format!("{text}\nrtt: 1 ms")).unwrap();
    assert_eq!((stated.min_rtt, stated.rtt), (None, "1 ms".parse().ok()));
    assert_eq!(parse(RING).unwrap().rtt, None);
}

#[test]
fn delays_that_disagree_or_pass_the_longest_round_trip_are_refused() {
    for (text, cause) in [
        (
            CLOS.replace('$', "").replace("0.01 ms", "11 us"),
            "this link has a `delay` of 10 us here, and of 11 us at its other end",
        ),
        (
            CLOS.replace('$', "delay: 600 ms"),
            "the links' delays add up to a round trip of 1.200104 s",
        ),
    ] {
        let causes: Vec<_> = parse(&text).unwrap_err().iter().map(|p| p.cause.clone()).collect();
        assert_eq!(causes, [cause]);
    }
}
