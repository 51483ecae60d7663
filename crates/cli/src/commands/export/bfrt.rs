//! Converts a switch's entries to JSON for BF Runtime. Each table's entries have the form that
//! `add_from_json` takes in `bfrt_python`.

use std::net::IpAddr;

use quench_fabric::Switch;
use quench_policy::plan::{PortPlan, SwitchPlan};
use quench_targets::entries::{Entry, FLOOD_GROUP, Match, PipelineEntries};
use quench_targets::tofino::{MIRRORED_BYTES, QueueAssignment, TABLES};
use quench_units::QueueId;
use serde::Serialize;
use serde_json::{Value, json};

const VERSION: u32 = 1;
/// The name of the program's one pipeline, which BF Runtime puts before each table's.
const PIPELINE: &str = "pipe";
/// The one multicast node, which holds the ports of the flood group.
const FLOOD_NODE: u32 = 1;

#[derive(Serialize)]
pub struct Document {
    version: u32,
    switch: String,
    target: &'static str,
    /// The tables are in the order in which they must be filled.
    tables: Vec<Table>,
    scheduler: Vec<QueueRow>,
}

/// One queue's data for `tm.queue.sched_cfg`. That table's key depends on how the port is set up,
/// so only the switch can derive it from the port and the queue.
#[derive(Serialize)]
struct QueueRow {
    dev_port: u16,
    qid: u8,
    /// BF Runtime takes a priority as a string.
    max_priority: String,
    dwrr_weight: u32,
}

#[derive(Serialize)]
struct Table {
    name: String,
    entries: Vec<Row>,
}

#[derive(Serialize)]
struct Row {
    table_name: String,
    action: Option<&'static str>,
    #[serde(serialize_with = "as_map")]
    key: Vec<(&'static str, Field)>,
    #[serde(serialize_with = "as_map")]
    data: Vec<(&'static str, Value)>,
}

/// One field of a key. It is not a JSON `Value`, which cannot hold an IPv6 address as a number.
#[derive(Serialize)]
#[serde(untagged)]
enum Field {
    Exact(u64),
    Prefix(u128, u32),
}

/// The action, the key and the data of one entry.
type Parts = (Option<&'static str>, Vec<(&'static str, Field)>, Vec<(&'static str, Value)>);

fn as_map<S: serde::Serializer>(
    pairs: &[(&str, impl Serialize)],
    serializer: S,
) -> Result<S::Ok, S::Error> {
    serializer.collect_map(pairs.iter().map(|(name, value)| (name, value)))
}

pub fn document(switch: &Switch, plan: &SwitchPlan, pipeline: &PipelineEntries) -> Document {
    let sessions =
        pipeline.clone_sessions.iter().map(|&(id, port)| mirror(id, port, pipeline.clone_queue));
    let mut tables = vec![
        table("$mirror.cfg".into(), sessions),
        table("$pre.node".into(), [flood_node(&pipeline.flood)]),
        table("$pre.mgid".into(), [flood_group()]),
    ];
    tables.extend(TABLES.map(|name| {
        let own = pipeline.entries.iter().filter(|entry| entry.table == name);
        table(format!("{PIPELINE}.{name}"), own.map(parts))
    }));
    let scheduler = plan.ports.iter().flat_map(queue_rows).collect();
    let target = switch.target.name;
    Document { version: VERSION, switch: switch.name.clone(), target, tables, scheduler }
}

fn queue_rows(port: &PortPlan) -> Vec<QueueRow> {
    let assignment = QueueAssignment::new(port);
    let rows = assignment.scheduler().map(|setting| QueueRow {
        dev_port: port.id,
        qid: setting.queue.get(),
        max_priority: setting.max_priority.to_string(),
        dwrr_weight: setting.dwrr_weight,
    });
    rows.collect()
}

/// `bfrt_python` knows the chip's own tables by their names without the `$`.
fn table(name: String, rows: impl IntoIterator<Item = Parts>) -> Table {
    let row = |(action, key, data)| Row { table_name: name.replace('$', ""), action, key, data };
    Table { entries: rows.into_iter().map(row).collect(), name }
}

fn parts(entry: &Entry) -> Parts {
    let field = |wanted| match wanted {
        Match::Exact(value) => Field::Exact(value),
        Match::Leading { value, length } => Field::Prefix(value.into(), length),
        Match::Prefix(net) => {
            let bits = match net.addr() {
                IpAddr::V4(address) => address.to_bits().into(),
                IpAddr::V6(address) => address.to_bits(),
            };
            Field::Prefix(bits, net.prefix_len().into())
        }
    };
    let key = entry.key.iter().map(|&(name, wanted)| (name, field(wanted))).collect();
    let data = entry.parameters.iter().map(|&(name, value)| (name, value.into())).collect();
    (Some(entry.action), key, data)
}

fn mirror(id: u32, port: u16, queue: QueueId) -> Parts {
    let data = vec![
        ("$session_enable", json!(true)),
        ("$direction", json!("EGRESS")),
        ("$ucast_egress_port", json!(port)),
        ("$ucast_egress_port_valid", json!(true)),
        ("$egress_port_queue", json!(queue.get())),
        ("$max_pkt_len", json!(MIRRORED_BYTES.0)),
    ];
    (Some("$normal"), vec![("$sid", Field::Exact(id.into()))], data)
}

fn flood_node(ports: &[u16]) -> Parts {
    let data = vec![
        ("$MULTICAST_RID", json!(1)),
        ("$MULTICAST_LAG_ID", json!([])),
        ("$DEV_PORT", json!(ports)),
    ];
    (None, vec![("$MULTICAST_NODE_ID", Field::Exact(FLOOD_NODE.into()))], data)
}

fn flood_group() -> Parts {
    let data = vec![
        ("$MULTICAST_NODE_ID", json!([FLOOD_NODE])),
        ("$MULTICAST_NODE_L1_XID_VALID", json!([false])),
        ("$MULTICAST_NODE_L1_XID", json!([0])),
    ];
    (None, vec![("$MGID", Field::Exact(FLOOD_GROUP.into()))], data)
}
