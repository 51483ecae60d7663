//! The rules of SONiC's config updater, which applies both a gNMI Set and `config apply-patch`.
//!
//! They are those of `generic_config_updater` in sonic-utilities: `patch_sorter.py` for the ports, and
//! `gcu_field_operation_validators.conf.json` for the buffers.

use std::collections::BTreeSet;

use quench_yaml::names;

use super::rows::Rows;
use super::schema::*;
use super::{Entry, Tables};

/// The updater changes a port's entries in these tables only while that port is shut down.
const PORT_CRITICAL: [&str; 4] = [BUFFER_PG, BUFFER_QUEUE, PORT_QOS_MAP, QUEUE];
/// It adds and removes a buffer profile as a whole, and otherwise replaces only these fields.
const REPLACEABLE: [&str; 2] = ["xoff", "dynamic_th"];

/// Gives the nearest to `wanted` that the updater can make of a buffer profile which exists.
pub(super) fn updated_profile(present: &Entry, wanted: &Entry) -> Entry {
    let value = |(field, value): (&String, &String)| {
        let new = wanted.get(field).filter(|_| REPLACEABLE.contains(&field.as_str()));
        (field.clone(), new.unwrap_or(value).clone())
    };
    present.iter().map(value).collect()
}

/// Says which ports that are up the updater would shut down for a moment, to get from `from` to `to`.
pub fn port_flaps(from: &Tables, to: &Tables) -> Option<String> {
    let mut ports = BTreeSet::new();
    for table in PORT_CRITICAL.into_iter().filter(|it| from.0.get(*it) != to.0.get(*it)) {
        for (key, members) in [from, to].into_iter().flat_map(|it| Rows::new(it, table).members) {
            if from.entry(table, &key) != to.entry(table, &key) {
                ports.extend(members.into_iter().map(|(port, _)| port));
            }
        }
    }
    ports.retain(|port| from.field(PORT, port, "admin_status") == Some("up"));
    (!ports.is_empty())
        .then(|| format!("SONiC shuts down {} while it applies this change", names::list(&ports)))
}

/// Gives a warning if the change is one of a pool.
pub fn pool_warning(from: &Tables, to: &Tables) -> Option<String> {
    (from.0.get(BUFFER_POOL) != to.0.get(BUFFER_POOL)).then(|| {
        format!(
            "recent releases of SONiC refuse a patch that changes {BUFFER_POOL}; put the pool that \
             `quench export sonic` prints in config_db.json, and run `config reload`"
        )
    })
}
