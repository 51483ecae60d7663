//! The processes of a lab: the switches, the controller and the agents.

use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use anyhow::{Context, Result, anyhow, bail};
use quench_fabric::{Switch, Target};
use quench_linux::{Cgroup, process};
use serde::{Deserialize, Serialize};

use crate::network::{HOST_INTERFACE, Node, is_plain, port_interface};
use crate::relay::Relay;

pub const BMV2: &str = "simple_switch_grpc";
/// Each is in its node's own namespace, where nothing else can reach it.
const THRIFT_PORT: &str = "9090";
const AGENT_METRICS: &str = "127.0.0.1:9562";
/// Variables that begin so are meant for the machine's own daemons.
const SETTINGS: [&str; 2] = ["QUENCH_AGENT_", "QUENCH_CONTROLLER_"];

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum SwitchKind {
    Bmv2,
    Embedded,
}

impl SwitchKind {
    /// With no wish, it is bmv2 if that is installed.
    pub fn choose(wish: Option<Self>) -> Result<Self> {
        match (wish, process::which(BMV2)) {
            (Some(Self::Bmv2), None) => {
                bail!(
                    "{BMV2} is not on PATH; install p4lang's bmv2 package, or use --switch embedded"
                )
            }
            (Some(Self::Embedded), _) | (None, None) => Ok(Self::Embedded),
            _ => Ok(Self::Bmv2),
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Bmv2 => "bmv2",
            Self::Embedded => "embedded",
        }
    }

    pub(crate) fn target(self) -> Target {
        match self {
            Self::Bmv2 => quench_targets::v1model::bmv2(format!("127.0.0.1:{THRIFT_PORT}")),
            Self::Embedded => Target::EMBEDDED,
        }
    }
}

/// They are killed when this is dropped, or when the thread that started them ends.
pub struct Daemons {
    quench: PathBuf,
    folder: PathBuf,
    children: Vec<Daemon>,
    relays: Vec<Relay>,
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
            relays: Vec::new(),
        }
    }

    /// The controller's address from any namespace.
    pub fn socket(&self) -> String {
        format!("unix:{}", self.folder.join("controller.sock").display())
    }

    /// A file of the daemon that is started next: that of `node`, or else the controller.
    fn file(&self, node: Option<&Node>, extension: &str) -> PathBuf {
        let stem = match node.map(|node| &*node.name) {
            None => "controller".into(),
            Some(name) if is_plain(name) && !["controller", "lab"].contains(&name) => name.into(),
            Some(_) => format!("node+{}", self.children.len()),
        };
        self.folder.join(format!("{stem}.{extension}"))
    }

    fn spawn(&mut self, node: Option<&Node>, command: &mut Command) -> Result<&mut Daemon> {
        let (name, log) = (node.map_or("controller", |node| &node.name), self.file(node, "log"));
        let file = File::create(&log)?;
        let output = if node.is_some() { file.try_clone()?.into() } else { Stdio::piped() };
        // In a group of its own, a daemon does not get the terminal's Ctrl-C before the lab does.
        command.stdin(Stdio::null()).stdout(output).stderr(file).process_group(0);
        for (variable, _) in std::env::vars_os() {
            if SETTINGS.iter().any(|prefix| variable.to_string_lossy().starts_with(prefix)) {
                command.env_remove(variable);
            }
        }
        process::confine(command, node.map(|node| &node.namespace))?;
        let process = command.spawn().with_context(|| format!("cannot start {name}"))?;
        self.children.push(Daemon { name: name.into(), log, process });
        Ok(self.children.last_mut().expect("it was just pushed"))
    }

    pub fn start_switch(&mut self, switch: &Switch, node: &Node) -> Result<()> {
        let mut command = Command::new(&self.quench);
        command.arg("switch");
        if switch.target != Target::EMBEDDED {
            command = Command::new(BMV2);
            command.args(["--thrift-port", THRIFT_PORT, "--log-level", "warn"]);
            // A build with nanomsg has this flag, and without it two switches could share a socket.
            let help = Command::new(BMV2).arg("--help").output().context("cannot run bmv2")?;
            if String::from_utf8_lossy(&help.stdout).contains("--notifications-addr") {
                command.args(["--notifications-addr", "inproc://notifications"]);
            }
            process::favor(&mut command);
        }
        command.args(["--no-p4", "--device-id", &switch.device_id.to_string()]);
        for port in switch.ports.iter().filter(|port| port.peer.is_some()) {
            command.args(["-i", &format!("{}@{}", port.id, port_interface(&switch.name, port.id))]);
        }
        command.args(["--", "--grpc-server-addr", &switch.address]);
        self.spawn(Some(node), &mut command).map(drop)
    }

    /// Gives its address and the URL of its metrics.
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
        let relay = Relay::open(AGENT_METRICS, host.namespace.path())?;
        command.args(["--advertise-metrics", &relay.address.to_string()]);
        self.relays.push(relay);
        self.spawn(Some(host), &mut command).map(drop)
    }

    /// Fails if one of them has ended. It is reported once.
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
