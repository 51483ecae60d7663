//! A fault of a plan that leaves it valid, with the ports and the setting that it is about.

use std::collections::BTreeMap;

use quench_units::QueueId;
use quench_yaml::{Problem, SourceLocation, names};

use super::Plan;

/// The part of a switch's configuration that a finding is about.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Subject {
    Headroom(QueueId),
    /// Which priorities are lossless, at both ends of the port's link.
    LinkPriorities,
    Marking(QueueId),
    /// The marking, together with what the buffer lets the queue hold.
    Threshold(QueueId),
    /// The queue that a DSCP gets, and how that queue is served.
    Class {
        dscp: u8,
    },
}

/// Where a finding holds. Each port is its switch's position in the fabric, and its id.
#[derive(Debug, Clone)]
pub struct Scope {
    pub subject: Subject,
    pub ports: Vec<(usize, u16)>,
}

#[derive(Debug, Clone)]
pub struct Finding {
    pub problem: Problem,
    pub scope: Scope,
}

/// A rule's location, the cause with `{}` in place of its ports, the fix and the subject.
pub(super) type Draft<'a> = (&'a SourceLocation, String, String, Subject);

/// Collects what is found port by port, and gives each finding once for all its ports.
#[derive(Default)]
pub struct Findings<'a>(BTreeMap<Draft<'a>, Vec<(usize, u16)>>);

impl<'a> Findings<'a> {
    /// Adds a rule's location, a cause with `{}` in place of its ports, a fix and a subject.
    pub fn add(&mut self, port: (usize, u16), draft: Draft<'a>) {
        self.0.entry(draft).or_default().push(port);
    }

    pub fn finish(self, plan: &Plan) -> Vec<Finding> {
        let finding = |((rule, cause, fix, subject), ports): (Draft<'_>, Vec<(usize, u16)>)| {
            let name =
                |(switch, id): &(usize, u16)| format!("{}:{id}", plan.switches[*switch].name);
            let listed = names::list(&Vec::from_iter(ports.iter().map(name)));
            let problem = rule.problem(cause.replacen("{}", &listed, 1), fix);
            Finding { problem, scope: Scope { subject, ports } }
        };
        self.0.into_iter().map(finding).collect()
    }
}
