//! `quench controller`, and the flag by which other commands reach one.

use std::path::{Path, PathBuf};

use anyhow::Result;
use quench_controller::{Client, Controller};
use quench_policy::{Fabric, Policy, Problems, Source};
use quench_service::{Address, Listener, metrics};

use crate::{output, runtime};

const DEFAULT_ADDRESS: &str = "127.0.0.1:9560";

#[derive(clap::Args)]
pub struct Arguments {
    /// The switches, ports and hosts that exist
    #[arg(long, value_name = "FILE")]
    fabric: PathBuf,
    /// The first policy [default: tail drop everywhere]
    #[arg(long, value_name = "FILE")]
    policy: Option<PathBuf>,
    /// Where to serve operators and agents: HOST:PORT or unix:PATH. May be repeated
    #[arg(long, value_name = "ADDR", default_value = DEFAULT_ADDRESS)]
    listen: Vec<Address>,
    /// Where to serve /metrics
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:9561")]
    metrics: Address,
}

#[derive(clap::Args)]
pub struct Remote {
    /// The controller: HOST:PORT or unix:PATH
    #[arg(long, value_name = "ADDR", env = "QUENCH_CONTROLLER", default_value = DEFAULT_ADDRESS)]
    controller: Address,
}

impl Remote {
    pub fn ask<T>(&self, question: impl AsyncFnOnce(&mut Client) -> Result<T>) -> Result<T> {
        runtime::block_on(async { question(&mut Client::connect(&self.controller).await?).await })
    }
}

pub fn read<T>(path: &Path, parse: fn(&Source) -> Result<T, Problems>) -> Result<T, Problems> {
    parse(&Source::read(path)?)
}

impl Arguments {
    pub fn run(self) -> Result<()> {
        let fabric = read(&self.fabric, Fabric::parse)?;
        let policy = self.policy.map(|path| read(&path, Policy::parse)).transpose()?;
        let controller = Controller::new(fabric, &policy.unwrap_or_default())?;
        runtime::daemon(async {
            let mut api = Vec::new();
            for address in &self.listen {
                api.push(Listener::bind(address).await?);
            }
            let page = Listener::bind(&self.metrics).await?;
            for listener in &api {
                output::show(format_args!("controller {}", listener.address()))?;
            }
            output::show(format_args!("metrics {}", metrics::url(&page.address())))?;
            controller.run(api, page).await
        })
    }
}
