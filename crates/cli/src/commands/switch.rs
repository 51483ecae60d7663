//! `quench switch` runs the embedded switch. It takes bmv2's flags, so that it can stand in for
//! bmv2.

use std::path::PathBuf;

use anyhow::Result;
use clap::Parser;
use quench_dataplane::{DROP_PORT, LAST_PORT, Program};
use quench_service::{Address, Security, tls};
use quench_switch::{Config, Daemon, PortRules, SwitchOptions};
use quench_units::QueueId;

use crate::{BadInput, interface, output, root, runtime, security};

pub const DEFAULT_ADDRESS: &str = "127.0.0.1:9559";

#[derive(clap::Args)]
#[command(
    after_help = "Example: quench switch --no-p4 -i 1@veth0 -i 2@veth2 -- --grpc-server-addr 127.0.0.1:9559

bmv2's flags for Thrift, logs and captures are accepted, and have no effect."
)]
pub struct Arguments {
    /// The bmv2 JSON to run until a controller pushes a pipeline
    #[arg(required_unless_present = "no_p4")]
    program: Option<PathBuf>,
    /// Start with no program
    #[arg(long)]
    no_p4: bool,
    /// Attach an interface as a port
    #[arg(short, long, value_name = "PORT@IF", value_parser = port_and_interface)]
    interface: Vec<(u16, String)>,
    /// Let callers other than root add this interface as a port; a last `*` matches anything
    #[arg(long, value_name = "IF")]
    allow_interface: Vec<String>,
    /// The most interfaces that may be attached at once
    #[arg(long, value_name = "N", default_value_t = 512)]
    max_port_count: usize,
    /// The P4Runtime device id
    #[arg(long, value_name = "ID", default_value_t = 0)]
    device_id: u64,
    /// Let anyone who can reach the P4Runtime server change the switch
    #[arg(long)]
    insecure: bool,
    #[command(flatten)]
    ignored: Ignored,
    /// After `--`: --grpc-server-addr HOST:PORT [default: 127.0.0.1:9559], --cpu-port N,
    /// --drop-port N [default: 511], --priority-queues N [default: 8], and for TLS
    /// --grpc-server-ssl, -cert, -key, -cacert and -with-client-auth
    #[arg(last = true, value_name = "TARGET FLAGS")]
    target: Vec<String>,
}

#[derive(clap::Args)]
struct Ignored {
    #[arg(long, hide = true)]
    thrift_port: Option<u16>,
    #[arg(long, hide = true)]
    log_console: bool,
    #[arg(long, hide = true)]
    log_flush: bool,
    #[arg(long, hide = true)]
    log_file: Option<String>,
    #[arg(short = 'L', long, hide = true)]
    log_level: Option<String>,
    #[arg(long, hide = true)]
    nanolog: Option<String>,
    #[arg(long, hide = true)]
    notifications_addr: Option<String>,
    #[arg(long, hide = true)]
    dump_packet_data: Option<String>,
    #[arg(long, hide = true, num_args = 0..=1, default_missing_value = ".")]
    pcap: Option<String>,
}

#[derive(Parser)]
#[command(name = "quench switch --", no_binary_name = true)]
struct TargetFlags {
    #[arg(long, default_value = DEFAULT_ADDRESS)]
    grpc_server_addr: Address,
    #[arg(long, requires_all = ["grpc_server_cert", "grpc_server_key"])]
    grpc_server_ssl: bool,
    #[arg(long, requires = "grpc_server_ssl")]
    grpc_server_cert: Option<PathBuf>,
    #[arg(long, requires = "grpc_server_ssl")]
    grpc_server_key: Option<PathBuf>,
    #[arg(long, requires = "grpc_server_ssl")]
    grpc_server_cacert: Option<PathBuf>,
    #[arg(long, requires = "grpc_server_cacert")]
    grpc_server_with_client_auth: bool,
    #[arg(long, value_parser = clap::value_parser!(u16).range(..=i64::from(LAST_PORT)))]
    cpu_port: Option<u16>,
    #[arg(long, default_value_t = DROP_PORT, value_parser = clap::value_parser!(u16).range(..=i64::from(LAST_PORT)))]
    drop_port: u16,
    #[arg(long = "priority-queues", value_name = "N", default_value = "8", value_parser = highest_queue)]
    highest_queue: QueueId,
}

fn highest_queue(count: &str) -> Result<QueueId, &'static str> {
    let highest = count.parse::<u64>().ok().and_then(|count| QueueId::new(count.checked_sub(1)?));
    highest.ok_or("a port has 1 to 8 queues")
}

pub fn port_and_interface(text: &str) -> Result<(u16, String), &'static str> {
    let parsed =
        text.split_once('@').and_then(|(port, name)| Some((port.parse().ok()?, name.into())));
    parsed
        .filter(|(port, _)| *port <= LAST_PORT)
        .ok_or("write PORT@INTERFACE, with a port from 0 to 511")
}

impl Arguments {
    pub fn run(self) -> Result<()> {
        let target = TargetFlags::parse_from(&self.target);
        let options = SwitchOptions {
            cpu_port: target.cpu_port.filter(|port| *port != 0),
            drop_port: target.drop_port,
            highest_queue: target.highest_queue,
        };
        if options.cpu_port == Some(options.drop_port) {
            let fix = "the CPU port is the drop port; choose another --cpu-port or --drop-port";
            return Err(BadInput(fix.into()).into());
        }
        let names = self.interface.iter().map(|(_, name)| name.clone());
        let allowed_interfaces = names.chain(self.allow_interface).collect();
        let rules = PortRules { max_count: self.max_port_count, allowed_interfaces };
        for (position, (port, name)) in self.interface.iter().enumerate() {
            interface::require(name)?;
            let earlier = self.interface[..position].iter();
            if earlier.clone().any(|(own_port, own_name)| own_port == port || own_name == name) {
                let fix =
                    format!("-i {port}@{name} repeats a port or an interface; give each once");
                return Err(BadInput(fix).into());
            }
            let checked = rules.check_new(&options, (*port).into(), earlier.len());
            checked
                .map_err(|status| BadInput(format!("-i {port}@{name}: {}", status.message())))?;
        }
        let load = |path: PathBuf| {
            let compiled = std::fs::read(&path)
                .map_err(Into::into)
                .and_then(|text| Program::compile_with(&text, options.drop_port));
            compiled.map_err(|error| BadInput(format!("{}: {error:#}", path.display())))
        };
        let program = self.program.filter(|_| !self.no_p4).map(load).transpose()?;
        output::warn(self.ignored.pcap.map(|_| "--pcap has no effect; capture with tcpdump"));
        let files = tls::Files {
            ca: target.grpc_server_cacert.filter(|_| target.grpc_server_with_client_auth),
            own: target.grpc_server_cert.zip(target.grpc_server_key),
        };
        let tls = security::or_bad_input(
            target.grpc_server_ssl.then(|| tls::Server::new(files)).transpose(),
        )?;
        let listener_security = Security { tls, insecure: self.insecure };
        runtime::daemon(async {
            let config = Config {
                device_id: self.device_id,
                interfaces: self.interface,
                rules,
                options,
                program,
            };
            let daemon = Daemon::open(config).await.map_err(root::suggest)?;
            let fix = "turn on --grpc-server-with-client-auth, or accept that with --insecure before `--`";
            let listener =
                security::listen(&target.grpc_server_addr, &listener_security, fix).await?;
            output::show(format_args!("p4runtime {}", listener.address()))?;
            daemon.run(listener).await
        })
    }
}
