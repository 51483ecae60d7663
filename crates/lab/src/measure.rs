//! Measures the ports of a running fabric, for `quench lab links`.

use std::time::Duration;

use anyhow::{Result, ensure};
use quench_api::v1::ReadCountersRequest;
use quench_fabric::Fabric;
use quench_results::{PortFigures, Snapshot, Window};
use quench_service::leader::Client;
use quench_units::Time;

/// Returns the figures of each port over the next `span`.
pub async fn measure_ports(
    mut controller: Client,
    fabric: &Fabric,
    span: Duration,
) -> Result<Vec<PortFigures>> {
    let mut read = async || {
        let switches =
            controller.read_counters(ReadCountersRequest {}).await?.into_inner().switches;
        let theirs = switches.iter().flat_map(|s| s.ports.iter().map(|port| (&s.name, port.port)));
        ensure!(
            theirs.eq(fabric.ports().map(|(switch, port)| (&switch.name, port.id.into()))),
            "the controller has other ports than this fabric; name the file that it runs"
        );
        Ok(Snapshot { time: Time(0), flows: Vec::new(), switches, cells: Vec::new() })
    };
    let from = read().await?;
    tokio::time::sleep(span).await;
    Ok(Window { from: &from, to: &read().await? }.ports(fabric))
}
