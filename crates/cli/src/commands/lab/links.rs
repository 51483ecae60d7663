//! `quench lab links` measures each port of a running lab, or of another controller's fabric.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use quench_lab::registry::FABRIC_FILE;
use quench_service::Address;
use quench_service::leader::Controllers;

use super::persistent;
use crate::security::Tls;
use crate::{input, output, remote, runtime, terminal, values};

#[derive(clap::Args)]
pub struct Arguments {
    /// How long to measure
    #[arg(long = "duration", value_name = "TIME", default_value = "2 s", value_parser = values::period)]
    span: Duration,
    #[command(flatten)]
    lab: persistent::LabName,
    /// In place of a lab, the controller of another network, such as Mininet's
    #[arg(long, value_name = "ADDR", requires = "fabric")]
    controller: Option<Address>,
    /// The fabric file of that controller
    #[arg(long, value_name = "FILE", requires = "controller")]
    fabric: Option<PathBuf>,
    /// Print every port as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    tls: Tls,
}

impl Arguments {
    pub fn run(self) -> Result<()> {
        let (controllers, path) = match self.controller.zip(self.fabric) {
            Some((address, path)) => (Controllers::new(vec![address], self.tls.client()?), path),
            None => {
                let info = self.lab.info()?;
                (remote::lab_controller(&info)?, info.folder.join(FABRIC_FILE))
            }
        };
        let fabric = input::fabric(&path)?;
        let ports = runtime::block_on(async {
            let client = controllers.connect().await?;
            quench_lab::measure_ports(client, &fabric, self.span).await
        })?;
        match self.json {
            true => output::json(&serde_json::json!({"ports": ports})),
            false => output::show(terminal::ports_table(&ports)),
        }
    }
}
