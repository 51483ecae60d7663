use quench_api::v1::{Dcb, NicCounters, PortCounters, RoceFacts, SwitchCounters};

use super::*;

/// One second of a star. h1 to h3 each send a third of what port 4 carries to h4, which is 8,250
/// frames of 1,514 B, or 100 Mb/s. All run DCTCP, and the port is at its K of 20.
struct Star(Observation);

const FRAMES: u64 = 8250;

fn port(id: u32, received: u64, sent: u64) -> PortCounters {
    // An acknowledgment of 66 B goes the other way for each frame.
    let bytes = |frames: u64, opposite: u64| 1514 * frames + 66 * opposite;
    PortCounters {
        port: id,
        received_packets: received + sent,
        received_bytes: bytes(received, sent),
        sent_packets: sent + received,
        sent_bytes: bytes(sent, received),
        ..PortCounters::default()
    }
}

fn switch(name: &str, peers: &[&str], ports: Vec<PortCounters>) -> SwitchObservation {
    let facts = (1..).zip(peers).map(|(port, &peer)| PortFacts {
        port,
        peer: peer.into(),
        rate_bps: Some(100_000_000),
        buffer_packets: 200,
        mark_packets: Some(20),
        ..PortFacts::default()
    });
    let counters =
        Some(SwitchCounters { name: name.into(), time_ns: 1_000_000_000, ports, buffer: None });
    let (name, target, ports) = (name.into(), "embedded".into(), facts.collect());
    SwitchObservation { name, target, ports, counters, connected: true, ..Default::default() }
}

impl Star {
    fn dctcp() -> Self {
        let ports = (1..=3).map(|id| port(id, FRAMES / 3, 0)).chain([port(4, 0, FRAMES)]);
        let host = |number| HostObservation {
            name: format!("h{number}"),
            connected: true,
            sender: "dctcp".into(),
            sender_needs_ecn: true,
            activity: Some(AgentActivity {
                connections: [("dctcp".into(), 1)].into(),
                ..AgentActivity::default()
            }),
            ..HostObservation::default()
        };
        let switches = vec![switch("s1", &["h1", "h2", "h3", "h4"], ports.collect())];
        let hosts = (1..=4).map(host).collect();
        Self(Observation { revision: 1, switches, hosts, packet_bytes: 1500, ..Default::default() })
            .queue(20, 0)
    }

    /// Returns the star under QCN, with a Qeq of 22, a full buffer, and 100 notifications accepted
    /// by each sender.
    fn qcn() -> Self {
        let mut star = Self::dctcp().queue(190, 0);
        (star.facts().mark_packets, star.facts().qeq_packets) = (None, Some(22));
        (star.counters().notification_requests, star.counters().notifications) = (300, 300);
        for host in &mut star.0.hosts {
            let accepted = if host.name == "h4" { 0 } else { 100 };
            host.activity = Some(AgentActivity { accepted, limiters: 1, ..Default::default() });
            (host.reacts, host.min_rate_bps, host.sender_needs_ecn) = (true, 1_250_000, false);
        }
        star
    }

    fn queue(mut self, depth: u32, marks: u64) -> Self {
        (self.counters().queue_depths, self.counters().marks) = ([(depth, FRAMES)].into(), marks);
        self
    }

    fn facts(&mut self) -> &mut PortFacts {
        &mut self.0.switches[0].ports[3]
    }

    fn counters(&mut self) -> &mut PortCounters {
        &mut self.0.switches[0].counters.as_mut().unwrap().ports[3]
    }

    fn agent(&mut self, number: usize) -> &mut AgentActivity {
        self.0.hosts[number - 1].activity.as_mut().unwrap()
    }

    fn check(&self, name: &str) -> Check {
        let mut earlier = self.0.clone();
        for counters in earlier.switches.iter_mut().flat_map(|switch| &mut switch.counters) {
            counters.time_ns = 0;
            counters.ports.iter_mut().for_each(|it| *it = port(it.port, 0, 0));
        }
        let agents = earlier.hosts.iter_mut().flat_map(|host| &mut host.activity);
        agents.for_each(|activity| *activity = AgentActivity::default());
        let checks = examine(&earlier, &self.0, |_| Some(Vec::new()));
        checks.into_iter().find(|check| check.name == name).unwrap()
    }

    /// Asserts that the named check gives exactly this one cause and this one fix.
    #[track_caller]
    fn assert_cause(&self, name: &str, cause: &str, fix: &str) {
        let Check { detail, fix: found, .. } = self.check(name);
        let (causes, found) = (Vec::from_iter(detail.lines().skip(1)), found.unwrap_or_default());
        assert!(causes.len() == 1 && causes[0].contains(cause), "{detail}");
        assert!(found.lines().count() == 1 && found.contains(fix), "{found}");
    }
}

