//! The driver of a Tofino under Stratum. It manages the program and its tables, and does not set
//! the ports' rates or buffers.

mod bfrt;
mod device_config;
mod loader;
mod telemetry;

use std::path::Path;
use std::sync::LazyLock;
use std::time::Duration;

use anyhow::Result;
use p4runtime_proto::config::P4Info;
use quench_targets::tofino::{self, Chip};
use quench_units::{QueueId, Time};

use self::device_config::DeviceConfigFile;
use self::loader::Loader;
use self::telemetry::TofinoTelemetry;
use super::p4runtime::entities::Value;
use super::p4runtime::probes::ProbeSupport;
use super::p4runtime::program::Program;
use super::p4runtime::reconcile::{self, Scope};
use super::p4runtime::{self, Device, PipelineManager};
use super::{DriverContext, ReconcileReport, ReconcileRequest, SwitchDriver};
use crate::desired::links::Unwatched;

pub fn driver(context: DriverContext, chip: Chip) -> Box<dyn SwitchDriver> {
    let pipeline = Box::new(StratumPipeline { chip, loader: Loader::default() });
    p4runtime::driver(context, pipeline, Box::new(TofinoTelemetry::new(chip)), None)
}

/// Gives this release's program for `chip`.
pub fn program(chip: Chip) -> &'static Program {
    static TOFINO_1: LazyLock<Program> = LazyLock::new(|| new_program(Chip::Tofino1));
    static TOFINO_2: LazyLock<Program> = LazyLock::new(|| new_program(Chip::Tofino2));
    match chip {
        Chip::Tofino1 => &TOFINO_1,
        Chip::Tofino2 => &TOFINO_2,
    }
}

fn new_program(chip: Chip) -> Program {
    Program {
        info: P4Info::from_text(chip.p4info()).expect("p4c wrote this P4Info"),
        tables: &tofino::TABLES,
        policy_tables: tofino::POLICY_TABLES.into(),
        clone_sessions: tofino::CLONE_SESSIONS,
        // Stratum refuses an instance other than 0, and takes port 0 to mean no port. Its class
        // of service does not choose the queue.
        clone_session_to: |port, _| {
            let (length, queue) = (tofino::MIRRORED_BYTES.0 as i32, QueueId::DEFAULT);
            (port != 0).then(|| Value::Replicas { replicas: vec![(port.into(), 0)], length, queue })
        },
        server_caches_entries: false,
        // Stratum resets the chip, and sets up its ports again.
        push_timeout: Duration::from_secs(180),
    }
}

struct StratumPipeline {
    chip: Chip,
    loader: Loader,
}

#[tonic::async_trait]
impl PipelineManager for StratumPipeline {
    fn stays_primary(&self) -> bool {
        true
    }

    /// A packet-out is a frame of Ethernet's least length. Stratum fetches a whole counter from the
    /// chip for each cell that is asked for, so readings are whole, and rarer.
    fn probes(&self) -> Result<ProbeSupport, Unwatched> {
        let min_period = Time::from_millis(500);
        Ok(ProbeSupport { injected_bytes: 60, reads_whole_counters: true, min_period })
    }

    async fn reconcile(
        &mut self,
        mut device: Device<'_>,
        mut request: ReconcileRequest<'_>,
    ) -> Result<ReconcileReport> {
        let (switch, folder) = (request.wanted.switch(), &device.context.fabric_folder);
        let name = switch.target.option(tofino::DEVICE_CONFIG).map(Path::new);
        let file = name.map(|name| DeviceConfigFile { folder, name });
        self.loader.has_policy = request.wanted.has_policy();
        let loaded = self.loader.load(device.session, self.chip, file).await?;
        device.counters.set_program(loaded.as_ref().ok().map(|running| &*running.info));
        let running = match loaded {
            Ok(running) => running,
            Err(error) => return Ok(ReconcileReport::without_writes(Err(error))),
        };
        let scope = Scope::whole(program(self.chip), &running.info);
        if running.is_new {
            device.record_push(&mut request);
        } else if request.applied.is_some()
            && request.is_sweep
            && reconcile::is_empty(device.session, scope).await?
        {
            // Stratum loads its pipeline again when it restarts, so the empty tables are not drift.
            tracing::info!("{} has loaded its pipeline again", switch.name);
            device.counters.reset();
            *request.applied = None;
        }
        let report = reconcile::run(device.session, scope, request).await;
        Ok(ReconcileReport { warning: running.warning, ..report })
    }
}
