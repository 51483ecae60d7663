//! `quench agent`.

mod inspect;

use std::path::PathBuf;

use anyhow::Result;
use quench_agent::{Agent, Config, MOST_LIMITERS, Pacer};
use quench_linux::Netlink;
use quench_service::leader::Controllers;
use quench_service::{Address, metrics};

use crate::security::{self, Tls};
use crate::{BadInput, doctor, output, runtime};

#[derive(clap::Args)]
#[command(mut_args(security::without_environment))]
#[command(args_conflicts_with_subcommands = true, subcommand_negates_reqs = true)]
pub struct Arguments {
    #[command(subcommand)]
    inspect: Option<inspect::Command>,
    /// The controller, or several: HOST:PORT or unix:PATH
    #[arg(
        long,
        value_name = "ADDR",
        env = "QUENCH_CONTROLLER",
        value_delimiter = ',',
        required = true
    )]
    controller: Vec<Address>,
    /// This host's name in the fabric
    #[arg(long, value_name = "HOST", required = true)]
    name: Option<String>,
    /// The interface that leads to the fabric
    #[arg(long, value_name = "IF", required = true)]
    interface: Option<String>,
    /// Where to keep the last settings, for a restart without a controller
    #[arg(long, value_name = "DIR", env = "STATE_DIRECTORY", default_value = "/var/lib/quench")]
    state: PathBuf,
    /// What holds packets back: auto is fq where the kernel has it
    #[arg(long, value_enum, default_value = "auto")]
    pacer: PacerChoice,
    /// The most limiters at one time
    #[arg(long, value_name = "N", default_value_t = quench_agent::limiters::DEFAULT_CAPACITY)]
    #[arg(value_parser = clap::value_parser!(u16).range(1..=i64::from(MOST_LIMITERS)))]
    max_limiters: u16,
    /// Where to serve /metrics
    #[arg(long, value_name = "ADDR")]
    metrics: Option<Address>,
    /// Where Prometheus reaches that, if it is another address
    #[arg(long, value_name = "ADDR", requires = "metrics")]
    advertise_metrics: Option<Address>,
    #[command(flatten)]
    tls: Tls,
    /// Let anyone who can reach --metrics read them, over plain HTTP
    #[arg(long, alias = "insecure")]
    insecure_metrics: bool,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum PacerChoice {
    Auto,
    Fq,
    Htb,
}

/// Refuses the name of an interface that does not exist.
pub fn check_interface(name: &str) -> Result<()> {
    Ok(Netlink::open()?.link(name).map(drop).map_err(|error| BadInput(error.to_string()))?)
}

impl Arguments {
    pub fn run(self) -> Result<()> {
        if let Some(command) = self.inspect {
            return command.run();
        }
        let (name, interface) = self.name.zip(self.interface).expect("clap requires both");
        check_interface(&interface)?;
        let mut config = Config {
            controllers: Controllers { addresses: self.controller, tls: self.tls.client()? },
            name,
            interface,
            pacer: match self.pacer {
                PacerChoice::Auto => None,
                PacerChoice::Fq => Some(Pacer::Fq),
                PacerChoice::Htb => Some(Pacer::Htb),
            },
            max_limiters: self.max_limiters,
            state: self.state,
            metrics_url: String::new(),
        };
        quench_agent::shed_privileges().map_err(doctor::suggest_root)?;
        runtime::daemon(async {
            let mut page = None;
            if let Some(address) = &self.metrics {
                let bound = self.tls.listen(address, self.insecure_metrics, "--insecure-metrics");
                let bound = page.insert(bound.await?);
                let reached = self.advertise_metrics.as_ref().unwrap_or(bound.address());
                config.metrics_url = metrics::url(bound, reached);
            }
            let agent = Agent::open(config)?;
            if let Some(page) = &page {
                output::show(format_args!("metrics {}", metrics::url(page, page.address())))?;
            }
            agent.run(page).await
        })
    }
}
