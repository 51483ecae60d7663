//! The findings of a check of the fabric, each with its fix.

use quench_yaml::printable;

use crate::Check;

/// How many findings of one check are shown.
pub const MAX_LISTED: usize = 6;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Severity {
    Fault,
    Warning,
    /// The check could not be made.
    Unknown,
}

pub struct Finding {
    severity: Severity,
    lines: Vec<String>,
    fixes: Vec<String>,
}

/// A likely cause of a finding, and its fix.
pub struct Cause {
    pub text: String,
    pub fix: &'static str,
}

impl Finding {
    pub fn new(severity: Severity, text: String, fix: impl Into<String>) -> Self {
        Self { severity, lines: vec![text], fixes: vec![fix.into()] }
    }

    pub fn fault(text: String, fix: impl Into<String>) -> Self {
        Self::new(Severity::Fault, text, fix)
    }

    pub fn with_causes(severity: Severity, text: String, causes: Vec<Cause>) -> Self {
        let lines = causes.iter().map(|cause| format!("  likely cause: {}", cause.text));
        let fixes = causes.iter().map(|cause| cause.fix.into()).collect();
        Self { severity, lines: [text].into_iter().chain(lines).collect(), fixes }
    }
}

/// Combines findings into a check, which is as severe as the worst of them. `all_clear` is its text
/// if there is no finding.
pub fn check(
    name: &'static str,
    mut findings: Vec<Finding>,
    all_clear: impl Into<String>,
) -> Check {
    findings.sort_by_key(|finding| finding.severity);
    let worst = findings.first().map(|finding| finding.severity);
    let (mut lines, mut fixes) = (Vec::new(), Vec::new());
    for finding in findings.iter().take(MAX_LISTED) {
        lines.extend(finding.lines.iter().map(|line| printable(line, 400)));
        for fix in finding.fixes.iter().map(|fix| printable(fix, 400)) {
            if !fixes.contains(&fix) {
                fixes.push(fix);
            }
        }
    }
    if findings.len() > MAX_LISTED {
        lines.push(format!("and {} more", findings.len() - MAX_LISTED));
    }
    Check {
        name,
        required: worst.is_none_or(|worst| worst == Severity::Fault),
        ok: worst.is_none(),
        examined: worst != Some(Severity::Unknown),
        detail: if worst.is_none() { all_clear.into() } else { lines.join("\n") },
        fix: worst.map(|_| fixes.join("\n")),
    }
}
