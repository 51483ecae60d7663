//! What a Tofino accepts of a fabric and a plan.

use quench_fabric::{Forwarding, Port, Switch, TargetKey, TargetKind};
use quench_mechanisms::{ClassContext, ecn, qcn};
use quench_policy::plan::{PortPlan, SwitchPlan};
use quench_units::{Bytes, Packets, QueueId};
use quench_yaml::document::Fields;
use quench_yaml::{Problem, SourceLocation, names};

use super::{Chip, DEVICE_CONFIG, QueueAssignment, entries, limits};
use crate::entries::PipelineEntries;
use crate::{Capabilities, RunDifference};

/// The policy keys whose controls have been ported to `p4/tofino/`. Any other is refused.
const PORTED_CONTROLS: [&str; 2] = [ecn::MARKER.key, qcn::CONGESTION_POINT.key];

fn needs_scheduler(plan: &SwitchPlan) -> bool {
    plan.classes().any(|class| class.queue.is_some())
}

impl TargetKind for Chip {
    /// The Tofino compiler calls the chips by the same names.
    fn name(&self) -> &'static str {
        match self {
            Self::Tofino1 => "tofino",
            Self::Tofino2 => "tofino2",
        }
    }

    fn keys(&self) -> &'static [TargetKey] {
        &[TargetKey {
            name: DEVICE_CONFIG,
            description: "The compiled program that is pushed to a Tofino. A relative path starts \
                          at this file's folder.",
            kind: quench_yaml::kinds::PATH,
            takes_list: false,
        }]
    }

    /// Stratum has no device 0.
    fn default_device_id(&self) -> u64 {
        1
    }

    fn default_buffer(&self, packet_size: Bytes) -> Packets {
        self.max_packets(packet_size)
    }

    fn validate_port(&self, id: u16, earlier: usize, at: &SourceLocation) -> Option<Problem> {
        limits::port(id, earlier, at)
    }

    fn validate_switch(&self, switch: &Fields<'_>, _: &[Port]) {
        if let Some(pipeline) = switch.get("pipeline")
            && pipeline.as_text().is_some_and(|text| text.eq_ignore_ascii_case("external"))
        {
            pipeline.report(
                "on a Tofino, Quench manages only its own program",
                "remove `pipeline`; for a program of your own, use `quench export tofino`",
            );
        }
    }

    fn validate_forwarding<'a>(
        &self,
        switch: &str,
        forwarding: &dyn Fn() -> &'a Forwarding,
        location: &SourceLocation,
    ) -> Vec<Problem> {
        limits::forwarding(forwarding(), switch, location)
    }
}

impl Capabilities for Chip {
    fn queues_without_rate(&self) -> bool {
        true
    }

    fn validate_class(&self, class: &ClassContext<'_>) -> Vec<Problem> {
        let (port, configs) = (class.port, class.configs);
        let keys = class.settings.controls().map(|control| control.key);
        let missing = keys.filter(|key| !PORTED_CONTROLS.contains(key)).map(|key| {
            let cause = format!("the Tofino program has no `{key}`, for {port}");
            (class.location)(key).problem(cause, "remove it, or leave the Tofino out of the rule")
        });
        let thresholds = configs.ecn.iter().flat_map(|ecn| [&ecn.min, &ecn.max]);
        let thresholds = thresholds.chain(configs.qcn.iter().map(|qcn| &qcn.qeq));
        missing
            .chain(thresholds.filter_map(|size| limits::threshold(*self, size, port)))
            .chain(configs.qcn.iter().flat_map(|qcn| limits::congestion_point(qcn, port)))
            .collect()
    }

    fn validate_classes(&self, switch: &Switch, port: &PortPlan) -> Option<Problem> {
        limits::classes(port, &switch.name)
    }

    fn lacks_lossless(&self) -> Option<(&'static str, &'static str)> {
        Some((
            "P4Runtime cannot set a Tofino's buffers or PFC",
            "remove `lossless`, and configure PFC for that queue with the switch's own tools",
        ))
    }

    fn lacks_hpcc(&self) -> Option<&'static str> {
        Some("the Tofino program has no such control")
    }

    fn difference_in_runs(&self) -> Option<RunDifference> {
        Some(RunDifference {
            family: "Tofino",
            explanation: "a run uses the v1model program, whose queues and protection differ from \
                          the chip's",
        })
    }

    fn change_warning(&self, before: &SwitchPlan, after: &SwitchPlan) -> Option<&'static str> {
        (needs_scheduler(before) && !needs_scheduler(after)).then_some(
            "the scheduler of the earlier policy stays in force, and may favor the queues that now \
             hold unresponsive traffic; apply the `scheduler` of `quench export tofino` again",
        )
    }

    fn warnings(&self, switches: &[(&Switch, &SwitchPlan)]) -> Vec<String> {
        let mut warnings = Vec::new();
        let mut warn = |applies: &dyn Fn(&SwitchPlan) -> bool, before: &str, after: &str| {
            let found = switches.iter().filter(|(_, plan)| applies(plan));
            let found = Vec::from_iter(found.map(|(switch, _)| &switch.name));
            if !found.is_empty() {
                warnings.push(format!("{before} {} {after}", names::list(found)));
            }
        };
        warn(
            &|plan| plan.classes().any(|class| class.mechanisms.qcn.is_some()),
            "the Tofino program on",
            "cannot tell which hosts ignore notifications, so those can starve the others of their \
             class; install the agents first, or give those hosts a DSCP of their own",
        );
        warn(
            &|plan| plan.ports.iter().any(|port| QueueAssignment::new(port).lacks_spare_queues),
            "a port of",
            "has too few unused queues to keep each kind of traffic apart, so one kind can starve \
             another; let the profiles use fewer queues, or fewer distinct settings in a queue",
        );
        warn(
            &needs_scheduler,
            "P4Runtime cannot set the scheduler of",
            "and by default a Tofino serves its queues equally; apply the `scheduler` of `quench \
             export tofino` there",
        );
        let notifies_port_0 = |plan: &SwitchPlan| {
            plan.ports.iter().any(|port| port.id == 0)
                && plan.classes().any(|class| class.mechanisms.qcn.is_some())
        };
        if switches.iter().any(|(_, plan)| notifies_port_0(plan)) {
            warnings.push(
                "Stratum cannot mirror to a Tofino's port 0, so under it the senders behind that \
                 port get no notifications"
                    .into(),
            );
        }
        if switches.iter().any(|(switch, _)| switch.device_id == 0) {
            warnings.push("a Tofino has `device_id: 0`, which Stratum refuses".into());
        }
        warnings
    }

    fn mixed_depth(&self, _: &PortPlan, _: QueueId) -> Option<Packets> {
        None
    }

    fn cells(&self, depth: Packets, packet_size: Bytes) -> Option<String> {
        Some(self.to_cells(depth, packet_size).to_string())
    }

    fn describe_packet(&self, packet_size: Bytes) -> Option<String> {
        let cells = self.cells_per_packet(packet_size);
        Some(format!("On {self} it takes {cells} of {}.", self.cell()))
    }

    fn describe_queue(&self, port: &PortPlan, packet_size: Bytes) -> String {
        let rate = port.rate.map_or(", no rate".into(), |rate| format!(" at {rate}"));
        format!("{} ({}){rate}", port.buffer, self.to_cells(port.buffer, packet_size))
    }

    fn entries(
        &self,
        switch: &Switch,
        plan: &SwitchPlan,
        forwarding: &Forwarding,
        packet_size: Bytes,
    ) -> PipelineEntries {
        entries::translate(*self, switch, plan, forwarding, packet_size)
    }
}
