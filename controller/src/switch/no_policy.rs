//! A push empties a switch's tables. So a controller that has no policy pushes nothing to a switch
//! that holds congestion settings, since it could not write them again.

use anyhow::{Context, Result, ensure};
use p4runtime_proto::config::{P4Info, Table};

use crate::switch::dialect::{Dialect, P4INFO};
use crate::switch::entities::Key;
use crate::switch::p4runtime::Session;
use crate::switch::{reconcile, shapes};

pub const NO_PUSH: &str = "it keeps the program that it runs until a policy is applied, since a \
    push would erase its congestion settings";

/// The program that the switch runs, if that has entries in a table which a policy fills.
pub async fn program_with_settings(
    session: &mut Session,
    dialect: Dialect,
) -> Result<Option<P4Info>> {
    let Some(info) = session.p4info().await? else { return Ok(None) };
    let names = dialect.tables().iter().filter(|name| dialect.holds_policy(name));
    let tables = names.filter_map(|name| info.by_name::<Table>(name).ok());
    let found = reconcile::read(session, &Vec::from_iter(tables.map(Key::whole))).await;
    Ok((!found.context("cannot read its congestion settings")?.is_empty()).then_some(info))
}

/// Fails unless another build of the v1model program takes this one's entries for forwarding.
pub fn check_forwarding(info: &P4Info) -> Result<()> {
    for table in Dialect::Bmv2.tables().iter().filter(|name| !Dialect::Bmv2.holds_policy(name)) {
        let is_same = shapes::of_table(info, table).ok() == Some(shapes::of_table(&P4INFO, table)?);
        ensure!(is_same, "{NO_PUSH}, and its table {table} is not that of this release");
    }
    Ok(())
}
