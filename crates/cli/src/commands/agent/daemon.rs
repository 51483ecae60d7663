//! Runs the agent, and restarts it when SIGHUP finds its config file changed.

use std::path::PathBuf;

use anyhow::Result;
use quench_agent::{Agent, Config, MAX_LIMITERS, Pacer, SenderCgroup};
use quench_linux::Cgroup;
use quench_service::leader::Controllers;
use quench_service::{Address, describe, metrics};
use tokio::signal::unix::{Signal, SignalKind, signal};

use super::DEFAULT_STATE;
use crate::security::Tls;
use crate::{BadInput, interface, log, output, root, runtime};

#[derive(clap::Args, PartialEq)]
pub struct Daemon {
    /// The controller, or several: HOST:PORT or unix:PATH
    #[arg(long, value_name = "ADDR", env = "QUENCH_CONTROLLER", value_delimiter = ',')]
    #[arg(required = true)]
    controller: Vec<Address>,
    /// This host's name in the fabric
    #[arg(long, value_name = "HOST", required = true)]
    name: Option<String>,
    /// The interface that leads to the fabric
    #[arg(long, value_name = "IF", required = true)]
    interface: Option<String>,
    /// A file with values for these flags. SIGHUP reads it again
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Where to keep the last settings, for a restart without a controller
    #[arg(long, value_name = "DIR", env = "STATE_DIRECTORY", default_value = DEFAULT_STATE)]
    state: PathBuf,
    /// Give the sender only to the programs in this cgroup, such as /system.slice
    #[arg(long, value_name = "PATH")]
    cgroup: Option<PathBuf>,
    /// The qdisc that paces limited flows. auto uses fq if the kernel has it
    #[arg(long, value_enum, default_value = "auto")]
    pacer: PacerChoice,
    /// The most limiters at one time
    #[arg(long, value_name = "N", default_value_t = quench_limiter::limiters::DEFAULT_CAPACITY)]
    #[arg(value_parser = clap::value_parser!(u16).range(1..=i64::from(MAX_LIMITERS)))]
    max_limiters: u16,
    /// Where sysfs is mounted, with the files of the RDMA NIC
    #[arg(long, value_name = "DIR", default_value = "/sys")]
    sysfs: PathBuf,
    /// Where to serve /metrics
    #[arg(long, value_name = "ADDR")]
    metrics: Option<Address>,
    /// The address at which Prometheus reaches the metrics, if it differs from --metrics
    #[arg(long, value_name = "ADDR", requires = "metrics")]
    advertise_metrics: Option<Address>,
    #[command(flatten)]
    tls: Tls,
    /// Let anyone who can reach --metrics read the metrics, over plain HTTP
    #[arg(long)]
    insecure_metrics: bool,
    /// As --insecure-metrics, and follow a controller on this machine whichever user runs it
    #[arg(long)]
    insecure: bool,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum PacerChoice {
    Auto,
    Fq,
    Htb,
}

impl Daemon {
    pub fn run(mut self) -> Result<()> {
        // Finding the root cgroup may need privileges that the agent is about to drop.
        let root_cgroup = Cgroup::root().map_err(Into::into);
        self.check(&root_cgroup)?;
        quench_agent::drop_privileges().map_err(root::suggest)?;
        log::start();
        let reloads = self.config.is_some();
        // Each configuration gets its own runtime, whose end closes all of that agent's
        // connections. The signal handlers outlive those runtimes.
        let (mut stop, mut sighup) = runtime::block_on(async {
            let sighup = reloads.then(|| signal(SignalKind::hangup())).transpose()?;
            Ok((Box::pin(quench_service::stop_signal(!reloads)?), sighup))
        })?;
        loop {
            let next = runtime::block_on(async {
                tokio::select! {
                    ended = self.serve(&root_cgroup) => ended.map(|()| None),
                    () = &mut stop => Ok(None),
                    Some(next) = self.await_new_config(sighup.as_mut(), &root_cgroup) => Ok(Some(next)),
                }
            })?;
            let Some(next) = next else { return Ok(()) };
            self = next;
        }
    }

