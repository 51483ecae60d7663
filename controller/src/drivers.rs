//! The switch drivers. A driver is all that the controller knows about one kind of switch.
//!
//! To add a kind of switch, give it [`Capabilities`] in `quench-targets`, implement
//! [`SwitchDriver`] and [`Connection`] in one module here, and add one line to [`DRIVERS`].
//!
//! A *pass* is one call of [`Connection::reconcile`]. A *sweep* is a pass that reads back all of a
//! switch's settings, to find *drift*, which is whatever was changed from outside.
//!
//! A driver speaks the switch's protocol and nothing more. The switch's task (`switches.rs`)
//! decides when to connect, reconcile and read counters, and publishes the status and the metrics.
//! The drivers that speak P4Runtime share the `p4runtime` module, but the interface does not assume
//! it.

mod bmv2;
mod embedded;
mod p4runtime;
mod sonic;
mod stratum;
mod v1model;

use std::path::PathBuf;
use std::pin::Pin;
use std::sync::Arc;
use std::time::Instant;

use anyhow::{Context, Result};
use quench_fabric::{Probe, ProbeCounts, Switch};
use quench_service::ports::SwitchPorts;
use quench_service::{Address, Dialer, tls};
use quench_targets::Capabilities;
use quench_targets::sonic::Sonic;
use quench_targets::tofino::Chip;
use quench_targets::v1model::SoftwareSwitch;
use quench_units::Time;
use tonic::transport::Channel;

use crate::counters::Reading;
use crate::desired::Assignment;
use crate::desired::links::Unwatched;
use crate::lease::LeaderLease;
use crate::samples::Sample;
use crate::store::history::History;

pub use self::sonic::WRITE_TIMEOUT as SLOWEST_WRITE;

type Constructor = fn(DriverContext, &Switch) -> Box<dyn SwitchDriver>;

/// The driver of each target in [`quench_targets::TARGETS`].
const DRIVERS: &[(&dyn Capabilities, Constructor)] = &[
    (&SoftwareSwitch::Embedded, embedded::driver),
    (&SoftwareSwitch::Bmv2, bmv2::driver),
    (&Chip::Tofino1, |context, _| stratum::driver(context, Chip::Tofino1)),
    (&Chip::Tofino2, |context, _| stratum::driver(context, Chip::Tofino2)),
    (&Sonic, |context, _| sonic::driver(context)),
];

/// Makes the driver of one switch. It does not contact the switch yet.
pub fn for_switch(context: DriverContext, switch: &Switch) -> Result<Box<dyn SwitchDriver>> {
    let target = switch.target.name;
    let found = DRIVERS.iter().find(|(kind, _)| kind.name() == target);
    let (_, new) = found.with_context(|| format!("the controller has no driver for {target}"))?;
    Ok(new(context, switch))
}

/// Whether the driver that was made for one switch also serves the other.
pub fn same_driver(a: &Switch, b: &Switch) -> bool {
    (a.target.name, a.pipeline) == (b.target.name, b.pipeline)
}

/// The driver of one switch. It outlives its connections, so it keeps whatever must survive a
/// reconnection.
#[tonic::async_trait]
pub trait SwitchDriver: Send {
    /// Connects, and returns once the controller may configure the switch. After an error the
    /// switch's task backs off and calls it again.
    async fn connect<'a>(&'a mut self, switch: &Switch) -> Result<Connected<'a>>;

    /// Says why the switch's links cannot be probed, if that is known without connecting.
    fn unwatched(&self) -> Option<Unwatched> {
        Some(Unwatched::Target)
    }
}

/// An open connection. Dropping it closes the connection.
pub struct Connected<'a> {
    pub connection: Box<dyn Connection + 'a>,
    /// Ends with the reason if the connection is lost between calls. A driver that cannot tell
    /// gives a future that never ends, and its next call fails instead.
    pub lost: Pin<Box<dyn Future<Output = anyhow::Error> + Send>>,
    /// This is absent if the driver's links are [`unwatched`](SwitchDriver::unwatched).
    pub prober: Option<Box<dyn Prober>>,
    /// This is absent if the ports come with the counters.
    pub ports: Option<PortsLocator>,
}

/// Gives the way to list a switch's ports, if it has one. That can change with the fabric.
pub type PortsLocator = Box<dyn Fn(&Switch) -> Option<SwitchPorts> + Send + Sync>;

/// Sends probes out of a switch's ports, and reads what became of them. It is used at the same time
/// as the [`Connection`].
#[tonic::async_trait]
pub trait Prober: Send {
    /// Finds out whether the switch takes probes. The other calls need that.
    async fn check(&mut self) -> Result<Result<(), Unwatched>>;

    /// The shortest time between two readings of a link that works.
    fn min_period(&self) -> Time;

    /// Gives the counts of each of `ports`.
    async fn read(&mut self, ports: &[u16]) -> Result<Vec<ProbeCounts>>;

