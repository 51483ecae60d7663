//! The processes of a lab: the switches, the controller and the agents.

use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use anyhow::{Context, Result, anyhow};
use quench_fabric::{MAX_PORT, Switch};
use quench_linux::{Cgroup, process};

use crate::SwitchKind;
use crate::network::{HOST_INTERFACE, Node, is_safe_name, port_interface};
use crate::port_forward::PortForwarder;

/// Each agent serves its metrics in its host's namespace, so all of them can use one address.
const AGENT_METRICS: &str = "127.0.0.1:9562";
/// Environment variables with these prefixes are meant for the machine's own daemons, and not a
/// lab's.
const DAEMON_VARIABLE_PREFIXES: [&str; 2] = ["QUENCH_AGENT_", "QUENCH_CONTROLLER_"];

/// A lab's processes. They are killed when this is dropped, or when the thread that started them
/// ends.
pub struct Daemons {
    quench: PathBuf,
    folder: PathBuf,
    children: Vec<Daemon>,
    forwarders: Vec<PortForwarder>,
}

struct Daemon {
    name: String,
    log: PathBuf,
    process: Child,
}

impl Daemon {
    fn failure(&self, what: &str) -> anyhow::Error {
        let log = fs::read_to_string(&self.log).unwrap_or_default();
        let lines: Vec<_> = log.lines().collect();
        anyhow!(
            "the daemon of {} {what}. Its log ends:\n{}",
            self.name,
            lines[lines.len().saturating_sub(8)..].join("\n")
        )
    }
}

impl Daemons {
    pub fn new(quench: &Path, folder: &Path) -> Self {
        Self {
            quench: quench.into(),
            folder: folder.into(),
            children: Vec::new(),
            forwarders: Vec::new(),
        }
    }

    /// Returns the address of the controller's Unix socket, which can be reached from any
    /// namespace.
    pub fn socket(&self) -> String {
        format!("unix:{}", self.folder.join("controller.sock").display())
    }

    /// Names a file for the daemon that starts next, which is that of `node` or else the
    /// controller.
    fn file(&self, node: Option<&Node>, extension: &str) -> PathBuf {
        let stem = match node.map(|node| &*node.name) {
            None => "controller".into(),
            Some(name) if is_safe_name(name) && !["controller", "lab"].contains(&name) => {
                name.into()
            }
            Some(_) => format!("node+{}", self.children.len()),
        };
        self.folder.join(format!("{stem}.{extension}"))
    }

    fn spawn(&mut self, node: Option<&Node>, command: &mut Command) -> Result<&mut Daemon> {
        let (name, log) = (node.map_or("controller", |node| &node.name), self.file(node, "log"));
        let file = File::create(&log)?;
        let output = if node.is_some() { file.try_clone()?.into() } else { Stdio::piped() };
        // In its own process group, a daemon does not get the terminal's Ctrl-C before the lab
        // does.
        command.stdin(Stdio::null()).stdout(output).stderr(file).process_group(0);
        for (variable, _) in std::env::vars_os() {
            if DAEMON_VARIABLE_PREFIXES
                .iter()
                .any(|prefix| variable.to_string_lossy().starts_with(prefix))
            {
                command.env_remove(variable);
            }
        }
        process::set_namespace_and_death_signal(command, node.map(|node| &node.namespace))?;
        let process = command.spawn().with_context(|| format!("cannot start {name}"))?;
        self.children.push(Daemon { name: name.into(), log, process });
        Ok(self.children.last_mut().expect("it was just pushed"))
    }

    pub fn start_switch(&mut self, kind: SwitchKind, switch: &Switch, node: &Node) -> Result<()> {
        let mut command = kind.command(&self.quench)?;
        command.args(["--no-p4", "--device-id", &switch.device_id.to_string()]);
        for port in &switch.ports {
            command.args(["-i", &format!("{}@{}", port.id, port_interface(&switch.name, port.id))]);
        }
        command.args(["--", "--grpc-server-addr", &switch.address]);
        command.args(kind.target_flags());
        // Probes enter a switch through its CPU port, which can be any port but 0 that is free.
        let is_free = |id: &u16| switch.ports.iter().all(|port| port.id != *id);
        if let Some(port) = (1..=MAX_PORT).rev().find(is_free) {
            command.args(["--cpu-port", &port.to_string()]);
        }
        self.spawn(Some(node), &mut command).map(drop)
    }

    /// Starts the controller, and returns its address and the URL of its metrics.
    pub fn start_controller(&mut self, fabric: &Path, policy: &Path) -> Result<(String, String)> {
        let mut command = Command::new(&self.quench);
        command.arg("controller").arg("--fabric").arg(fabric).arg("--policy").arg(policy);
        command.arg("--state").arg(self.folder.join("state"));
        command.args([
            "--listen",
            "127.0.0.1:0",
            "--listen",
            &self.socket(),
            "--metrics",
            "127.0.0.1:0",
        ]);
        let daemon = self.spawn(None, &mut command)?;
        let output = daemon.process.stdout.take();
        let lines = BufReader::new(output.context("the controller has no output")?).lines();
        let mut words = lines
            .map_while(Result::ok)
            .filter_map(|line| Some(line.split_once(' ')?.1.trim().to_owned()));
        match (words.next(), words.nth(1)) {
            (Some(address), Some(metrics)) => Ok((address, metrics)),
            _ => Err(daemon.failure("did not start")),
        }
    }

    pub fn start_agent(&mut self, host: &Node, cgroup: &Cgroup) -> Result<()> {
        let mut command = Command::new(&self.quench);
        command.args(["agent", "--controller", &self.socket(), &format!("--name={}", host.name)]);
        let state = self.file(Some(host), "state");
        fs::create_dir(&state)?;
        command.env("STATE_DIRECTORY", state).arg("--cgroup").arg(cgroup.name());
        command.args(["--interface", HOST_INTERFACE, "--metrics", AGENT_METRICS]);
        let forwarder = PortForwarder::open(AGENT_METRICS, host.namespace.path())?;
        command.args(["--advertise-metrics", &forwarder.address.to_string()]);
        self.forwarders.push(forwarder);
        self.spawn(Some(host), &mut command).map(drop)
    }

    /// Fails if a daemon has exited. Each exit is reported once.
    pub fn check(&mut self) -> Result<()> {
        for index in 0..self.children.len() {
            if let Some(status) = self.children[index].process.try_wait()? {
                return Err(self.children.remove(index).failure(&format!("ended ({status})")));
            }
        }
        Ok(())
    }
}

impl Drop for Daemons {
    fn drop(&mut self) {
        self.children.iter_mut().for_each(|daemon| drop(daemon.process.kill()));
        self.children.iter_mut().for_each(|daemon| drop(daemon.process.wait()));
        // Before Linux 6.4, a killed agent's sender stays in the kernel.
        quench_agent::remove_abandoned_senders();
    }
}