#[test]
fn a_queue_fails_past_a_multiple_of_its_target_or_halfway_to_the_buffer() {
    let limits =
        [(Some(20), None, 60), (None, Some(22), 88), (Some(80), None, 140), (Some(2), None, 12)];
    for (k, qeq, limit) in limits.into_iter().chain([(Some(20), Some(22), 88)]) {
        for (depth, ok) in [(limit, true), (limit + 1, false)] {
            let mut star = Star::dctcp().queue(depth, FRAMES);
            (star.facts().mark_packets, star.facts().qeq_packets) = (k, qeq);
            let check = star.check("queues");
            assert_eq!((check.ok, check.required), (ok, true), "{depth}: {}", check.detail);
        }
    }
}

#[test]
fn a_queue_passes_where_the_switch_holds_a_mixed_port() {
    // Two classes with K = 20 and unresponsive traffic stand at 70 packets.
    for (depth, ok) in [(81, true), (82, false)] {
        let mut star = Star::dctcp().queue(depth, FRAMES);
        star.facts().mixed_packets = 70;
        assert_eq!(star.check("queues").ok, ok, "{depth}");
    }
}

#[test]
fn bursts_are_a_warning_and_a_queue_that_is_not_counted_is_unknown() {
    let mut star = Star::dctcp().queue(165, FRAMES);
    star.counters().sent_bytes /= 10;
    let Check { ok, required, examined, detail, .. } = star.check("queues");
    assert!(!ok && !required && examined && detail.contains("its bursts met"), "{detail}");
    // Small packets keep bmv2's port busy.
    star.0.switches[0].target = "bmv2".into();
    assert!(star.check("queues").required);
    star.counters().queue_depths.clear();
    assert!(star.check("queues").detail.starts_with("none was judged"));
    star.0.switches[0].lacks_queue_depths = true;
    assert!(!star.check("queues").examined);
}

#[test]
fn unmarked_traffic_is_traced_to_its_hosts() {
    let mut star = Star::dctcp().queue(165, FRAMES / 2);
    assert!(
        star.check("queues").detail.starts_with("s1:4 has a mean queue of 165 pkt, for K = 20")
    );
    star.assert_cause("queues", "(h1,h2,h3) also send traffic that is not ECN-capable", "`qcn`");
    star.facts().unmanaged_dscp = "26".into();
    star.assert_cause("queues", "neither marks nor notifies DSCP 26", "give it a profile");
    star.facts().unmanaged_dscp.clear();
    star.agent(2).connections.clear();
    star.assert_cause("queues", "h2 sends traffic that is not ECN-capable, such as UDP", "`qcn`");
    star.agent(2).connections.insert("cubic".into(), 2);
    star.assert_cause(
        "queues",
        "h2 has 2 old connections that run cubic",
        "restart those connections",
    );
    assert!(star.check("ECN").fix.unwrap().starts_with("restart those connections"));

    let receiver = star.0.hosts[3].activity.take();
    star.assert_cause("queues", "the receiver h4 refuses ECN", "give the receiver an agent");
    assert!(star.check("ECN").fix.unwrap().starts_with("give h4 an agent"));
    (star.0.hosts[3].activity, star.0.hosts[1].activity) = (receiver, None);
    star.assert_cause("queues", "h2 sends, and no agent answers there", "start `quench agent`");
    star.0.hosts[1].sender_needs_ecn = false;
    star.assert_cause("queues", "has no `sender` that uses ECN", "`sender: dctcp`");

    // At a twentieth of the port's rate, h2 cannot be what fills it.
    star.0.switches[0].counters.as_mut().unwrap().ports[1] = port(2, FRAMES / 20, 0);
    star.assert_cause("queues", "(h1,h3,h2) also send", "`qcn`");
}

#[test]
fn marked_traffic_has_too_many_flows_or_does_not_slow_down() {
    let mut star = Star::dctcp().queue(120, FRAMES);
    star.assert_cause("queues", "marked, but their senders (h1,h2,h3) do not slow", "sets ECT");
    star.agent(1).connections.insert("dctcp".into(), 68);
    star.assert_cause(
        "queues",
        "too many flows for the threshold: each of 70",
        "fewer connections",
    );
    star.0.hosts[0].runs_dcqcn = true;
    star.assert_cause("queues", "the receiver h4 does not run DCQCN", "the same `reaction`");
}

#[test]
fn senders_and_marks_are_followed_through_another_switch() {
    let mut star = Star::dctcp().queue(165, FRAMES / 2);
    star.0.switches[0].ports[0].peer = "s2:2".into();
    let far = vec![port(1, FRAMES / 3, 0), port(2, 0, FRAMES / 3)];
    star.0.switches.push(switch("s2", &["h1", "s1:1"], far));
    star.agent(1).connections.insert("bbr".into(), 1);
    star.assert_cause("queues", "h1 has 1 old connection that runs bbr", "restart");
    star.0.switches[1].counters.as_mut().unwrap().ports[1].marks = FRAMES / 2;
    star.assert_cause("queues", "its packets are marked", "sets ECT");
}

