//! A switch with `pipeline: external`. Its user pushes a program that includes some of Quench's
//! controls, and the controller fills only the tables of those controls.

use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use p4runtime_proto::config::{P4Info, Table};
use quench_mechanisms::qcn::CONGESTION_POINT;
use quench_targets::entries::PipelineEntries;
use quench_targets::v1model::{
    CONTROLS, IncludableControl, is_of_control, missing_protection, missing_table,
};

use super::PROGRAM;
use crate::desired::links::Unwatched;
use crate::drivers::p4runtime::entities::{self, Key};
use crate::drivers::p4runtime::probes::ProbeSupport;
use crate::drivers::p4runtime::program::table_signature;
use crate::drivers::p4runtime::reconcile::{self, Replication, Scope};
use crate::drivers::p4runtime::session::Session;
use crate::drivers::p4runtime::{Device, PipelineManager};
use crate::drivers::{ReconcileReport, ReconcileRequest};

/// What the last pass found out about the user's program, which may be replaced at any time.
#[derive(Default)]
pub struct ExternalPipeline {
    info: Option<Arc<P4Info>>,
    cookie: Option<u64>,
    /// One entry that the switch should hold. A push can keep the cookie, but it erases this entry.
    sentinel: Option<Key>,
}

#[tonic::async_trait]
impl PipelineManager for ExternalPipeline {
    fn stays_primary(&self) -> bool {
        false
    }

    fn probes(&self) -> Result<ProbeSupport, Unwatched> {
        Err(Unwatched::ExternalPipeline)
    }

    async fn reconcile(
        &mut self,
        Device { session, counters, .. }: Device<'_>,
        request: ReconcileRequest<'_>,
    ) -> Result<ReconcileReport> {
        if self.refresh(session).await? {
            *request.applied = None;
        }
        counters.set_program(self.info.as_deref());
        let wanted = reconcile::entries(request.wanted, request.queues);
        let info = match self.validate(&wanted) {
            Ok(info) => info,
            Err(error) => return Ok(ReconcileReport::without_writes(Err(error))),
        };
        let controls = CONTROLS.iter().map(|control| control.table);
        let tables = &Vec::from_iter(controls.filter(|table| has_table(&info, table)));
        let replication = match has_table(&info, CONGESTION_POINT.table) {
            true => Replication::PortCloneSessions,
            false => Replication::Nothing,
        };
        let scope = Scope { program: &PROGRAM, info: &info, tables, replication };
        session.begin_on_demand(info.clone());
        let report = reconcile::run_with_entries(session, scope, request, &wanted).await;
        session.end_on_demand();
        Ok(ReconcileReport {
            warning: missing_protection(&wanted, |table| has_table(&info, table)),
            ..report
        })
    }

    /// Looks for signs of a push. A call that fails also gives true, and the sweep explains it.
    async fn needs_sweep(&mut self, session: &mut Session) -> bool {
        let found = reconcile::read(session, self.sentinel.as_slice()).await;
        found.ok().is_none_or(|found| found.len() != self.sentinel.as_slice().len())
            || session.cookie().await.ok() != Some(self.cookie)
    }
}

impl ExternalPipeline {
    /// Reads which program runs, and gives true if that has changed since the last pass.
    async fn refresh(&mut self, session: &mut Session) -> Result<bool> {
        let (info, cookie) = session.program().await?.unzip();
        self.cookie = cookie;
        Ok(std::mem::replace(&mut self.info, info.map(Arc::new)) != self.info)
    }

    /// Gives the program if it can hold the `wanted` entries, and picks one as the sentinel.
    fn validate(&mut self, wanted: &PipelineEntries) -> Result<Arc<P4Info>> {
        let info = self.info.clone().context(
            "it has no pipeline; push your program over P4Runtime, or remove `pipeline: external`",
        )?;
        for &IncludableControl { table, file, .. } in
            CONTROLS.iter().filter(|it| has_table(&info, it.table))
        {
            ensure!(
                table_signature(&info, table)? == table_signature(&PROGRAM.info, table)?,
                "its table {table} is not that of this release; compile the program again with \
                 this release's <quench/{file}>"
            );
        }
        if let Some([cause, fix]) = missing_table(wanted, |table| has_table(&info, table)) {
            bail!("{cause}; {fix}");
        }
        let is_written = |table| is_of_control(table) && has_table(&info, table);
        let first = wanted.entries.iter().find(|entry| is_written(entry.table));
        let first = first.map(|entry| entities::resolve(entry, &info)).transpose()?;
        self.sentinel = first.map(|(key, _)| key);
        Ok(info)
    }
}

fn has_table(info: &P4Info, table: &str) -> bool {
    info.by_name::<Table>(table).is_ok()
}
