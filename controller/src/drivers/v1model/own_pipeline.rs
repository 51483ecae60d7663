//! A software switch on which Quench pushes its own v1model program, and owns all of its tables.

use anyhow::{Context, Result, ensure};
use p4runtime_proto::config::{P4Info, Table};
use p4runtime_proto::v1::P4Data;
use quench_fabric::{Forwarding, PROBE_PERIOD};
use quench_targets::v1model;

use super::{PROGRAM, samples};
use crate::desired::links::Unwatched;
use crate::drivers::p4runtime::no_policy::{self, NO_PUSH};
use crate::drivers::p4runtime::probes::ProbeSupport;
use crate::drivers::p4runtime::program::table_signature;
use crate::drivers::p4runtime::reconcile::{self, Scope, StaleEntryCache};
use crate::drivers::p4runtime::session::Session;
use crate::drivers::p4runtime::{Device, PipelineManager};
use crate::drivers::{ReconcileReport, ReconcileRequest};
use crate::samples::Sample;

#[derive(Default)]
pub struct OwnPipeline {
    /// How many passes in a row have failed with a [`StaleEntryCache`].
    stale_passes: u32,
    /// Whether the program was already pushed again to end those failures. One push is tried.
    has_repushed: bool,
}

#[tonic::async_trait]
impl PipelineManager for OwnPipeline {
    fn stays_primary(&self) -> bool {
        true
    }

    fn probes(&self) -> Result<ProbeSupport, Unwatched> {
        // The program knows a packet-out by its length, which is that of the two addresses.
        Ok(ProbeSupport {
            injected_bytes: 12,
            reads_whole_counters: false,
            min_period: PROBE_PERIOD,
        })
    }

    fn sample_decoder(&self) -> fn(&P4Data) -> Option<Sample> {
        samples::decode
    }

    async fn reconcile(
        &mut self,
        mut device: Device<'_>,
        mut request: ReconcileRequest<'_>,
    ) -> Result<ReconcileReport> {
        let has_policy = request.wanted.has_policy();
        // Without a policy, another build of the program stays if it holds congestion settings.
        let kept = match !has_policy && device.session.cookie().await? != Some(cookie()) {
            true => no_policy::program_with_settings(device.session, &PROGRAM).await?,
            false => None,
        };
        let repush = self.stale_passes >= 2
            && has_policy
            && !self.has_repushed
            && holds_only_ours(device.session).await?;
        let has_pushed =
            request.is_sweep && kept.is_none() && ensure_program(device.session, repush).await?;
        if has_pushed {
            device.record_push(&mut request);
            self.has_repushed = repush;
        }
        let info = kept.as_ref().unwrap_or(&PROGRAM.info);
        device.counters.set_program(Some(info));
        let tables = tables_to_write(info, request.wanted.forwarding());
        let scope = Scope { tables: &tables, ..Scope::whole(&PROGRAM, info) };
        let sampling = match request.is_sweep {
            true => samples::enable(device.session, info).await,
            false => Ok(()),
        };
        let mut report = match kept.as_ref().map_or(Ok(()), |_| check_forwarding_tables(scope)) {
            Ok(()) => reconcile::run(device.session, scope, request).await,
            Err(error) => ReconcileReport::without_writes(Err(error)),
        };
        // The edit that made the cache stale counts as one repair.
        report.drift += u64::from(has_pushed && repush);
        // The policy is in force without samples, so their failure is only a warning.
        let no_samples = sampling.err().map(|error| quench_service::describe(&error));
        report.warning = kept.map(|_| NO_PUSH.into()).or(no_samples);

        let is_stale = report.settings.as_ref().is_err_and(|error| error.is::<StaleEntryCache>());
        self.stale_passes = if is_stale { self.stale_passes.saturating_add(1) } else { 0 };
        self.has_repushed &= is_stale;
        Ok(report)
    }
}

/// Gives the pipeline cookie that identifies this release's program.
pub fn cookie() -> u64 {
    v1model::program_hash()[..8].iter().fold(0, |cookie, &byte| cookie << 8 | u64::from(byte))
}

/// Whether a push would erase no entries but Quench's own.
async fn holds_only_ours(session: &mut Session) -> Result<bool> {
    let tables = session.p4info().await?.map_or(0, |info| info.tables.len());
    Ok(tables == PROGRAM.info.tables.len()
        && reconcile::read_replication(session).await?.keys().all(|key| PROGRAM.owns(key)))
}

/// Pushes the program if the switch does not run it, or if `force` is set. It gives true after a
/// push.
async fn ensure_program(session: &mut Session, force: bool) -> Result<bool> {
    match session.cookie().await? {
        Some(running) if running == cookie() && !force => return Ok(false),
        // bmv2 keeps clone sessions and multicast groups through a push, but its server forgets
        // them, so they are deleted first.
        Some(_) => reconcile::delete_replication(session, &PROGRAM).await?,
        None => {}
    }
    session.push(&PROGRAM, v1model::PROGRAM.into(), cookie()).await.with_context(|| {
        format!(
            "cannot push the pipeline (check that the switch has `device_id` {}; if a client saved \
             a pipeline there and never committed it, send COMMIT or restart the switch)",
            session.device_id()
        )
    })?;
    Ok(true)
}

/// Gives Quench's tables. A program that was kept may lack those of gateways and VLANs, as long as
/// the switch has neither.
fn tables_to_write(info: &P4Info, forwarding: &Forwarding) -> Vec<&'static str> {
    let needs_edge = !forwarding.gateway.is_empty() || !forwarding.vlans.is_empty();
    let is_wanted = |table: &&str| {
        needs_edge || !v1model::EDGE_TABLES.contains(table) || info.by_name::<Table>(table).is_ok()
    };
    PROGRAM.tables.iter().copied().filter(is_wanted).collect()
}

/// Fails unless another build of the program accepts this release's forwarding entries.
fn check_forwarding_tables(Scope { info, tables, .. }: Scope<'_>) -> Result<()> {
    for table in tables.iter().filter(|table| !PROGRAM.policy_tables.contains(table)) {
        let ours = table_signature(&PROGRAM.info, table)?;
        let is_same = table_signature(info, table).is_ok_and(|theirs| theirs == ours);
        ensure!(is_same, "{NO_PUSH}, and its table {table} is not that of this release");
    }
    Ok(())
}
