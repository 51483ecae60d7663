//! Tells the primary client of the table entries that no packet has matched within their timeouts.

use std::time::Duration;

use p4runtime_proto::v1::stream_message_response::Update;
use p4runtime_proto::v1::{IdleTimeoutNotification, TableEntry};
use quench_dataplane::{Pipeline, Switch};
use quench_linux::clock;
use quench_units::Time;

use super::schema::Schema;
use super::{Shared, tables};

/// An expiry is reported up to this much too late.
const SWEEP_PERIOD: Duration = Duration::from_millis(100);
const ENTRIES_PER_NOTIFICATION: usize = 1000;

fn take_expired(pipeline: &mut Pipeline, schema: &Schema, now: Time) -> Vec<TableEntry> {
    let mut entries = Vec::new();
    for (&table_id, ids) in schema.tables.iter().filter(|(_, ids)| ids.has_idle_timeout) {
        let table = pipeline.table_mut(ids.position);
        for (key, handle) in table.take_expired(now) {
            let identity = tables::identity(table, table_id, ids, Some(&key));
            entries.push(tables::with_settings(identity, table.entry_data(handle)));
        }
    }
    entries
}

impl Shared {
    /// Reports idle entries until the switch stops. It sleeps while no table has idle timeouts.
    pub async fn report_idle_entries(&self) {
        loop {
            let configs = self.configs.clone().read_owned().await;
            let sweep = move |switch: &mut Switch, now| {
                let schema = configs.running.as_ref().map(|running| &running.schema);
                let schema = schema.filter(|it| it.tables.values().any(|ids| ids.has_idle_timeout));
                let both = switch.pipeline_mut().zip(schema);
                Ok(both.map(|(pipeline, schema)| take_expired(pipeline, schema, now)))
            };
            match self.switch.call_timed(sweep).await {
                Ok(Some(entries)) => {
                    let timestamp = (clock::now() + clock::wall_offset()).0 as i64;
                    for some in entries.chunks(ENTRIES_PER_NOTIFICATION) {
                        let message =
                            IdleTimeoutNotification { table_entry: some.into(), timestamp };
                        self.arbiter.send_to_primary(Update::IdleTimeoutNotification(message));
                    }
                    tokio::time::sleep(SWEEP_PERIOD).await;
                }
                Ok(None) => self.committed.notified().await,
                Err(_) => return,
            }
        }
    }
}
