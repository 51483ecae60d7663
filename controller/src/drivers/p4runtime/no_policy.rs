//! Protects the settings on a switch from a controller that has no policy.
//!
//! A push empties the switch's tables, and such a controller could not fill them again. So it
//! pushes nothing to a switch that holds congestion settings.

use anyhow::{Context, Result};
use p4runtime_proto::config::{P4Info, Table};

use super::entities::Key;
use super::program::Program;
use super::reconcile;
use super::session::Session;

pub const NO_PUSH: &str = "it keeps the program that it runs until a policy is applied, since a \
    push would erase its congestion settings";

/// Gives the program that the switch runs, if that has entries in any table that a policy fills.
pub async fn program_with_settings(
    session: &mut Session,
    program: &Program,
) -> Result<Option<P4Info>> {
    holds_any(session, &program.policy_tables).await
}

/// Gives the program that the switch runs, if that has entries in any of these `tables`.
pub async fn holds_any(session: &mut Session, tables: &[&str]) -> Result<Option<P4Info>> {
    let Some(info) = session.p4info().await? else { return Ok(None) };
    let tables = tables.iter().filter_map(|name| info.by_name::<Table>(name).ok());
    let found = reconcile::read(session, &Vec::from_iter(tables.map(Key::whole))).await;
    Ok((!found.context("cannot read its congestion settings")?.is_empty()).then_some(info))
}
