//! What all drivers share that speak P4Runtime: the arbitration, the comparison of table entries
//! and the reading of counters.
//!
//! A target supplies the parts that P4Runtime leaves open: a [`PipelineManager`] that sees to the
//! program, a [`Telemetry`] that interprets its counters, and perhaps a [`QueueApi`].

pub mod counters;
pub mod entities;
pub mod no_policy;
pub mod probes;
pub mod program;
pub mod reconcile;
pub mod session;

use anyhow::{Result, ensure};
use p4runtime_proto::v1::P4Data;
use quench_api::v1::ReadBuffersResponse;
use quench_fabric::Switch;
use quench_service::ports::SwitchPorts;
use quench_targets::entries::QUEUES;
use tokio::sync::watch;
use tonic::transport::Channel;
use tonic::{Code, Status};

use self::counters::{CounterReader, Telemetry};
use self::probes::ProbeSupport;
use self::session::{DuplicateController, Session};
use super::{
    Connected, Connection, DriverContext, Event, QueueSupport, ReconcileReport, ReconcileRequest,
    SwitchDriver,
};
use crate::counters::Reading;
use crate::desired::Assignment;
use crate::desired::links::Unwatched;
use crate::samples::Sample;

/// Sees to it that a switch runs a usable program, and fills that program's tables.
#[tonic::async_trait]
pub trait PipelineManager: Send {
    /// Whether the controller stays the primary for the whole connection. Otherwise it becomes the
    /// primary only while it writes, and leaves the switch to its owner in between.
    fn stays_primary(&self) -> bool;

    /// Does [`Connection::reconcile`], except for the queues. It also tells `device.counters` which
    /// program it has found.
    async fn reconcile(
        &mut self,
        device: Device<'_>,
        request: ReconcileRequest<'_>,
    ) -> Result<ReconcileReport>;

    /// Says how the program's probes are sent, or why it has none. They need `stays_primary`.
    fn probes(&self) -> Result<ProbeSupport, Unwatched>;

    /// Gives the function that reads a sampled packet from one of the program's digests.
    fn sample_decoder(&self) -> fn(&P4Data) -> Option<Sample> {
        |_| None
    }

    /// See [`Connection::needs_sweep`].
    async fn needs_sweep(&mut self, _session: &mut Session) -> bool {
        false
    }
}

/// Sets the rate, the buffer and the scheduling of each port, for which P4Runtime has no messages.
#[tonic::async_trait]
pub trait QueueApi: Sync {
    /// Gives whether the switch's ports have all the queues that `wanted` could use.
    async fn set_queues(&self, session: &mut Session, wanted: &Assignment) -> Result<bool>;

    /// Reads the use of the shared buffer and the counts of PFC, if the target has them.
    async fn read_buffers(&self, _session: &Session) -> Result<Option<ReadBuffersResponse>> {
        Ok(None)
    }

    /// Gives the way to list the ports of a switch that serves P4Runtime on `channel`.
    fn ports(&self, switch: &Switch, channel: &Channel) -> Option<SwitchPorts>;
}

/// The connected switch that a [`PipelineManager`] works on.
pub struct Device<'a> {
    pub session: &'a mut Session,
    pub counters: &'a mut CounterReader,
    pub context: &'a DriverContext,
}

impl Device<'_> {
    /// Records that a push has emptied the switch's tables and zeroed its counters.
    pub fn record_push(&mut self, request: &mut ReconcileRequest<'_>) {
        *request.applied = None;
        self.counters.reset();
        (self.context.on_event)(Event::ProgramPushed);
    }
}

/// Assembles a driver from a target's parts. Without `queues`, the ports are left as they are.
pub fn driver(
    context: DriverContext,
    pipeline: Box<dyn PipelineManager>,
    telemetry: Box<dyn Telemetry>,
    queues: Option<&'static dyn QueueApi>,
) -> Box<dyn SwitchDriver> {
    let counters = CounterReader::new(telemetry);
    Box::new(P4RuntimeDriver { context, pipeline, queues, counters, has_duplicate: false })
}

struct P4RuntimeDriver {
    context: DriverContext,
    pipeline: Box<dyn PipelineManager>,
    queues: Option<&'static dyn QueueApi>,
    counters: CounterReader,
    /// Whether the last connection was lost to a [`DuplicateController`]. The next one then does
    /// not outbid it, or the two would take the switch from each other forever.
    has_duplicate: bool,
}

struct P4RuntimeConnection<'a> {
    driver: &'a mut P4RuntimeDriver,
    session: Session,
    /// What the switch has said of its queues, on this connection.
    queues: watch::Sender<QueueSupport>,
    /// What the last pass went by.
    last_queues: Option<QueueSupport>,
}

