//! A run's figures over time, as the CSV files of its folder.

use std::borrow::Cow;

use anyhow::Result;
use quench_results::{Completions, Outcome, PortFigures, Queue, escape_formula};
use serde::{Deserialize, Serialize};

use crate::tables::{ALL_SIZES, size_class_name};

/// Returns the text of `ports.csv`, `queues.csv`, `flows.csv` and `fairness.csv`.
pub fn render(outcome: &Outcome) -> Result<[String; 4]> {
    let [mut ports, mut queues, mut flows, mut fairness] =
        [(); 4].map(|()| csv::Writer::from_writer(Vec::new()));
    let port_columns = [
        "time_s",
        "port",
        "utilization",
        "queue_mean_packets",
        "queue_p99_packets",
        "queue_max_packets",
        "drops",
        "marks",
        "notifications",
        "peer",
        "throughput_bps",
        "protection_drops",
        "pauses_sent",
        "pausing_share",
        "paused_share",
        "headroom_peak_bytes",
    ];
    ports.write_record(port_columns)?;
    queues.write_record(port_columns.into_iter().chain(["queue"]))?;
    flows.write_record(["time_s", "flow", "from", "to", "goodput_bps"])?;
    fairness.write_record(["time_s", "jain"])?;
    // A simulation's clock counts nanoseconds. The lab's readings are good to a millisecond.
    let digits = if outcome.seed.is_some() { 9 } else { 3 };
    for interval in &outcome.series {
        let time = format!("{:.digits$}", interval.end_s);
        fairness.serialize((&time, interval.jain.map(|jain| format!("{jain:.4}"))))?;
        for port in &interval.ports {
            ports.serialize(port_row(&time, port))?;
            for queue in &port.queues {
                queues.serialize((port_row(&time, queue), queue.queue))?;
            }
        }
        for (number, (flow, goodput)) in outcome.flows.iter().zip(&interval.goodput_bps).enumerate()
        {
            flows.serialize((
                &time,
                number,
                escape_formula(&flow.from),
                escape_formula(&flow.to),
                goodput,
            ))?;
        }
    }
    Ok([text(ports)?, text(queues)?, text(flows)?, text(fairness)?])
}

fn text(table: csv::Writer<Vec<u8>>) -> Result<String> {
    Ok(String::from_utf8(table.into_inner()?)?)
}

/// Returns the text of a file whose heading is the fields of its `rows`, if there are any.
pub fn of_rows(rows: impl IntoIterator<Item = impl Serialize>) -> Result<Option<String>> {
    let mut table = csv::Writer::from_writer(Vec::new());
    rows.into_iter().try_for_each(|row| table.serialize(row))?;
    Ok(Some(text(table)?).filter(|text| !text.is_empty()))
}

/// One row of `buffers.csv`.
#[derive(Serialize, Deserialize)]
pub struct BufferRow {
    pub time_s: f64,
    pub switch: String,
    pub used_bytes: u64,
    pub pauses: u64,
}

pub fn buffer_rows(outcome: &Outcome) -> impl Iterator<Item = BufferRow> {
    outcome.series.iter().flat_map(|interval| {
        interval.buffers.iter().map(|it| BufferRow {
            time_s: interval.end_s,
            switch: escape_formula(&it.switch).into(),
            used_bytes: it.used_bytes,
            pauses: it.pauses,
        })
    })
}

/// One row of `cells.csv`.
#[derive(Serialize)]
pub struct CellRow<'a> {
    time_s: f64,
    switch: Cow<'a, str>,
    name: Cow<'a, str>,
    index: usize,
    value: u64,
    bytes: Option<u64>,
}

pub fn cell_rows(outcome: &Outcome) -> impl Iterator<Item = CellRow<'_>> {
    outcome.series.iter().flat_map(|interval| {
        interval.cells.iter().map(|it| CellRow {
            time_s: interval.end_s,
            switch: escape_formula(&it.switch),
            name: escape_formula(&it.name),
            index: it.index,
            value: it.value,
            bytes: it.bytes,
        })
    })
}

/// One row of `trace.csv`.
#[derive(Serialize, Deserialize)]
pub struct TraceRow {
    pub time_s: f64,
    pub flow: u32,
    pub window_bytes: Option<u64>,
    pub rate_bps: Option<u64>,
    pub alpha: Option<f64>,
}

pub fn trace_rows(outcome: &Outcome) -> impl Iterator<Item = TraceRow> {
    outcome.traces.iter().flat_map(|trace| {
        trace.points.iter().map(|(time, state)| TraceRow {
            time_s: time.as_secs_f64(),
            flow: trace.flow,
            window_bytes: state.window.map(|window| window.0),
            rate_bps: state.rate.map(|rate| rate.0),
            alpha: state.alpha,
        })
    })
}

/// One row of `cdf.csv`. The `share` of the finished flows of a `size` are at most as slow as this.
#[derive(Serialize)]
pub struct CdfRow {
    size: String,
    share: f64,
    completion_s: f64,
    slowdown: f64,
}

pub fn cdf_rows(flows: &Completions) -> Vec<CdfRow> {
    let whole = flows.whole();
    let classes = flows.classes().map(|class| (size_class_name(&class.figures()), class));
    let rows = whole.iter().map(|class| (ALL_SIZES.into(), class)).chain(classes).flat_map(
        |(size, class)| {
            let points = class.cdf(&class.times).zip(class.cdf(&class.slowdowns));
            points.map(move |((completion_s, share), (slowdown, _))| CdfRow {
                size: String::clone(&size),
                share,
                completion_s,
                slowdown,
            })
        },
    );
    rows.collect()
}

fn port_row<'a>(time: &'a str, port: &'a PortFigures) -> impl Serialize + use<'a> {
    let Queue { mean, p99, max, .. } = port.queue_packets;
    (
        time,
        escape_formula(&port.port),
        format!("{:.4}", port.utilization),
        format!("{mean:.2}"),
        p99,
        max,
        port.drops,
        port.marks,
        port.notifications,
        port.peer.as_deref().map(escape_formula),
        port.throughput_bps,
        port.protection_drops,
        port.pfc.as_ref().map(|it| it.pauses_sent),
        port.pfc.as_ref().map(|it| format!("{:.4}", it.pausing_share)),
        port.pfc.as_ref().map(|it| format!("{:.4}", it.paused_share)),
        port.pfc.as_ref().map(|it| it.headroom_peak_bytes),
    )
}
