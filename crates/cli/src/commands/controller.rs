//! `quench controller` opens the controller's listeners and its store, and runs it.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, bail};
use quench_controller::{Controller, Etcd, Options, Storage};
use quench_service::{Address, Listener, metrics, tls};

use crate::remote::DEFAULT_ADDRESS;
use crate::security::{self, Tls};
use crate::{BadInput, config, log, output, runtime};

#[derive(clap::Args)]
#[command(after_help = "Examples:
  quench controller --fabric fabric.yaml --policy policy.yaml --state state
  quench controller --fabric fabric.yaml --etcd e1:2379,e2:2379,e3:2379")]
#[command(mut_args(config::from_environment("CONTROLLER")))]
pub struct Arguments {
    /// The switches, ports and hosts that exist
    #[arg(long, value_name = "FILE")]
    fabric: PathBuf,
    /// The policy, if the store has none. Without --state or --etcd, also whenever the file has
    /// changed since the last start [default: the devices keep their congestion settings]
    #[arg(long, value_name = "FILE")]
    policy: Option<PathBuf>,
    /// A file with values for these flags
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// The folder in which revisions are kept [default: one for each fabric file, under
    /// ~/.local/state/quench/controller]
    #[arg(long, value_name = "DIR", conflicts_with = "etcd")]
    state: Option<PathBuf>,
    /// Where to serve operators and agents: HOST:PORT or unix:PATH. May be repeated
    #[arg(long, value_name = "ADDR", default_value = DEFAULT_ADDRESS, value_delimiter = ',')]
    listen: Vec<Address>,
    /// Where to serve /metrics and /targets
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:9561")]
    metrics: Address,
    /// How often each switch is read and outside edits are repaired
    #[arg(long, value_name = "TIME", default_value = "30 s", value_parser = crate::values::period)]
    sweep: Duration,
    #[command(flatten)]
    cluster: Cluster,
    #[command(flatten)]
    tls: Tls,
    /// Let anyone who can reach --listen change the policy, and anyone who can reach --metrics read the metrics
    #[arg(long, conflicts_with = "tls_cert")]
    insecure: bool,
    /// Let anyone who can reach --metrics read the metrics, over plain HTTP
    #[arg(long)]
    insecure_metrics: bool,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Several controllers")]
struct Cluster {
    /// The members of the etcd cluster that keeps the revisions and elects the leader
    #[arg(long, value_name = "ADDR", value_delimiter = ',')]
    etcd: Vec<Address>,
    /// The start of this fabric's keys in etcd
    #[arg(long, value_name = "PREFIX", default_value = "/quench", requires = "etcd")]
    etcd_prefix: String,
    /// The certificate of the CA that signs etcd's. It turns TLS on
    #[arg(long, value_name = "FILE", requires = "etcd")]
    etcd_cacert: Option<PathBuf>,
    /// The client certificate to present to etcd
    #[arg(long, value_name = "FILE", requires_all = ["etcd_cacert", "etcd_key"])]
    etcd_cert: Option<PathBuf>,
    /// The private key of --etcd-cert
    #[arg(long, value_name = "FILE", requires = "etcd_cert")]
    etcd_key: Option<PathBuf>,
    /// The address to which the other controllers redirect clients while this one leads [default: the first --listen]
    #[arg(long, value_name = "ADDR", requires = "etcd")]
    advertise: Option<Address>,
}

impl Cluster {
    fn storage(self, first: &Listener) -> Result<Storage> {
        let advertised = self.advertise.as_ref().unwrap_or(first.address());
        if matches!(advertised.host(), Some("0.0.0.0" | "::")) {
            bail!(BadInput(format!("nobody can dial {advertised}; add --advertise HOST:PORT")));
        }
        let own = self.etcd_cert.zip(self.etcd_key);
        let files = self.etcd_cacert.map(|ca| tls::Files { ca: Some(ca), own });
        let tls =
            security::or_bad_input(files.map(|files| tls::Client::new(files, None)).transpose())?;
        let etcd = Box::new(Etcd::new(self.etcd, &self.etcd_prefix, tls));
        Ok(Storage::Etcd { etcd, advertised: advertised.to_string() })
    }
}

impl Arguments {
    pub fn run(self) -> Result<()> {
        quench_linux::process::raise_file_limit();
        runtime::on_every_core(async {
            let stop = quench_service::stop_signal(false)?;
            let mut api = Vec::new();
            for address in &self.listen {
                api.push(self.tls.listen(address, self.insecure, "--insecure").await?);
            }
            let is_open = self.insecure || self.insecure_metrics;
            let metrics_listener =
                self.tls.listen(&self.metrics, is_open, "--insecure-metrics").await?;
            let storage = match self.cluster.etcd.is_empty() {
                true => {
                    let default = Storage::Default { advertised: api[0].address().to_string() };
                    self.state.map_or(default, Storage::Folder)
                }
                false => self.cluster.storage(&api[0])?,
            };
            let options = Options { fabric: self.fabric, policy: self.policy, sweep: self.sweep };
            let controller = Controller::open(options, storage).await?;
            for listener in &api {
                output::show(format_args!("controller {}", listener.address()))?;
            }
            output::show(format_args!(
                "metrics {}",
                metrics::url(&metrics_listener, metrics_listener.address())
            ))?;
            log::notify_ready();
            controller.run(api, metrics_listener, stop).await
        })
    }
}
