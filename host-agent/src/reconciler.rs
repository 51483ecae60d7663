//! The loop that applies the latest settings to the host, and reports the result.

use std::convert::Infallible;
use std::time::Duration;

use quench_api::v1::{AgentReport, AgentSettings};
use quench_service::describe;
use tokio::sync::watch;

use crate::host::{Host, ReconcileOutcome};
use crate::inspect::Status;
use crate::sender::TcpStats;
use crate::state::SettingsFile;

/// How often the interface, its routes, the data path and the live connections are checked.
const PERIOD: Duration = Duration::from_secs(1);

/// Owns the host, and publishes its state to the agent's other tasks through `watch` channels.
pub struct Reconciler {
    pub host: Host,
    pub settings_file: SettingsFile,
    pub report: watch::Sender<AgentReport>,
    pub status: watch::Sender<Status>,
    pub tcp_stats: watch::Sender<TcpStats>,
}

impl Reconciler {
    pub async fn run(mut self, mut settings: watch::Receiver<Option<AgentSettings>>) -> Infallible {
        let stored = self.settings_file.read().inspect_err(|error| tracing::warn!("{error:#}"));
        // The settings that are not in force yet. New ones are saved to the state folder once they
        // are.
        let mut pending = stored.unwrap_or_default();
        pending.iter().for_each(|settings| self.host.configure(settings));
        // The revision of stored settings is never confirmed to the controller, because a
        // controller with a new store counts from 1 again.
        let (mut is_stored, mut has_new_settings, mut revision, mut save_error) =
            (true, false, 0, None);
        // If the controller has no policy, its revision is confirmed whatever settings are in
        // force.
        let mut no_policy_revision = None;
        loop {
            let ReconcileOutcome { errors, mut warnings, tcp_stats } = self.host.reconcile();
            if let Some(applied) = pending.take_if(|_| errors.is_empty()) {
                revision = applied.revision;
                if is_stored {
                    tracing::info!("the stored settings, of revision {revision}, are in force");
                } else {
                    save_error =
                        self.settings_file.write(&applied).err().map(|error| describe(&error));
                }
            }
            warnings.extend(save_error.clone());
            let in_force = if errors.is_empty() { revision } else { 0 };
            let before = self.report.borrow().clone();
            let report = AgentReport {
                revision: no_policy_revision.unwrap_or(if is_stored { 0 } else { in_force }),
                error: errors.join("; "),
                warning: warnings.join("; "),
                ..before.clone()
            };
            self.tcp_stats.send_replace(tcp_stats);
            self.status.send_modify(|status| {
                status.revision = in_force;
                status.nic_repairs = self.host.nic_repairs();
                status.error.clone_from(&report.error);
                status.warning.clone_from(&report.warning);
                status.congestion_control = self.host.algorithm().map(Into::into);
            });
            log_changes(&before, &report, no_policy_revision.is_none());
            // New settings may come from a new controller, which needs the report even if it has
            // not changed.
            if has_new_settings || report != before {
                self.report.send_replace(report);
            }
            has_new_settings =
                matches!(tokio::time::timeout(PERIOD, settings.changed()).await, Ok(Ok(())));
            let Some(latest) =
                has_new_settings.then(|| settings.borrow_and_update().clone()).flatten()
            else {
                continue;
            };
            no_policy_revision = latest.no_policy.then_some(latest.revision);
            if latest.no_policy {
                tracing::warn!("the controller has no policy, so this host keeps its settings");
            } else {
                self.host.configure(&latest);
                (pending, is_stored) = (Some(latest), false);
            }
        }
    }
}

fn log_changes(before: &AgentReport, report: &AgentReport, has_policy: bool) {
    if has_policy && report.revision != before.revision && report.revision != 0 {
        tracing::info!("revision {} is in force", report.revision);
    }
    for (now, was) in [(&report.error, &before.error), (&report.warning, &before.warning)] {
        if now != was && !now.is_empty() {
            tracing::warn!("{now}");
        }
    }
}
