//! `quench lab up`, `exec` and `down`, for a lab that outlives its command.
//!
//! `up` starts the hidden command `lab serve` in the background, and that process owns the lab.

use std::collections::HashMap;
use std::ffi::OsString;
use std::fs::File;
use std::io::{self, Write};
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, bail};
use nix::unistd::{dup2_stderr, dup2_stdout, setsid};
use quench_lab::Lab;
use quench_lab::registry::{self, LabInfo};
use quench_linux::{Cgroup, Namespace};
use quench_scenario::Scenario;
use quench_yaml::Source;

use super::SwitchFlag;
use crate::{BadInput, output, root, runtime};

pub const NAME_VARIABLE: &str = "QUENCH_LAB";
pub const DEFAULT_NAME: &str = "default";

#[derive(clap::Args)]
pub struct LabName {
    /// Which lab, if several are up
    #[arg(long, value_name = "NAME", env = NAME_VARIABLE, default_value = DEFAULT_NAME, value_parser = parse_name)]
    lab: String,
}

impl LabName {
    pub fn info(&self) -> Result<LabInfo> {
        info(&self.lab)
    }
}

pub fn info(lab: &str) -> Result<LabInfo> {
    root::require()?;
    let missing =
        || format!("no lab is up as `{lab}`; start one with `quench lab up SCENARIO --lab {lab}`");
    registry::find(lab)?.with_context(missing)
}

#[derive(clap::Args)]
pub struct Settings {
    #[command(flatten)]
    switch: SwitchFlag,
    /// Keep the scenario's flows running
    #[arg(long)]
    traffic: bool,
    #[command(flatten)]
    name: LabName,
}

pub fn parse_name(text: &str) -> Result<String, &'static str> {
    let plain = text.chars().all(|letter| letter.is_ascii_alphanumeric() || "_-".contains(letter));
    (plain && (1..=40).contains(&text.len()))
        .then(|| text.into())
        .ok_or("use 1 to 40 letters, digits, `-` and `_`")
}

pub fn up(scenario: &Scenario, settings: &Settings, json: bool) -> Result<()> {
    let options = settings.switch.options(settings.name.lab.clone())?;
    output::warn(scenario.warnings());
    output::warn(
        scenario
            .changes
            .first()
            .map(|_| "`changes` belong to `lab run`; here, use `quench policy apply` or `quench fabric drain`"),
    );
    let mut command = Command::new(&options.quench);
    command.args([
        "lab",
        "serve",
        "--switch",
        options.switch.name(),
        &format!("--lab={}", options.name),
    ]);
    command.args(settings.traffic.then_some("--traffic"));
    let mut child =
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn()?;
    let attached = scenario.attached_files().map(|file| (file.name().into(), file.text().into()));
    let text = serde_json::to_string(&HashMap::<_, _>::from_iter(
        scenario.files().into_iter().chain(attached),
    ))?;
    child.stdin.take().context("no input")?.write_all(text.as_bytes())?;

    // The background process closes both pipes when the lab is ready, or when it has failed.
    let errors = io::read_to_string(child.stderr.take().context("no output")?)?;
    let Ok(info) = serde_json::from_reader::<_, LabInfo>(child.stdout.take().context("no output")?)
    else {
        let status = child.wait()?;
        match errors.trim().trim_start_matches("error: ") {
            "" => bail!("the lab ended before it was up ({status}); try again"),
            error => bail!("{error}"),
        }
    };
    if json {
        return output::json(&info);
    }
    let nodes: Vec<_> = info.nodes.keys().map(String::as_str).collect();
    output::show(format_args!(
        "controller {}\nmetrics    {}\nswitch     {}\nnodes      {}\nlogs       {}",
        info.controller,
        info.metrics,
        info.switch.name(),
        nodes.join(" "),
        info.folder.display()
    ))
}

pub fn serve(settings: &Settings) -> Result<()> {
    let options = settings.switch.options(settings.name.lab.clone())?;
    let files: HashMap<String, String> = serde_json::from_reader(io::stdin().lock())?;
    let file = |name: &str| Source::new(name, files.get(name).map_or("", String::as_str));
    let scenario = Scenario::parse(&file(Scenario::FILE), &|name| Ok(file(name)))?;
    setsid()?;
    runtime::daemon(async {
        let mut lab = Lab::up(&scenario, &options).await?;
        if settings.traffic {
            lab.start_traffic(&scenario)?;
            lab.await_traffic().await?;
        }
        // If `up` was interrupted this fails, and the lab is removed.
        writeln!(io::stdout(), "{}", serde_json::to_string(&lab.info)?)?;
        let log = File::create(lab.info.folder.join("lab.log"))?;
        dup2_stdout(&log)?;
        dup2_stderr(&log)?;
        match lab.supervise().await {}
    })
}

pub fn exec(lab: &LabName, node: &str, command: &[OsString]) -> Result<()> {
    let info = lab.info()?;
    let Some(namespace) = info.nodes.get(node) else {
        let nodes: Vec<_> = info.nodes.keys().map(String::as_str).collect();
        bail!(BadInput(format!("the lab has no node {node:?}; use one of {}", nodes.join(", "))));
    };
    let enter = || {
        Cgroup::of(info.pid)?.enter()?;
        Namespace::open(namespace)?.enter()
    };
    enter().with_context(|| format!("cannot enter {node}"))?;
    let error = Command::new(&command[0])
        .args(&command[1..])
        .env("QUENCH_CONTROLLER", &info.socket)
        .env(registry::ID_VARIABLE, &info.id)
        .exec();
    Err(error).with_context(|| format!("cannot run {}", command[0].display()))
}

pub fn down(LabName { lab }: &LabName) -> Result<()> {
    root::require()?;
    match registry::find(lab)? {
        Some(info) => info.take_down(),
        None => {
            output::status(format_args!("The lab `{lab}` is not up."));
            Ok(())
        }
    }
}
