//! `quench port` lists, adds and removes the ports of a running software switch.

use std::path::PathBuf;

use anyhow::{Result, bail};
use quench_api::v1::AttachedPort;
use quench_service::ports::SwitchPorts;
use quench_service::{Address, Dialer, describe};
use tonic::{Code, Status};

use super::switch::{DEFAULT_ADDRESS, port_and_interface};
use crate::security::Tls;
use crate::{BadInput, output, runtime};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Show each port's interface, its MTU and whether it is up
    #[command(after_help = "Example: quench port list --address 127.0.0.1:9559")]
    List {
        /// Print the answer as JSON
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        switch: SwitchFlags,
    },
    /// Attach an interface as a port
    #[command(after_help = "Example: sudo quench port add 3@veth3")]
    Add {
        /// The port's number and its interface
        #[arg(value_name = "PORT@IF", value_parser = port_and_interface)]
        attachment: (u16, String),
        #[command(flatten)]
        switch: SwitchFlags,
    },
    /// Detach a port's interface
    #[command(after_help = "Example: sudo quench port remove 3")]
    Remove {
        /// The port's number
        #[arg(value_name = "PORT")]
        number: u16,
        /// Remove a port of bmv2, which stops for good if it receives a frame meanwhile
        #[arg(long, requires = "thrift")]
        force: bool,
        #[command(flatten)]
        switch: SwitchFlags,
    },
}

#[derive(clap::Args)]
pub struct SwitchFlags {
    /// The embedded switch's P4Runtime server: HOST:PORT or unix:PATH
    #[arg(long, value_name = "ADDR", default_value = DEFAULT_ADDRESS)]
    address: Address,
    /// bmv2's Thrift server, in place of --address
    #[arg(long, value_name = "HOST:PORT", conflicts_with = "address", value_parser = tcp_address)]
    thrift: Option<String>,
    /// The network namespace from which to connect, such as /run/netns/s1
    #[arg(long, value_name = "PATH")]
    netns: Option<PathBuf>,
    #[command(flatten)]
    tls: Tls,
}

fn tcp_address(text: &str) -> Result<String, &'static str> {
    match text.parse() {
        Ok(Address::Tcp(address)) => Ok(address),
        Ok(Address::Unix(_)) | Err(_) => Err("write HOST:PORT, such as 127.0.0.1:9090"),
    }
}

impl SwitchFlags {
    fn call<T>(self, call: impl AsyncFnOnce(SwitchPorts) -> Result<T>) -> Result<T> {
        let Self { address, thrift, netns, tls } = self;
        let outcome = runtime::block_on(async {
            let ports = match thrift {
                Some(thrift) => SwitchPorts::Bmv2 { thrift, netns },
                None => {
                    let dialer =
                        Dialer { netns, tls: tls.client()?, pings: true, ..Dialer::default() };
                    SwitchPorts::Embedded(dialer.channel(&address).await?)
                }
            };
            call(ports).await
        });
        outcome.map_err(|error| match error.downcast_ref().map(Status::code) {
            Some(Code::AlreadyExists | Code::ResourceExhausted) => {
                BadInput(describe(&error)).into()
            }
            Some(Code::Unimplemented) => BadInput(format!(
                "{address} does not serve its ports; give --thrift if it is bmv2, or upgrade it"
            ))
            .into(),
            _ => error,
        })
    }
}

fn row(port: AttachedPort) -> [String; 4] {
    let state = if port.up { "up" } else { "down" };
    let mtu = if port.mtu == 0 { "-".into() } else { port.mtu.to_string() };
    [port.id.to_string(), port.interface, state.into(), mtu]
}

impl Command {
    pub fn run(self) -> Result<()> {
        match self {
            Self::List { json, switch } => {
                let ports = switch.call(async |ports| ports.list().await)?;
                if json {
                    return output::json(&ports);
                }
                let rows = ports.into_iter().map(row);
                output::show(output::table(["port", "interface", "state", "mtu"], 3, rows))
            }
            Self::Add { attachment: (id, interface), switch } => {
                switch.call(async |ports| ports.add(id, interface).await)
            }
            Self::Remove { number, force, switch } => {
                if switch.thrift.is_some() && !force {
                    bail!(BadInput(
                        "bmv2 stops for good if any port receives a frame while it removes one; \
                         stop all traffic and the controller, and then give --force"
                            .into()
                    ));
                }
                switch.call(async |ports| ports.remove(number).await)
            }
        }
    }
}
