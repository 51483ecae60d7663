//! A profile's `queue`, from the file to each target's entries. The expected values are worked out
//! by hand.

use quench_fabric::Fabric;
use quench_policy::Plan;
use quench_targets::entries::{Match, NOTIFICATION_QUEUES, PipelineEntries, QUEUES};
use quench_targets::tofino::QueueAssignment;
use quench_targets::v1model::GROUPS;
use quench_units::QueueId;
use quench_yaml::Source;

const BMV2: &str = "bmv2, thrift: '127.0.0.1:9090'";

struct Planned {
    fabric: Fabric,
    plan: Plan,
    contents: PipelineEntries,
    warnings: Vec<String>,
}

/// Plans for one port of 100 Mb/s, with one host.
fn planned(target: &str, profiles: &str, rules: &str) -> Result<Planned, String> {
    let fabric = format!(
        "{{version: 1, rtt: 2 ms, hosts: [{{name: h1, mac: '02:00:00:00:00:01'}}], switches: [{{name: s1, \
         address: '127.0.0.1:9559', device_id: 1, target: {target}, \
         ports: [{{id: 3, rate: 100 Mb/s, buffer: 200 pkt, peer: h1}}]}}]}}"
    );
    let fabric = quench_targets::read_fabric(&Source::new("f.yaml", &fabric)).unwrap();
    let policy = format!("{{version: 1, profiles: {{{profiles}}}, apply: [{rules}]}}");
    let read = quench_targets::read_policy(&Source::new("p.yaml", &policy), &fabric);
    let (_, plan) = read.map_err(|problems| problems.to_string())?;
    let (switch, forwarding) = (&fabric.switches[0], &fabric.forwarding()[0]);
    let contents = PipelineEntries::new(switch, &plan.switches[0], forwarding, plan.packet_size);
    Ok(Planned { warnings: quench_targets::warnings(&plan, &fabric), fabric, plan, contents })
}

impl Planned {
    /// Finds the action of `table` for a packet, as a longest-prefix match does.
    fn lookup(&self, table: &str, dscp: u64, is_markable: bool) -> Option<&[(&str, u64)]> {
        let matches = |(name, wanted): &(&str, Match)| match (*name, *wanted) {
            ("markable", wanted) => wanted == Match::Exact(is_markable.into()),
            ("dscp", Match::Leading { value, length }) => length == 0 || value == dscp,
            _ => true,
        };
        let mut entries = self.contents.entries.iter();
        Some(&entries.find(|it| it.table == table && it.key.iter().all(matches))?.parameters)
    }

    fn queue(&self, dscp: u64, is_markable: bool) -> u64 {
        self.lookup(QUEUES, dscp, is_markable).map_or(0, |parameters| parameters[0].1)
    }

    fn prioritized_notifiers(&self) -> Vec<Match> {
        let entries = self.contents.entries.iter();
        entries.filter(|it| it.table == NOTIFICATION_QUEUES).map(|it| it.key[0].1).collect()
    }
}

#[test]
fn a_wrong_queue_is_refused_with_its_cause() {
    let both = "{profile: a, dscp: [8]}, {profile: b, dscp: [16]}";
    for (profiles, cause) in [
        ("a: {queue: {id: 8}}, b: {}", "8"),
        ("a: {queue: {weight: 2}}, b: {}", "`id`"),
        ("a: {queue: {id: 1, weight: 0}}, b: {}", "255"),
        ("a: {queue: {id: 1, strict: true, weight: 2}}, b: {}", "means nothing for a strict queue"),
        (
            "a: {queue: {id: 1, weight: 3}}, b: {queue: {id: 1, strict: true}}",
            "queue 1 of s1 port 3 is `strict` in this rule's profile, but `weight 3`",
        ),
        (
            "a: {ecn: {k: 9 pkt}, virtual_queue: {capacity: 90%}}, b: {queue: {id: 2}}",
            "`virtual_queue` assumes one queue that has the whole link",
        ),
    ] {
        let error = planned("embedded", profiles, both).err().expect(profiles);
        assert!(error.contains(cause), "{error}");
    }
    assert!(planned("embedded", "a: {queue: {id: 0, weight: 3}}, b: {}", both).is_ok());
    assert!(planned("embedded", "a: {queue.id: 1, queue.strict: true}, b: {}", both).is_ok());
}

#[test]
fn each_class_goes_to_its_queue_and_is_protected_there() {
    let profiles = "bulk: {queue: {id: 1, weight: 3}, ecn: {k: 40 pkt}}, plain: {}, \
                    rpc: {queue: {id: 5, strict: true}, ecn: {k: 10 pkt}}";
    let rules = "{profile: bulk}, {profile: rpc, dscp: [46]}, {profile: plain, dscp: [8]}";
    let it = planned("embedded", profiles, rules).unwrap();
    assert_eq!([0, 46, 8, 64].map(|dscp| it.queue(dscp, true)), [1, 5, 0, 1]);

    let of = |dscp| {
        let parameters = it.lookup(GROUPS, dscp, true).unwrap();
        let value = |name| Some(parameters.iter().find(|(own, _)| *own == name)?.1);
        ["queue_index", "unresponsive", "own_limit"].map(value)
    };
    assert_eq!(of(0), [512 + 3, 126, 60].map(Some));
    assert_eq!(of(46), [5 * 512 + 3, 122, 15].map(Some));
    assert_eq!(of(8), [None; 3], "queue 0 has nothing to protect");
}

