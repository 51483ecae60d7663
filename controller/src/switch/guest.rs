//! A switch whose pipeline is someone else's: what its program has of Quench's controls, and
//! whether that program was pushed again.

use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use p4runtime_proto::config::{P4Info, Table};
use quench_targets::entries::PipelineEntries;
use quench_targets::v1model::{CONTROLS, GROUPS, IncludableControl, MONITORS};

use crate::switch::dialect::P4INFO;
use crate::switch::entities::{self, Key};
use crate::switch::p4runtime::Session;
use crate::switch::{reconcile, shapes};

#[derive(Default)]
pub struct Guest {
    info: Option<Arc<P4Info>>,
    cookie: Option<u64>,
    /// An entry that the switch is meant to hold. A push may keep the cookie, but not this.
    witness: Option<Key>,
}

pub fn has(info: &P4Info, table: &str) -> bool {
    info.by_name::<Table>(table).is_ok()
}

/// Those of Quench's tables that the program has.
pub fn tables(info: &P4Info) -> impl Iterator<Item = &'static str> {
    CONTROLS.iter().map(|control| control.table).filter(|table| has(info, table))
}

/// What a program lacks of the protection that the `wanted` entries would give. A policy is in force
/// without it, so it is a warning.
pub fn missing_protection(info: &P4Info, wanted: &PipelineEntries) -> Option<String> {
    let is_missing =
        |table| !has(info, table) && wanted.entries.iter().any(|entry| entry.table == table);
    let missing = |table| CONTROLS.iter().find(|it| it.table == table && is_missing(table));
    let IncludableControl { table, name: control, file } =
        missing(GROUPS).or_else(|| missing(MONITORS))?;
    Some(format!(
        "its program has no table {table}, so traffic that ignores marks or notifications can \
         starve the rest; apply {control} of <quench/{file}> there"
    ))
}

impl Guest {
    pub fn info(&self) -> Option<&Arc<P4Info>> {
        self.info.as_ref()
    }

    /// Reads which program runs, and gives whether it is the one of the last look.
    pub async fn look(&mut self, session: &mut Session) -> Result<bool> {
        let (info, cookie) = session.program().await?.unzip();
        let info = info.map(Arc::new);
        self.cookie = cookie;
        Ok(std::mem::replace(&mut self.info, info) == self.info)
    }

    /// A quick check between sweeps. Whatever fails here is left for the sweep to explain.
    pub async fn was_replaced(&self, session: &mut Session) -> bool {
        let found = reconcile::read(session, self.witness.as_slice()).await;
        found.ok().is_none_or(|found| found.len() != self.witness.as_slice().len())
            || session.cookie().await.ok() != Some(self.cookie)
    }

    /// Gives the program, if it can hold what is `wanted`.
    pub fn expect(&mut self, wanted: &PipelineEntries) -> Result<Arc<P4Info>> {
        let info = self.info.clone().context(
            "it has no pipeline; push your program over P4Runtime, or remove `pipeline: external`",
        )?;
        for &IncludableControl { table, name: control, file } in &*CONTROLS {
            let mut entries = wanted.entries.iter().filter(|entry| entry.table == table);
            if has(&info, table) {
                ensure!(
                    shapes::of_table(&info, table)? == shapes::of_table(&P4INFO, table)?,
                    "its table {table} is not that of this release; compile the program again with \
                     this release's <quench/{file}>"
                );
            } else if let Some(rule) = entries.find_map(|entry| entry.rule.as_ref()) {
                bail!(
                    "its program has no table {table}, which the rule at {rule} needs; apply \
                     {control} of <quench/{file}> there, or leave this switch out of the rule"
                );
            }
        }
        let first = wanted.entries.iter().find(|entry| has(&info, entry.table));
        let first = first.map(|entry| entities::resolve(entry, &info)).transpose()?;
        self.witness = first.map(|(key, _)| key);
        Ok(info)
    }
}