    /// Validates the flags as far as it can without changing anything, and returns the agent's
    /// configuration.
    fn check(&self, root_cgroup: &SenderCgroup) -> Result<Config> {
        let both = self.name.clone().zip(self.interface.clone());
        let (name, interface) = both.expect("clap requires both");
        interface::require(&interface)?;
        let cgroup = quench_agent::choose_cgroup(root_cgroup, self.cgroup.as_deref());
        let cgroup = cgroup.map_err(|error| BadInput(format!("{error}; correct --cgroup")))?;
        Ok(Config {
            cgroup,
            controllers: Controllers {
                addresses: self.controller.clone(),
                tls: self.tls.client()?,
                checks_user: !self.insecure,
            },
            name,
            interface,
            pacer: match self.pacer {
                PacerChoice::Auto => None,
                PacerChoice::Fq => Some(Pacer::Fq),
                PacerChoice::Htb => Some(Pacer::Htb),
            },
            max_limiters: self.max_limiters,
            state: self.state.clone(),
            sysfs: std::path::absolute(&self.sysfs)?,
            metrics_url: String::new(),
        })
    }

    async fn listen(&self, address: &Address) -> Result<quench_service::Listener> {
        let is_open = self.insecure || self.insecure_metrics;
        self.tls.listen(address, is_open, "--insecure-metrics").await
    }

    async fn serve(&self, root_cgroup: &SenderCgroup) -> Result<()> {
        let mut config = self.check(root_cgroup)?;
        let metrics_listener = match &self.metrics {
            Some(address) => Some(self.listen(address).await?),
            None => None,
        };
        if let Some(metrics_listener) = &metrics_listener {
            let reached = self.advertise_metrics.as_ref().unwrap_or(metrics_listener.address());
            config.metrics_url = metrics::url(metrics_listener, reached);
        }
        let agent = Agent::open(config)?;
        if let Some(metrics_listener) = &metrics_listener {
            output::show(format_args!(
                "metrics {}",
                metrics::url(metrics_listener, metrics_listener.address())
            ))?;
        }
        log::notify_ready();
        agent.run(metrics_listener).await
    }

    /// Waits for a SIGHUP after which the config file is both different and valid.
    async fn await_new_config(
        &self,
        sighup: Option<&mut Signal>,
        root_cgroup: &SenderCgroup,
    ) -> Option<Self> {
        let sighup = sighup?;
        loop {
            sighup.recv().await?;
            match self.reread(root_cgroup).await {
                Ok(next) if next == *self => tracing::info!("the config file says the same"),
                Ok(next) => {
                    tracing::info!("the config file has changed, so the agent starts anew");
                    return Some(next);
                }
                Err(error) => {
                    tracing::error!("the settings stay as they are: {}", describe(&error))
                }
            }
        }
    }

    async fn reread(&self, root_cgroup: &SenderCgroup) -> Result<Self> {
        let crate::Command::Agent(next) = crate::Arguments::read()?.command else {
            unreachable!("the command line is the same");
        };
        next.daemon.check(root_cgroup)?;
        if let Some(test_address) = self.test_address(&next.daemon) {
            next.daemon.listen(&test_address).await?;
        }
        Ok(next.daemon)
    }

    /// Returns an address to bind as a test of whether `next` can serve its metrics. It avoids the
    /// port that the running agent still holds.
    fn test_address(&self, next: &Self) -> Option<Address> {
        let port = |address: &str| Some(address.rsplit_once(':')?.1.to_owned());
        match (&self.metrics, next.metrics.as_ref()?) {
            (Some(Address::Tcp(old)), Address::Tcp(new)) if port(old) == port(new) => {
                Some(Address::Tcp(format!("{}:0", new.rsplit_once(':')?.0)))
            }
            (old, new) => (old.as_ref() != Some(new)).then(|| new.clone()),
        }
    }
}
