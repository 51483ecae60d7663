//! `quench agent`.

use anyhow::Result;
use quench_agent::{Agent, Config};
use quench_linux::Netlink;
use quench_linux::qdisc::Handle;
use quench_service::leader::Controllers;
use quench_service::{Address, metrics};

use crate::security::{self, Tls};
use crate::{BadInput, doctor, output, runtime};

#[derive(clap::Args)]
#[command(mut_args(security::without_environment))]
pub struct Arguments {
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
    #[arg(long, value_name = "HOST")]
    name: String,
    /// The interface that leads to the fabric
    #[arg(long, value_name = "IF")]
    interface: String,
    /// Put the limiter under this class of your own qdisc, such as 1:1 [default: root]
    #[arg(long, value_name = "CLASS", value_parser = class)]
    parent: Option<Handle>,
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

fn class(text: &str) -> Result<Handle, &'static str> {
    let number = |digits| u16::from_str_radix(digits, 16).ok();
    let parsed = text.split_once(':').and_then(|(major, minor)| number(major).zip(number(minor)));
    let class = parsed.map(|(major, minor)| Handle { major, minor });
    class.or((text == "root").then_some(Handle::ROOT)).ok_or("write it as `tc` does, such as 1:1")
}

/// Refuses the name of an interface that does not exist.
pub fn check_interface(name: &str) -> Result<()> {
    Ok(Netlink::open()?.link(name).map(drop).map_err(|error| BadInput(error.to_string()))?)
}

impl Arguments {
    pub fn run(self) -> Result<()> {
        check_interface(&self.interface)?;
        let mut config = Config {
            controllers: Controllers { addresses: self.controller, tls: self.tls.client()? },
            name: self.name,
            interface: self.interface,
            parent: self.parent.unwrap_or(Handle::ROOT),
            metrics_url: String::new(),
        };
        runtime::daemon(async {
            let mut page = None;
            if let Some(address) = &self.metrics {
                let bound = self.tls.listen(address, self.insecure_metrics, "--insecure-metrics");
                let bound = page.insert(bound.await?);
                let reached = self.advertise_metrics.as_ref().unwrap_or(bound.address());
                config.metrics_url = metrics::url(bound, reached);
            }
            let agent = Agent::open(config).map_err(doctor::suggest_root)?;
            if let Some(page) = &page {
                output::show(format_args!("metrics {}", metrics::url(page, page.address())))?;
            }
            agent.run(page).await
        })
    }
}
