//! `quench status` shows the controller's view of each device, link and port.

mod links;

use anyhow::Result;
use quench_api::v1::device::Kind;
use quench_api::v1::rollout::State;
use quench_api::v1::{Device, GetStatusRequest, PortSettings};
use quench_yaml::{names, printable};

use crate::change::HOLD_FIX;
use crate::output;
use crate::remote::ControllerFlags;

#[derive(clap::Args)]
#[command(after_help = "Example: quench status --controller 127.0.0.1:9560 --devices")]
pub struct Arguments {
    /// Leave out the ports' settings
    #[arg(long)]
    devices: bool,
    #[command(flatten)]
    remote: ControllerFlags,
}

pub fn ports_table(ports: impl IntoIterator<Item = PortSettings>) -> String {
    let row = |PortSettings { switch, ports, queue, dscp, profile, rule, settings }| {
        let lines =
            settings.into_iter().map(|setting| format!("{}: {}", setting.key, setting.value));
        let lines = lines.reduce(|above, line| above + "\n" + &line).unwrap_or("tail drop".into());
        let rule = if rule.is_empty() {
            "-".into()
        } else {
            format!("{profile} at {}", printable(&rule, 200))
        };
        [switch, names::ranges(&ports), queue, dscp, lines, rule]
    };
    let header = ["switch", "ports", "queue", "dscp", "settings", "rule"];
    output::table(header, header.len(), ports.into_iter().map(row))
}

fn row(device: &Device) -> [String; 6] {
    let Device { revision, wanted_revision: wanted, drift, repairs, .. } = *device;
    let connection = match (device.backup, device.connected) {
        (true, _) => "backup",
        (_, true) => "yes",
        _ => "no",
    };
    let revision = match revision {
        0 => "-".into(),
        _ if revision == wanted => revision.to_string(),
        _ => format!("{revision}, not {wanted}"),
    };
    let drift = match (device.kind(), repairs) {
        (Kind::Switch, 0) => drift.to_string(),
        (Kind::Switch, _) => format!("{drift} ({repairs} repaired)"),
        (Kind::Host | Kind::Unspecified, _) => "-".into(),
    };
    let past = format!("at {}: {}", device.last_error_time, device.last_error);
    let past = if device.last_error.is_empty() { "" } else { &past };
    let problem = [&*device.error, &device.warning, past].into_iter().find(|text| !text.is_empty());
    let (kind, problem) = (device.kind().name().into(), printable(problem.unwrap_or(""), 600));
    [device.name.clone(), kind, connection.into(), revision, drift, problem]
}

impl Arguments {
    pub fn run(self) -> Result<()> {
        let request = GetStatusRequest { ports: !self.devices };
        let status = self.remote.call(async |mut client| client.get_status(request).await)?;
        output::warn(&status.warnings);
        output::warn(status.links.iter().flat_map(links::warnings));
        if self.remote.json {
            return output::json(&status);
        }
        let mut parts = vec![match status.no_policy {
            true => format!("There is no policy at revision {}.", status.revision),
            false => format!("The policy is at revision {}.", status.revision),
        }];
        let recent = status.rollout.filter(|rollout| rollout.revision + 1 >= status.revision);
        if let Some(rollout) = recent {
            if matches!(rollout.state(), State::Running | State::Held) {
                output::warn(&rollout.warnings);
            }
            parts.push(printable(&rollout.to_string(), 2000));
            parts.extend((rollout.state() == State::Held).then(|| format!("{HOLD_FIX}.")));
        }
        let header = ["device", "kind", "connected", "revision", "drift", "last error"];
        parts.push(output::table(header, header.len(), status.devices.iter().map(row)));
        parts.extend(status.links.iter().flat_map(links::paragraphs));
        parts.extend((!status.ports.is_empty()).then(|| ports_table(status.ports)));
        output::show(parts.join("\n\n"))
    }
}