    async fn send(&mut self, probes: &[(u16, Probe)]) -> Result<()>;
}

/// The calls to a connected switch. An `Err` from any of them ends the connection, and any of them
/// may be cancelled at an `await`.
#[tonic::async_trait]
pub trait Connection: Send {
    /// Reads the switch, compares it with what is wanted, and writes the difference. If the switch
    /// answers but refuses something, that goes in the report and is not an `Err`.
    async fn reconcile(&mut self, request: ReconcileRequest<'_>) -> Result<ReconcileReport>;

    /// Reads the counters of every port. It gives `None` while the switch has none to read, as when
    /// it runs no program.
    async fn read_counters(&mut self, assignment: &Assignment) -> Result<Option<Reading>>;

    /// Makes a cheap check between sweeps, and gives true to have the next sweep start at once.
    async fn needs_sweep(&mut self) -> bool {
        false
    }

    /// Tells the driver which error has ended the connection.
    fn on_error(&mut self, _error: &anyhow::Error) {}
}

pub struct ReconcileRequest<'a> {
    pub wanted: &'a Assignment,
    /// What the last successful pass left on the switch. Anything else that is found there is
    /// drift. The driver must call `take()` on it before its first write, so that a pass cut
    /// short leaves it `None`.
    pub applied: &'a mut Option<Assignment>,
    /// A sweep compares everything. Any other pass may skip what `wanted` and `applied` agree on.
    pub is_sweep: bool,
    pub queues: QueueSupport,
}

/// What is known of a switch's queues. A switch drops a packet that is sent to a queue that it lacks.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum QueueSupport {
    Eight,
    /// Every class must stay in queue 0.
    One,
    /// The switch has not said, so the entries that choose queues are left as they are.
    Unknown,
}

/// What one pass came to. After an error in it, the connection stays open and the pass is retried.
pub struct ReconcileReport {
    /// Whether the switch holds the wanted routes and congestion settings.
    pub settings: Result<()>,
    /// Whether its ports have the wanted rates and queues. This is separate because a switch that
    /// refuses only those must not hold up a change of routes.
    pub queues: Result<()>,
    /// How many updates were sent.
    pub writes: u64,
    /// How many settings differed from `applied`, and so were changed from outside.
    pub drift: u64,
    /// What needs attention even if the settings are in force.
    pub warning: Option<String>,
}

impl ReconcileReport {
    /// Reports a pass that has sent no update.
    pub fn without_writes(settings: Result<()>) -> Self {
        Self { settings, queues: Ok(()), writes: 0, drift: 0, warning: None }
    }
}

/// What a driver tells the switch's task as it happens, without waiting for a call to return.
#[derive(Debug, Clone, Copy)]
pub enum Event {
    /// The switch answers, but another controller is its primary, so `connect` is still waiting.
    WaitingAsBackup,
    /// The driver has loaded a program into the switch.
    ProgramPushed,
    /// The switch has sampled a packet at a congested port.
    Sampled(Sample),
}

/// What the controller gives a driver.
pub struct DriverContext {
    /// The switch's task checks the lease before each connection and each pass. A pass can outlast
    /// the lease, so a driver must also [check](LeaderLease::check) it right before each write.
    pub lease: LeaderLease,
    /// The folder of the fabric file, where the relative paths in that file start.
    pub fabric_folder: PathBuf,
    /// When the controller began to lead.
    pub started: Instant,
    /// The store, for what a driver must remember through a restart of the controller.
    pub history: Arc<History>,
    pub on_event: Arc<dyn Fn(Event) + Send + Sync>,
}

impl DriverContext {
    /// Gives the time for a [`Reading`].
    pub fn now(&self) -> Time {
        self.started.elapsed().into()
    }

    /// Opens a gRPC channel to the switch's `address`, with its `netns` and `tls`.
    pub async fn dial(&self, switch: &Switch) -> Result<Channel> {
        let path = |path: &PathBuf| self.fabric_folder.join(path);
        let tls = switch.tls.as_ref().map(|given| {
            let own = given.cert.as_ref().map(path).zip(given.key.as_ref().map(path));
            tls::Client::new(tls::Files { ca: Some(path(&given.ca)), own }, given.name.clone())
        });
        let dialer =
            Dialer { netns: switch.netns.clone(), tls: tls.transpose()?, ..Dialer::default() };
        dialer.channel(&Address::Tcp(switch.address.clone())).await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_target_has_exactly_one_driver() {
        let mut drivers = Vec::from_iter(DRIVERS.iter().map(|(kind, _)| kind.name()));
        let mut targets = Vec::from_iter(quench_targets::TARGETS.iter().map(|kind| kind.name()));
        drivers.sort_unstable();
        targets.sort_unstable();
        assert_eq!(drivers, targets, "give each target one line in DRIVERS");
    }
}
