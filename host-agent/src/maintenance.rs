//! The loop that brings the host to the latest settings, and says how that went.

use std::convert::Infallible;
use std::time::Duration;

use quench_api::v1::{AgentReport, AgentSettings};
use quench_service::describe;
use tokio::sync::watch as channel;

use crate::host::Host;
use crate::inspect::Status;
use crate::saved::Saved;
use crate::sender::Census;

/// How often the interface, its routes, the data path and the live connections are looked over.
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
        let mut pending = stored.unwrap_or_default();
        // Stored settings confirm nothing: a controller without a store counts from 1 again.
        let (mut is_stored, mut is_new, mut held, mut unsaved) = (true, false, 0, String::new());
        loop {
            let before = self.report.borrow().clone();
            let mut report = AgentReport { error: String::new(), ..before.clone() };
            let looked = self.host.look_over(pending.as_ref());
            if looked.is_ok()
                && let Some(taken) = pending.take()
            {
                held = taken.revision;
                if is_stored {
                    tracing::info!("the stored settings, of revision {held}, are in force");
                } else {
                    unsaved =
                        self.saved.write(&taken).err().map_or(String::new(), |e| describe(&e));
                }
            }
            match looked {
                Ok(census) => {
                    report.revision = if is_stored { 0 } else { held };
                    let warnings =
                        [&*census.warning, &unsaved].into_iter().filter(|w| !w.is_empty());
                    report.warning = warnings.collect::<Vec<_>>().join("; ");
                    self.census.send_replace(census);
                }
                Err(error) => (report.revision, report.error) = (0, describe(&error)),
            }
            self.status.send_modify(|status| {
                status.revision = if report.error.is_empty() { held } else { 0 };
                status.error.clone_from(&report.error);
            });
            log_news(&before, &report);
            // A controller that has just been reached must hear even what has not changed.
            if is_new || report != before {
                self.report.send_replace(report);
            }
            is_new = matches!(tokio::time::timeout(PERIOD, settings.changed()).await, Ok(Ok(())));
            if is_new {
                (pending, is_stored) = (settings.borrow_and_update().clone(), false);
            }
        }
    }
}

fn log_news(before: &AgentReport, report: &AgentReport) {
    if report.revision != before.revision && report.revision != 0 {
        tracing::info!("revision {} is in force", report.revision);
    }
    for (now, was) in [(&report.error, &before.error), (&report.warning, &before.warning)] {
        if now != was && !now.is_empty() {
            tracing::warn!("{now}");
        }
    }
}
