//! The metrics of shared buffers and of PFC.

use quench_api::v1::{BufferUse, PortCounters};
use quench_policy::plan::SwitchPlan;
use quench_service::metrics::{Name, Page};
use quench_units::Time;

const USED: Name = ("quench_buffer_used_bytes", "The memory that the switch's queued frames take.");
const PEAK: Name = ("quench_buffer_peak_bytes", "The most memory that they have taken at once.");
const POOL: Name =
    ("quench_buffer_pool_bytes", "The part of the shared buffer that dynamic thresholds divide.");

const SENT: Name = (
    "quench_pfc_pauses_sent_total",
    "Pauses that this port began, without refreshes. On SONiC, all its PFC frames.",
);
const RECEIVED: Name = ("quench_pfc_pauses_received_total", "Pauses that the port's peer began.");
const PAUSING: Name =
    ("quench_pfc_pausing_seconds_total", "How long this port has held its peer back.");
const PAUSED: Name =
    ("quench_pfc_paused_seconds_total", "How long the peer has held this queue back.");
const WATCHDOG: Name =
    ("quench_pfc_watchdog_events_total", "Times that this queue stayed paused for too long.");
const HEADROOM: Name =
    ("quench_pfc_headroom_used_bytes", "The headroom that frames from this port take.");
const HEADROOM_PEAK: Name =
    ("quench_pfc_headroom_peak_bytes", "The most headroom that they have taken.");

pub fn buffer(page: &mut Page, switch: &str, buffer: BufferUse, plan: &SwitchPlan) {
    let labels = [("switch", switch)];
    page.gauge(USED, &labels, buffer.used_bytes as f64);
    page.gauge(PEAK, &labels, buffer.peak_bytes as f64);
    if let Some(pool) = plan.buffers.as_ref().and_then(|it| it.pool) {
        page.gauge(POOL, &labels, pool.0 as f64);
    }
}

/// `labels` name the switch and the port. A switch that only counts frames has no times or headroom.
pub fn port(
    page: &mut Page,
    labels: [(&'static str, &str); 2],
    port: &PortCounters,
    has_times: bool,
) {
    for (priority, pfc) in port.priorities() {
        let labels = [labels[0], labels[1], ("queue", &priority.to_string())];
        page.counter(SENT, &labels, pfc.pauses_sent);
        page.counter(RECEIVED, &labels, pfc.pauses_received);
        page.counter(WATCHDOG, &labels, pfc.watchdog_events);
        if !has_times {
            continue;
        }
        page.seconds_counter(PAUSING, &labels, Time(pfc.pausing_ns).as_secs_f64());
        page.seconds_counter(PAUSED, &labels, Time(pfc.paused_ns).as_secs_f64());
        page.gauge(HEADROOM, &labels, pfc.headroom_bytes as f64);
        page.gauge(HEADROOM_PEAK, &labels, pfc.headroom_peak_bytes as f64);
    }
}