#[test]
fn a_full_queue_under_qcn_is_traced_along_the_notifications_way() {
    let mut star = Star::qcn();
    assert!(star.check("notifications").ok);
    star.assert_cause("queues", "end or recover too soon", "`per: destination`");
    star.agent(1).limiters = 88;
    star.assert_cause("queues", "90 limiters (h1,h2,h3) send 112.5 Mb/s", "lower the reaction's");
    star.counters().notification_requests = 400;
    star.assert_cause("queues", "only 300 of its 400 notifications left", "toward the senders");

    let mut star = Star::qcn();
    let assert_cause = |star: &Star, cause, fix| {
        star.assert_cause("queues", cause, fix);
        star.assert_cause("notifications", cause, fix);
    };
    star.agent(3).accepted = 0;
    assert_cause(&star, "lost between the switch and the agents", "--interface");
    star.agent(3).refused = 100;
    assert_cause(&star, "h3 refused 100 notifications", "`subnets`");
    star.0.hosts[2].activity = None;
    assert_cause(&star, "h3 sends, and no agent answers there", "start `quench agent`");
    star.0.hosts[2].reacts = false;
    assert_cause(&star, "h3 sends, and has no `reaction`", "the `hosts` of the rule");
}

#[test]
fn protection_drops_are_a_warning_with_their_cause() {
    let mut star = Star::dctcp().queue(45, 0);
    star.counters().protection_drops = 12;
    star.0.hosts[2].sender_needs_ecn = false;
    let Check { ok, required, detail, .. } = star.check("protection");
    assert!(!ok && !required && detail.starts_with("s1:4 dropped 12 packets"), "{detail}");
    star.assert_cause("protection", "h3 sends traffic that is not ECN-capable", "`sender: dctcp`");
    assert!(star.check("queues").ok && star.check("ECN").ok);
}

#[test]
fn each_problem_of_a_device_or_of_a_rate_has_its_own_fix() {
    type Edit = fn(&mut Observation);
    let cases: [(&str, Edit, &str); 6] = [
        ("devices", |it| it.switches[0].counters = None, "the switch hangs"),
        ("devices", |it| it.switches[0].error = "no table".into(), "what that error names"),
        ("devices", |it| it.hosts[0].activity = None, "restart the agent"),
        ("devices", |it| it.hosts[0].error = "no BTF".into(), "`quench agent status`"),
        ("queue rates", |it| it.switches[0].ports[3].rate_bps = None, "give each port a `rate`"),
        ("queue rates", |it| it.switches[0].ports[3].rate_bps = Some(9_000_000), "the next sweep"),
    ];
    for (name, edit, fix) in cases {
        let mut star = Star::dctcp();
        edit(&mut star.0);
        assert!(star.check(name).fix.unwrap().contains(fix), "{fix}");
    }
    let mut star = Star::dctcp();
    star.0.switches[0].target = "bmv2".into();
    star.counters().sent_bytes *= 6;
    assert!(star.check("queue rates").fix.unwrap().contains("`packet_size`"));
    star.counters().sent_packets *= 6;
    assert!(star.check("queue rates").fix.unwrap().contains("`thrift`"));
}

#[test]
fn a_nic_must_agree_with_its_switch_on_pfc_and_on_each_lossless_dscp() {
    let check = |pfc_priorities, dscps: &[(u32, u32)]| {
        let mut star = Star::dctcp();
        star.0.hosts[0].roce = Some(RoceFacts {
            port: "s1:1".into(),
            known_priorities: 0b100_1001,
            lossless_priorities: 0b1000,
            dscp_priorities: [(3, 3), (26, 3)].into(),
        });
        star.agent(1).nic = Some(NicCounters::default());
        star.agent(1).dcb =
            Some(Dcb { pfc_priorities, dscp_priorities: dscps.iter().copied().collect() });
        examine(&star.0, &star.0, |_| None).into_iter().find(|it| it.name == "NICs").unwrap()
    };
    // The policy says nothing of priority 4, and DSCP 26 has priority 3 by its top bits.
    assert!(check(0b1_1000, &[(3, 3)]).ok);
    for (pfc, dscps, text) in [
        (0, &[(3, 3)][..], "the priorities with PFC are none on the NIC of h1, and 3 on s1:1"),
        (0b1001, &[(3, 3)], "the priorities with PFC are 0,3 on the NIC of h1, and 3 on s1:1"),
        (0b1000, &[], "the NIC of h1 trusts the VLAN priority, and s1:1 the DSCP"),
        (0b1000, &[(26, 3)], "DSCP 3 has priority 0 on the NIC of h1, and 3 on s1:1"),
    ] {
        let found = check(pfc, dscps);
        assert_eq!((found.ok, found.required, &*found.detail), (false, true, text));
    }
}
