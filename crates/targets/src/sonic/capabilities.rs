//! What a SONiC switch accepts of a fabric and a plan.

use std::collections::BTreeMap;

use quench_fabric::{Fabric, Forwarding, PfcWatchdog, Port, Switch, TargetKey, TargetKind};
use quench_mechanisms::{ClassContext, Settings, ecn};
use quench_policy::Plan;
use quench_policy::plan::{Class, PortPlan, Rounding, SwitchPlan};
use quench_units::{Bytes, Fraction, Packets, QueueId, Time};
use quench_yaml::document::Fields;
use quench_yaml::keys::Mapping;
use quench_yaml::kinds::{BOOLEAN, NAME, NamedKind, PATH};
use quench_yaml::{Problem, names};

use super::buffers::exponent_of;
use super::translate::{scaled_scheduling, threshold};
use super::{ALLOW_PORT_FLAPS, CONFIG_DB, MANAGE_POOLS, PASSWORD_FILE, Sonic, USERNAME, findings};
use crate::entries::PipelineEntries;
use crate::v1model::SoftwareSwitch;
use crate::{Capabilities, PlanFindings, RunDifference};

/// SONiC reads a threshold as a signed number of 32 bits.
const MAX_THRESHOLD: Bytes = Bytes(i32::MAX as u64);

const FLAG: NamedKind<String> =
    NamedKind::new("boolean", |item| Some((BOOLEAN.read)(item)?.to_string()));

const KEYS: &[TargetKey] = &[
    TargetKey {
        name: USERNAME,
        description: "The user as whom the controller logs in to a SONiC switch.",
        kind: NAME,
        takes_list: false,
    },
    TargetKey {
        name: PASSWORD_FILE,
        description: "The file that holds the password of `username`. A relative path starts at \
                      this file's folder.",
        kind: PATH,
        takes_list: false,
    },
    TargetKey {
        name: CONFIG_DB,
        description: "A SONiC switch's config_db.json, or a list of its parts. `policy check` names \
                      its tables and keys, and `export sonic` starts from it. A relative path \
                      starts at this file's folder.",
        kind: PATH,
        takes_list: true,
    },
    TargetKey {
        name: MANAGE_POOLS,
        description: "With `true`, Quench sets a SONiC switch's lossless pool and its dynamic \
                      thresholds from `shared_buffer`. The default is `false`.",
        kind: FLAG,
        takes_list: false,
    },
    TargetKey {
        name: ALLOW_PORT_FLAPS,
        description: "With `true`, the controller also makes the changes for which SONiC shuts a \
                      port down for a moment. The default is `false`.",
        kind: FLAG,
        takes_list: false,
    },
];

impl TargetKind for Sonic {
    fn name(&self) -> &'static str {
        "sonic"
    }

    fn keys(&self) -> &'static [TargetKey] {
        KEYS
    }

    fn is_fixed_function(&self) -> bool {
        true
    }

    fn default_port_name(&self, id: u16) -> Option<String> {
        Some(format!("Ethernet{id}"))
    }

    /// Without a `shared_buffer`, a queue is taken to hold a typical chip's part of its memory.
    fn default_buffer(&self, packet_size: Bytes) -> Packets {
        Packets((16 << 20) / packet_size.0)
    }

    fn has_shared_buffer(&self) -> bool {
        true
    }

    fn validate_switch(&self, switch: &Fields<'_>, _: &[Port]) {
        for (key, other, example) in
            [(USERNAME, PASSWORD_FILE, "password.txt"), (PASSWORD_FILE, USERNAME, "admin")]
        {
            switch.get(key).and_then(|_| switch.require(other, example));
        }
        if switch.get("tls").is_none() {
            switch.forbid(
                &[PASSWORD_FILE],
                "needs `tls`, so that the password is not sent in the clear",
            );
        }
        if let Some(manages) =
            switch.get(MANAGE_POOLS).filter(|it| (BOOLEAN.read)(*it) == Some(true))
            && switch.get("shared_buffer").is_none()
        {
            manages
                .report("the switch has no `shared_buffer` to set", "add one, or remove this key");
        }
        if let Some(pipeline) = switch.get("pipeline")
            && pipeline.as_text().is_none_or(|text| !text.eq_ignore_ascii_case("external"))
        {
            pipeline.report("SONiC does its own forwarding", "remove `pipeline`");
        }
        let Some(item) = switch.get("pfc_watchdog") else { return };
        if PfcWatchdog::read(item).is_some_and(|it| !Self::holds_watchdog(it)) {
            item.report(
                "SONiC's watchdog cannot have these times",
                "use whole milliseconds: 100 ms to 5 s for `detection`, and 100 ms to 60 s for `restoration`",
            );
        }
    }
}

impl Sonic {
    pub fn holds_watchdog(PfcWatchdog { detection, restoration, .. }: PfcWatchdog) -> bool {
        [(detection, 5), (restoration, 60)].into_iter().all(|(time, most)| {
            (Time::from_millis(100)..=Time::from_secs(most)).contains(&time)
                && time.0 % Time::from_millis(1).0 == 0
        })
    }
}

/// Whether the plan gives one DSCP different queues on two ports, or a queue on only one of them.
fn has_unlike_maps(plan: &SwitchPlan) -> bool {
    let map = |port: &PortPlan| {
        let mut dscps = [0; QueueId::COUNT];
        let placed = port.classes.iter().filter(|class| class.queue.is_some());
        placed.for_each(|class| dscps[class.queue_id().index()] |= class.dscp.0);
        dscps
    };
    plan.ports.windows(2).any(|pair| map(&pair[0]) != map(&pair[1]))
}

