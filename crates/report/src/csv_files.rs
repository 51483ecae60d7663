//! A run's figures over time, as the CSV files of its folder.

use anyhow::Result;
use quench_results::{Outcome, PortFigures, Queue, escape_formula};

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
    let text = |table: csv::Writer<_>| anyhow::Ok(String::from_utf8(table.into_inner()?)?);
    Ok([text(ports)?, text(queues)?, text(flows)?, text(fairness)?])
}

fn port_row<'a>(time: &'a str, port: &'a PortFigures) -> impl serde::Serialize + use<'a> {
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
    )
}
