//! Checks that the controller, the switches and the agents answer, and that they hold the policy.

use quench_api::v1::rollout::State;
use quench_api::v1::{HostObservation, SwitchObservation};

use super::Examination;
use super::finding::{Finding, Severity, check};
use crate::Check;

const NO_ANSWER: &str = "it does not answer";

/// Returns the only check that is possible when the call to the controller fails with `error`.
pub fn controller_unreachable(error: String) -> Check {
    let says = |parts: &[&str]| parts.iter().any(|part| error.contains(part));
    let fix = if says(&["needs a certificate with"]) {
        "give --tls-cert and --tls-key of a certificate with the role `read`"
    } else if says(&["certificate", "TLS"]) {
        "give the --tls-ca that signed the controller's certificate, and a --tls-cert and --tls-key that it trusts"
    } else if says(&["knows of no leader", " follows "]) {
        "see that the controllers reach etcd, and that each one's --advertise address can be reached"
    } else {
        "start the controller, or name the right one with --controller"
    };
    check("controller", vec![Finding::fault(error, fix)], "")
}

fn switch_fault(switch: &SwitchObservation) -> Option<Finding> {
    let (problem, fix) = match &*switch.error {
        "" if switch.counters.is_some() => return None,
        "" => (NO_ANSWER, "see whether the switch hangs, or lacks the CPU to serve P4Runtime"),
        error if switch.backup => {
            (error, "stop the other P4Runtime client, or give the switch `pipeline: external`")
        }
        error if switch.connected => {
            (error, "remove what that error names, and the controller tries again by itself")
        }
        error => (
            error,
            "start the switch, or correct its `address`, `device_id` or `tls` and run `quench fabric reload`",
        ),
    };
    Some(Finding::fault(format!("{}: {problem}", switch.name), fix))
}

fn host_fault(host: &HostObservation) -> Option<Finding> {
    let (problem, fix) = match &*host.error {
        _ if !host.connected && !host.is_needed() => return None,
        "" if host.activity.is_some() || !host.is_needed() => return None,
        "" => (NO_ANSWER, "restart the agent, which is connected but hangs or lacks the CPU"),
        error if host.connected => (
            error,
            "run `quench agent status` and `quench doctor` on that host, to see what it lacks",
        ),
        error => (error, "start `quench agent` there, with that --name and this --controller"),
    };
    Some(Finding::fault(format!("{}: {problem}", host.name), fix))
}

impl Examination<'_> {
    pub(super) fn devices(&self) -> Check {
        let switches = self.now.switches.iter().filter_map(switch_fault);
        let findings = switches.chain(self.now.hosts.iter().filter_map(host_fault)).collect();
        let (revision, all) = (self.now.revision, "all that the policy needs hold revision");
        let all_clear = match self.now.rollout {
            Some(_) => {
                format!("{all} {revision}, or {} until the rollout reaches them", revision - 1)
            }
            None => format!("{all} {revision}"),
        };
        check("devices", findings, all_clear)
    }

    /// Warns of a controller that has no policy. Otherwise the check is left out.
    pub(super) fn policy(&self) -> Option<Check> {
        let problem =
            "the controller has no policy, so the devices keep settings that it does not know";
        let fix = "give it one with `quench policy apply`, or check its --state";
        let finding = Finding::new(Severity::Warning, problem.into(), fix);
        self.now.no_policy.then(|| check("policy", vec![finding], ""))
    }

    /// Reports a rollout that is held or stalled. Otherwise the check is left out.
    pub(super) fn rollout(&self) -> Option<Check> {
        let rollout = self.now.rollout.as_ref()?;
        let finding = if rollout.state() == State::Held {
            let fix = "end the hold with `quench policy continue` or `quench policy rollback`";
            Finding::new(Severity::Warning, rollout.to_string(), fix)
        } else if !rollout.stalled.is_empty() {
            Finding::fault(
                rollout.stalled.clone(),
                "mend the store, and the rollout goes on by itself",
            )
        } else {
            return None;
        };
        Some(check("rollout", vec![finding], ""))
    }
}
