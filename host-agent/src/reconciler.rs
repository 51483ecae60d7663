//! The loop that brings the host to the latest settings, and says how that went.

use std::convert::Infallible;
use std::time::Duration;

use quench_api::v1::{AgentReport, AgentSettings};
use quench_service::describe;
use tokio::sync::watch as channel;

use crate::host::{Health, Host};
use crate::inspect::Status;
use crate::saved::Saved;
use crate::sender::Census;

/// How often the interface, its routes, the data path and the live connections are checked.
const PERIOD: Duration = Duration::from_secs(1);

pub struct Maintenance {
    pub host: Host,
    pub saved: Saved,
    pub report: channel::Sender<AgentReport>,
    pub status: channel::Sender<Status>,
    pub census: channel::Sender<Census>,
}

impl Maintenance {
    pub async fn run(
        mut self,
        mut settings: channel::Receiver<Option<AgentSettings>>,
    ) -> Infallible {
        let stored = self.saved.read().inspect_err(|error| tracing::warn!("{error:#}"));
        // It is written to the state folder once it is in force.
        let mut pending = stored.unwrap_or_default();
        pending.iter().for_each(|settings| self.host.configure(settings));
        // Stored settings confirm nothing: a controller with a new store counts from 1 again.
        let (mut is_stored, mut is_new, mut held, mut unsaved) = (true, false, 0, None);
        // The revision of a controller that has no policy. Any settings satisfy it.
        let mut without_policy = None;
        loop {
            let Health { errors, mut warnings, census } = self.host.reconcile();
            if let Some(taken) = pending.take_if(|_| errors.is_empty()) {
                held = taken.revision;
                if is_stored {
                    tracing::info!("the stored settings, of revision {held}, are in force");
                } else {
                    unsaved = self.saved.write(&taken).err().map(|error| describe(&error));
                }
            }
            warnings.extend(unsaved.clone());
            let in_force = if errors.is_empty() { held } else { 0 };
            let before = self.report.borrow().clone();
            let report = AgentReport {
                revision: without_policy.unwrap_or(if is_stored { 0 } else { in_force }),
                error: errors.join("; "),
                warning: warnings.join("; "),
                ..before.clone()
            };
            self.census.send_replace(census);
            self.status.send_modify(|status| {
                status.revision = in_force;
                status.error.clone_from(&report.error);
                status.warning.clone_from(&report.warning);
                status.congestion_control = self.host.algorithm().map(Into::into);
            });
            log_news(&before, &report, without_policy.is_none());
            // A controller that has just been reached must hear even what has not changed.
            if is_new || report != before {
                self.report.send_replace(report);
            }
            is_new = matches!(tokio::time::timeout(PERIOD, settings.changed()).await, Ok(Ok(())));
            let Some(latest) = is_new.then(|| settings.borrow_and_update().clone()).flatten()
            else {
                continue;
            };
            without_policy = latest.no_policy.then_some(latest.revision);
            if latest.no_policy {
                tracing::warn!("the controller has no policy, so this host keeps its settings");
            } else {
                self.host.configure(&latest);
                (pending, is_stored) = (Some(latest), false);
            }
        }
    }
}

fn log_news(before: &AgentReport, report: &AgentReport, has_policy: bool) {
    if has_policy && report.revision != before.revision && report.revision != 0 {
        tracing::info!("revision {} is in force", report.revision);
    }
    for (now, was) in [(&report.error, &before.error), (&report.warning, &before.warning)] {
        if now != was && !now.is_empty() {
            tracing::warn!("{now}");
        }
    }
}