impl P4RuntimeConnection<'_> {
    /// Sets the switch's queues, unless they are as wanted already.
    async fn set_queues(
        &mut self,
        api: &dyn QueueApi,
        request: &ReconcileRequest<'_>,
    ) -> Result<()> {
        let wanted = request.wanted;
        let needs_queues = wanted.plan().has_several_queues();
        let is_same = |applied: &Assignment| {
            let mut ports = applied.plan().ports.iter().zip(&wanted.plan().ports);
            applied.has_same_fabric(wanted)
                && applied.plan().buffers == wanted.plan().buffers
                && ports.all(|(was, is)| was.has_same_queues(is))
                && (*self.queues.borrow() == QueueSupport::Eight || !needs_queues)
        };
        if !request.is_sweep && request.applied.as_ref().is_some_and(is_same) {
            return Ok(());
        }
        // A controller with no policy leaves the scheduling of an earlier policy in force.
        if !wanted.has_policy()
            && no_policy::holds_any(&mut self.session, &[QUEUES]).await?.is_some()
        {
            return Ok(());
        }
        let has_queues = api.set_queues(&mut self.session, wanted).await?;
        self.queues.send_replace(if has_queues { QueueSupport::Eight } else { QueueSupport::One });
        ensure!(
            has_queues || !needs_queues,
            "the policy needs eight queues to a port, so all traffic stays in queue 0; start bmv2 \
             with `--priority-queues 8`, or `quench switch` of this release without that flag"
        );
        Ok(())
    }
}

#[tonic::async_trait]
impl SwitchDriver for P4RuntimeDriver {
    async fn connect<'a>(&'a mut self, switch: &Switch) -> Result<Connected<'a>> {
        let context = &self.context;
        let channel = context.dial(switch).await?;
        let mut session = Session::new(channel, switch.device_id, context.lease.clone());
        let on_backup = || {
            (context.on_event)(Event::WaitingAsBackup);
            Ok(())
        };
        let arbitration = match self.pipeline.stays_primary() {
            true => Some(session.become_primary(!self.has_duplicate, on_backup).await?),
            false => None,
        };
        let known = if self.queues.is_some() { QueueSupport::Unknown } else { QueueSupport::Eight };
        let queues = watch::Sender::new(known);
        let prober = self.pipeline.probes().ok().zip(arbitration.as_ref()).map(|(how, primary)| {
            let reader = Session::new(session.channel(), switch.device_id, context.lease.clone());
            probes::prober(how, reader, primary.packet_sender(), switch, queues.subscribe())
        });
        let (api, channel) = (self.queues, session.channel());
        let ports = Box::new(move |switch: &Switch| api?.ports(switch, &channel));
        let (decode, on_event) = (self.pipeline.sample_decoder(), context.on_event.clone());
        let on_digest = move |data: &P4Data| {
            decode(data).into_iter().for_each(|sample| on_event(Event::Sampled(sample)));
        };
        let lost = Box::pin(async {
            match arbitration {
                Some(mut arbitration) => arbitration.lost(on_digest).await,
                None => std::future::pending().await,
            }
        });
        let connection = P4RuntimeConnection { driver: self, session, queues, last_queues: None };
        Ok(Connected { connection: Box::new(connection), lost, prober, ports: Some(ports) })
    }

    fn unwatched(&self) -> Option<Unwatched> {
        self.pipeline.probes().err()
    }
}

#[tonic::async_trait]
impl Connection for P4RuntimeConnection<'_> {
    async fn reconcile(&mut self, mut request: ReconcileRequest<'_>) -> Result<ReconcileReport> {
        let mut queues = Ok(());
        if let Some(api) = self.driver.queues {
            queues = self.set_queues(api, &request).await;
        }
        request.queues = *self.queues.borrow();
        // The entries that were left out or changed for lack of queues are no drift.
        if self.last_queues.replace(request.queues).is_some_and(|last| last != request.queues) {
            *request.applied = None;
        }
        let P4RuntimeDriver { context, pipeline, counters, .. } = &mut *self.driver;
        let device = Device { session: &mut self.session, counters, context };
        Ok(ReconcileReport { queues, ..pipeline.reconcile(device, request).await? })
    }

    async fn read_counters(&mut self, assignment: &Assignment) -> Result<Option<Reading>> {
        let P4RuntimeDriver { context, counters, queues, .. } = &mut *self.driver;
        let mut reading = counters.read(&mut self.session, assignment, || context.now()).await?;
        if let (Some(reading), Some(api), Some(_)) =
            (&mut reading, queues, &assignment.plan().buffers)
        {
            reading.buffers = api.read_buffers(&self.session).await?;
        }
        Ok(reading)
    }

    async fn needs_sweep(&mut self) -> bool {
        self.driver.pipeline.needs_sweep(&mut self.session).await
    }

    fn on_error(&mut self, error: &anyhow::Error) {
        // A refused write can arrive before the arbitration update that names the new primary.
        let is_refused = error.downcast_ref().map(Status::code) == Some(Code::PermissionDenied);
        self.driver.has_duplicate = is_refused || error.is::<DuplicateController>();
    }
}