fn weight_roundings(plan: &SwitchPlan) -> impl Iterator<Item = String> {
    plan.ports.iter().filter_map(|port| {
        let (given, held) = (port.scheduling(), scaled_scheduling(port));
        let changed = held.iter().filter(|(queue, held)| given[queue.index()] != **held);
        let changed = Vec::from_iter(changed.map(|(queue, held)| {
            format!("{} of queue {queue} becomes {held}", given[queue.index()])
        }));
        (!changed.is_empty())
            .then(|| format!("SONiC takes no weight above 100, so {}", changed.join(", and ")))
    })
}

fn alpha_roundings(switch: &Switch) -> impl Iterator<Item = String> {
    let all = switch
        .ports
        .iter()
        .filter_map(|port| port.alpha)
        .chain(switch.shared_buffer.map(|it| it.alpha));
    let set = all.filter(|alpha| switch.target.is_true(MANAGE_POOLS) && alpha.log2().is_none());
    set.map(|alpha| {
        format!(
            "SONiC takes only a power of two, so the `alpha` {alpha} becomes 2 to the power of {}",
            exponent_of(alpha)
        )
    })
}

impl Capabilities for Sonic {
    fn queues_without_rate(&self) -> bool {
        true
    }

    fn round(&self, settings: &mut Settings) -> Option<Rounding> {
        let ecn = settings.ecn.as_mut()?;
        let given = ecn.probability;
        ecn.probability = Fraction::new(((given.of(1000) + 5) / 10).max(1), 100);
        (ecn.probability != given).then(|| Rounding {
            key: "ecn.probability",
            description: format!(
                "SONiC takes only a whole percent, so the `probability` {}% becomes {}%",
                given.of(100_000_000) as f64 / 1e6,
                ecn.probability.of(100)
            ),
        })
    }

    fn validate_class(&self, class: &ClassContext<'_>) -> Vec<Problem> {
        let port = class.port;
        let keys = class.settings.controls().map(|control| control.key);
        let missing = keys.filter(|key| *key != ecn::MARKER.key).map(|key| {
            let cause = format!("SONiC has no `{key}`, for {port}");
            (class.location)(key)
                .problem(cause, "remove it, or apply the profile only to P4 switches")
        });
        let sizes = class.configs.ecn.iter().flat_map(|ecn| [&ecn.min, &ecn.max]);
        let too_high = sizes
            .filter(|size| threshold(***size, port.fabric.packet_size, port.rate) > MAX_THRESHOLD);
        let too_high = too_high.map(|size| {
            size.location.problem(
                format!("SONiC takes no threshold above {MAX_THRESHOLD}, for {port}"),
                "lower it",
            )
        });
        missing.chain(too_high).collect()
    }

    fn validate_classes(&self, switch: &Switch, port: &PortPlan) -> Option<Problem> {
        let mut first = BTreeMap::<_, &Class>::new();
        port.classes.iter().find_map(|class| {
            let earlier = *first.entry(class.queue.map(|queue| queue.id)).or_insert(class);
            (earlier.mechanisms.ecn != class.mechanisms.ecn).then(|| {
                let cause = format!(
                    "this rule's `ecn` differs from that of the rule at {}, but SONiC marks a whole \
                     queue alike, and both may have one queue of {} port {}",
                    earlier.rule, switch.name, port.id
                );
                class.rule.problem(cause, "make them equal, or give each profile a `queue` of its own")
            })
        })
    }

    fn lacks_lossless(&self) -> Option<(&'static str, &'static str)> {
        None
    }

    fn lacks_hpcc(&self) -> Option<&'static str> {
        Some("SONiC has no such telemetry")
    }

    fn difference_in_runs(&self) -> Option<RunDifference> {
        None
    }

    fn warnings(&self, switches: &[(&Switch, &SwitchPlan)]) -> Vec<String> {
        let mut found = BTreeMap::<_, Vec<_>>::new();
        for (switch, plan) in switches {
            let unlike = has_unlike_maps(plan).then(|| {
                "the ports differ in the queue of some DSCP, but SONiC chooses a packet's queue at the \
                 port where it arrives; give that DSCP the same `queue` on all ports"
                    .into()
            });
            for warning in
                unlike.into_iter().chain(weight_roundings(plan)).chain(alpha_roundings(switch))
            {
                let all = found.entry(warning).or_default();
                all.extend((all.last() != Some(&&switch.name)).then_some(&switch.name));
            }
        }
        found
            .into_iter()
            .map(|(warning, all)| format!("on {}, {warning}", names::list(all)))
            .collect()
    }

    fn findings(&self, plan: &Plan, fabric: &Fabric) -> PlanFindings {
        findings::of(plan, fabric)
    }

    fn mixed_depth(&self, _: &PortPlan, _: QueueId) -> Option<Packets> {
        None
    }

    fn cells(&self, _: Packets, _: Bytes) -> Option<String> {
        None
    }

    fn describe_packet(&self, _: Bytes) -> Option<String> {
        None
    }

    fn describe_queue(&self, port: &PortPlan, packet_size: Bytes) -> String {
        SoftwareSwitch::Embedded.describe_queue(port, packet_size)
    }

    /// A notification gets the queue of its DSCP, like any other packet.
    fn entries(
        &self,
        _: &Switch,
        plan: &SwitchPlan,
        forwarding: &Forwarding,
        packet_size: Bytes,
    ) -> PipelineEntries {
        SoftwareSwitch::Embedded.entries_for_data(plan, forwarding, packet_size)
    }
}
