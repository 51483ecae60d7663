//! `quench export connectx` prints the DCQCN parameters that an agent would give a host's NIC.

use anyhow::Result;
use quench_congestion::connectx;
use quench_yaml::suggest::Suggester;
use serde_json::Value;

use super::device::Files;
use crate::{BadInput, output};

#[derive(clap::Args)]
#[command(after_help = "Examples:
  quench export connectx site/policy.yaml --fabric site/fabric.yaml --host gpu1
  quench export connectx site/policy.yaml --fabric site/fabric.yaml --host gpu1 --script eth2")]
pub struct Arguments {
    #[command(flatten)]
    files: Files,
    /// The host whose NIC it is
    #[arg(long, value_name = "NAME")]
    host: String,
    /// Print a shell script that sets them on this interface, under either driver
    #[arg(long, value_name = "IF", conflicts_with = "json")]
    script: Option<String>,
    /// Print them as JSON
    #[arg(long)]
    json: bool,
}

impl Arguments {
    pub fn run(self) -> Result<()> {
        let (fabric, _, plan) = self.files.read()?;
        let (host, hosts) = (&self.host, fabric.hosts.iter().map(|host| &*host.name));
        if hosts.clone().all(|name| name != host) {
            let fix = Suggester::default().suggest(host, hosts);
            return Err(BadInput(format!("--host: the fabric has no host {host:?}; {fix}")).into());
        }
        let reaction = plan.nic_reaction(host).ok_or_else(|| {
            let file = self.files.file.display();
            BadInput(format!(
                "{file}: no rule gives {host} `reaction: dcqcn-nic`; add it to the profile of RoCE"
            ))
        })?;
        let parameters = Vec::from_iter(connectx::parameters(&reaction.constants));
        if self.json {
            return output::json(&Value::from_iter(parameters));
        }
        let Some(interface) = &self.script else {
            return parameters
                .iter()
                .try_for_each(|(key, value)| output::show(format_args!("{key} {value}")));
        };
        let enabling =
            plan.nic_priorities().descending().flat_map(|it| connectx::enabling_files(it.get()));
        let sysfs = parameters.iter().map(|(key, value)| (connectx::sysfs_file(key), *value));
        let debugfs = parameters.iter().map(|(key, value)| (connectx::debugfs_file(key), *value));
        let lines = |files: Vec<(String, u64)>| {
            String::from_iter(files.iter().map(|(file, value)| format!("  put {file} {value}\n")))
        };
        output::show(format_args!(
            "#!/bin/sh\nset -e\nnic=${{SYSFS:-/sys}}/class/net/{}\n\
             put() {{ if [ -e \"$1\" ]; then echo \"$2\" > \"$1\"; else echo \"this driver has no $1\" >&2; fi; }}\n\
             if [ -d \"$nic/ecn\" ]; then\n  cd \"$nic/ecn\"\n{}else\n  \
             cd \"${{SYSFS:-/sys}}/kernel/debug/mlx5/$(basename \"$(readlink -f \"$nic/device\")\")/cc_params\"\n{}fi",
            shlex::try_quote(interface)?,
            lines(sysfs.chain(enabling.map(|file| (file, 1))).collect()),
            lines(debugfs.collect()),
        ))
    }
}