#[test]
fn only_the_notifications_that_hosts_react_to_overtake_data() {
    let of = |target, profile: &str| {
        let it = planned(target, &format!("p: {{{profile}}}"), "{profile: p}").unwrap();
        (it.prioritized_notifiers(), it.contents.clone_queue.get())
    };
    let qcn = "qcn: {qeq: 22 pkt}";
    assert_eq!(of("embedded", "ecn: {k: 20 pkt}"), (vec![], 0));
    assert_eq!(of("embedded", qcn), (vec![Match::Exact(1)], 7));
    assert_eq!(of("embedded", "ecn: {k: 20 pkt}, reaction: dcqcn"), (vec![Match::Exact(2)], 0));
    assert_eq!(of(BMV2, qcn), (vec![], 0), "it may have been started with one queue");
    assert_eq!(of(BMV2, &format!("{qcn}, queue: {{id: 1}}")), (vec![Match::Exact(1)], 0));
}

#[test]
fn the_check_gives_the_fixed_rates_of_bmv2() {
    let profiles =
        "a: {queue: {id: 1, weight: 3}}, b: {queue: {id: 2}}, c: {queue: {id: 5, strict: true}}";
    let rules = "{profile: a, dscp: [8]}, {profile: b, dscp: [16]}, {profile: c, dscp: [46]}";
    let warnings = planned(BMV2, profiles, rules).unwrap().warnings;
    assert_eq!(
        warnings[1],
        "on bmv2's s1:3, queue 0 (traffic in no class) sends at most 20 Mb/s, queue 1 sends at most \
         75 Mb/s, queue 2 sends at most 25 Mb/s, queue 5 (strict) sends at most 100 Mb/s; together \
         they can send 220 Mb/s on a port of 100 Mb/s"
    );
    assert_eq!(planned("embedded", profiles, rules).unwrap().warnings, [""; 0]);
}

#[test]
fn a_tofino_moves_each_further_group_to_a_spare_queue_that_is_scheduled_alike() {
    let profiles = "bulk: {queue: {id: 1, weight: 3}, ecn: {k: 40 pkt}}, \
                    storage: {queue: {id: 1, weight: 3}, qcn: {qeq: 22 pkt}}, \
                    rpc: {queue: {id: 5, strict: true}, ecn: {k: 10 pkt}}";
    let rules =
        "{profile: bulk, dscp: [8]}, {profile: storage, dscp: [26]}, {profile: rpc, dscp: [46]}";
    let it = planned("tofino", profiles, rules).unwrap();
    // The spare queues are 2, 3, 4 and 6, and traffic that cannot be marked gets the first.
    let queues = [0, 8, 26, 46].map(|dscp| [true, false].map(|ect| it.queue(dscp, ect)));
    assert_eq!(queues, [[0, 0], [1, 2], [4, 4], [5, 3]]);

    let assignment = QueueAssignment::new(&it.plan.switches[0].ports[0]);
    let settings =
        Vec::from_iter(assignment.scheduler().map(|it| (it.max_priority, it.dwrr_weight)));
    let (light, heavy, strict) = ((0, 341), (0, 1023), (6, 1023));
    assert_eq!(settings, [light, heavy, heavy, strict, heavy, strict, light, (7, 1023)]);
    assert!(!assignment.lacks_spare_queues);
    assert_eq!(it.contents.clone_queue, QueueId::HIGHEST);
}

#[test]
fn a_tofino_with_no_spare_queue_gets_a_warning() {
    let each = |line: fn(u8) -> String| Vec::from_iter((1..7).map(line)).join(", ");
    let profiles = each(|id| format!("p{id}: {{queue: {{id: {id}}}, ecn: {{k: 9 pkt}}}}"));
    let it = planned("tofino", &profiles, &each(|id| format!("{{profile: p{id}, dscp: [{id}]}}")));
    let it = it.unwrap();
    assert_eq!([true, false].map(|ect| it.queue(6, ect)), [6, 6]);
    assert!(it.warnings.iter().any(|it| it.starts_with("a port of s1 has too few unused queues")));
}

#[test]
fn a_policy_that_gives_up_its_queues_warns_of_a_tofinos_old_scheduler() {
    let warnings = |target, before: &str, after: &str| {
        let [before, after] = [before, after]
            .map(|keys| planned(target, &format!("p: {{{keys}}}"), "{profile: p}").unwrap());
        quench_targets::change_warnings(&before.plan, &after.plan, &after.fabric).concat()
    };
    let (strict, plain) = ("queue: {id: 1, strict: true}", "ecn: {k: 9 pkt}");
    assert!(warnings("tofino", strict, plain).starts_with("on s1, the scheduler of the earlier"));
    assert_eq!(warnings("tofino", plain, plain), "");
    assert_eq!(warnings("embedded", strict, plain), "");
}
