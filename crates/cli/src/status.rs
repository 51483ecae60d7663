//! `quench status`.

use anyhow::Result;
use quench_api::v1::Device;
use quench_api::v1::device::Kind;
use serde_json::{Value, json};

use crate::controller::Remote;
use crate::output;

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    remote: Remote,
    /// Print the status as JSON
    #[arg(long)]
    json: bool,
}

fn kind(device: &Device) -> &'static str {
    if device.kind() == Kind::Switch { "switch" } else { "host" }
}

pub fn devices_as_json(devices: &[Device]) -> Value {
    let one = |device: &Device| {
        let Device { name, connected, revision, error, warning, .. } = device;
        json!({"name": name, "kind": kind(device), "connected": connected, "revision": revision,
               "error": error, "warning": warning})
    };
    devices.iter().map(one).collect()
}

impl Arguments {
    pub fn run(self) -> Result<()> {
        let status = self.remote.ask(async |client| client.status().await)?;
        if self.json {
            return output::json(
                &json!({"revision": status.revision, "devices": devices_as_json(&status.devices)}),
            );
        }
        let row = |device: &Device| {
            [
                device.name.clone(),
                kind(device).into(),
                if device.connected { "yes" } else { "no" }.into(),
                if device.revision == 0 { "-".into() } else { device.revision.to_string() },
                if device.error.is_empty() { &device.warning } else { &device.error }.clone(),
            ]
        };
        let header = ["device", "kind", "connected", "revision", "trouble"];
        let table = output::table(header, header.len(), status.devices.iter().map(row));
        output::show(format_args!("The policy is at revision {}.\n\n{table}", status.revision))
    }
}
