//! Names the entries of an operator's own files that a finding is about.

use quench_policy::plan::Subject;
use quench_units::QueueId;

use super::schema::*;
use super::{Config, ConfigDb};

/// The entries so far, each as its table and its key.
struct Citation<'a> {
    config: Config<'a>,
    port: &'a str,
    entries: Vec<(&'static str, String)>,
}

impl Citation<'_> {
    fn add(&mut self, table: &'static str, key: &str) {
        let entry = (table, key.into());
        self.entries.extend((!self.entries.contains(&entry)).then_some(entry));
    }

    fn row(&mut self, table: &'static str, at: u8, field: &str) {
        let key = self.config.rows(table).key_for(self.config.tables, self.port, at, field);
        self.add(table, &key);
    }

    /// Adds the entry to which a reference leads, or the one that lacks the reference.
    fn object(&mut self, reference: Reference, at: u8) {
        match self.config.object(reference, self.port, at) {
            Some(object) => self.add(reference.target, object.name),
            None => self.row(reference.table, at, reference.field),
        }
    }

    fn row_and_object(&mut self, reference: Reference, at: u8) {
        self.row(reference.table, at, reference.field);
        self.object(reference, at);
    }

    fn headroom(&mut self, queue: QueueId) {
        let queue = self.config.least_headroom(self.port).map_or(queue, |(_, least)| least);
        let group = self.config.pausing_group(self.port, queue);
        if group.is_some() && !self.config.misplaced_classes(self.port, queue).is_empty() {
            self.object(TC_TO_PG, 0);
        }
        self.row_and_object(PG_PROFILE, group.unwrap_or(queue.get()));
    }

    fn limit(&mut self, queue: QueueId) {
        let (reference, at) = match self.config.pausing_group(self.port, queue) {
            Some(group) => (PG_PROFILE, group),
            None => (QUEUE_PROFILE, queue.get()),
        };
        let profile = self.config.object(reference, self.port, at);
        profile.iter().for_each(|it| self.add(BUFFER_PROFILE, it.name));
        let pool =
            profile.and_then(|it| self.config.pool_of(it.entry)).or(self.config.ingress_pool());
        pool.iter().for_each(|it| self.add(BUFFER_POOL, it.name));
    }
}

/// Gives text such as `QUEUE|Ethernet0|3, WRED_PROFILE|LOSSLESS in leaf1.json`.
pub fn cite(db: &ConfigDb, port: &str, subject: Subject) -> String {
    let mut all = Citation { config: Config::new(&db.tables), port, entries: Vec::new() };
    match subject {
        Subject::Headroom(queue) => all.headroom(queue),
        Subject::LinkPriorities => {
            all.row(PORT_QOS_MAP, 0, PFC_ENABLE);
            all.object(DSCP_TO_TC, 0);
        }
        Subject::Marking(queue) => all.row_and_object(QUEUE_WRED, queue.get()),
        Subject::Threshold(queue) => {
            all.row_and_object(QUEUE_WRED, queue.get());
            all.limit(queue);
        }
        Subject::Class { dscp } => {
            all.object(DSCP_TO_TC, 0);
            all.row(PORT_QOS_MAP, 0, PFC_ENABLE);
            let queue = all.config.queues(port)[usize::from(dscp)];
            queue.iter().for_each(|it| all.row_and_object(QUEUE_SCHEDULER, it.get()));
        }
    }
    let file = |(table, key): &(&str, String)| db.file_of(table, key);
    let of_file = all.entries.chunk_by(|a, b| file(a) == file(b)).map(|entries| {
        let named = entries.iter().map(|(table, key)| match db.tables.entry(table, key) {
            Some(_) => format!("{table}|{key}"),
            None => format!("the missing {table}|{key}"),
        });
        format!("{} in {}", Vec::from_iter(named).join(", "), file(&entries[0]))
    });
    Vec::from_iter(of_file).join(" and ")
}
