//! Starts a lab's network and daemons, and keeps its traffic in step with the policy.

use std::fs;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail};
use quench_api::v1::{ApplyPolicyRequest, Device, GetPolicyRequest, GetStatusRequest, device};
use quench_fabric::Fabric;
use quench_linux::{clock, process};
use quench_policy::Policy;
use quench_programs::{OwnSwitch, Programs};
use quench_scenario::Scenario;
use quench_service::leader::{Client, Controllers};
use quench_yaml::Source;

use crate::SwitchKind;
use crate::cgroups::Cgroups;
use crate::daemons::Daemons;
use crate::network::{HostNode, Network};
use crate::own_program::ProgramClient;
use crate::registry::{FABRIC_FILE, LabFolder, LabInfo};
use crate::traffic::Traffic;

pub(crate) const STARTUP_TIMEOUT: Duration = Duration::from_secs(60);
pub(crate) const POLL_INTERVAL: Duration = Duration::from_millis(20);

#[derive(Debug, Clone)]
pub struct Options {
    /// The `quench` program, from which the daemons are started.
    pub quench: PathBuf,
    pub switch: SwitchKind,
    /// The lab's name, which is unique among the running labs.
    pub name: String,
}

/// A running lab. Dropping it removes the lab, and the fields are in the order in which the parts
/// must go.
pub struct Lab {
    pub(crate) traffic: Option<Traffic>,
    pub(crate) daemons: Daemons,
    pub(crate) network: Network,
    pub(crate) client: Client,
    /// The switches that run a program of the user's own.
    pub(crate) own_programs: Vec<ProgramClient>,
    pub(crate) fabric: Fabric,
    pub info: LabInfo,
    folder: LabFolder,
}

fn device_errors(devices: &[Device]) -> String {
    let lines: Vec<_> = devices.iter().map(|d| format!("{}: {}", d.name, d.error)).collect();
    lines.join("\n")
}

fn is_behind(device: &Device) -> bool {
    device.revision != device.wanted_revision
}

impl Lab {
    /// Builds a lab, and returns once every device holds the policy. The calling thread must
    /// outlive the lab, because the daemons are killed when that thread ends.
    pub async fn up(scenario: &Scenario, options: &Options) -> Result<Self> {
        options.switch.check(scenario)?;
        let programs = Programs::load(scenario)?;
        process::raise_file_limit();
        let folder = LabFolder::create(&options.name)?;
        let mut fabric = scenario.fabric();
        let id = format!("{}.{}", std::process::id(), clock::now().0);
        let cgroups = Cgroups::enter(&folder.path, &id, fabric.hosts.len());
        let cgroups = cgroups.context("the lab needs a cgroup of its own")?;
        let failing = scenario.link_changes().map(|(_, cable, _)| cable);
        let has_pfc = scenario.may_pause();
        let network = Network::build(&fabric, failing, has_pfc)?;
        network.set_priorities(&quench_targets::plan(&scenario.policy, &fabric)?)?;
        for (switch, node) in fabric.switches.iter_mut().zip(&network.switches) {
            (switch.target, switch.netns) = (options.switch.target(), Some(node.namespace.path()));
        }

        let [fabric_path, policy_path] =
            [FABRIC_FILE, "policy.yaml"].map(|name| folder.path.join(name));
        fs::write(&fabric_path, serde_saphyr::to_string(&fabric)?)?;
        fs::write(&policy_path, serde_saphyr::to_string(&scenario.policy)?)?;
        let mut daemons = Daemons::new(&options.quench, &folder.path);
        for (switch, node) in fabric.switches.iter().zip(&network.switches) {
            daemons.start_switch(options.switch, switch, node)?;
        }
        let mut own_programs = Vec::new();
        for (at, switch) in fabric.switches.iter().enumerate() {
            if let Some(own @ (_, OwnSwitch { program, .. })) = programs.of_switch(at) {
                let client =
                    ProgramClient::install(switch, &scenario.programs[*program], own, &mut daemons)
                        .await;
                own_programs
                    .push(client.with_context(|| format!("cannot program {}", switch.name))?);
            }
        }
        let (controller, metrics) = daemons.start_controller(&fabric_path, &policy_path)?;
        for (position, host) in network.hosts.iter().enumerate() {
            daemons.start_agent(&host.node, cgroups.of_host(position))?;
        }

        let info = LabInfo {
            name: options.name.clone(),
            switch: options.switch,
            controller,
            metrics,
            socket: daemons.socket(),
            folder: folder.path.clone(),
            id,
            pid: std::process::id(),
            nodes: network.nodes().map(|node| (node.name.clone(), node.namespace.path())).collect(),
        };
        let addresses = vec![info.socket.parse().map_err(|fix| anyhow!("{fix}"))?];
        let client = Controllers::new(addresses, None).connect().await?;
        let mut lab =
            Self { traffic: None, daemons, network, client, own_programs, fabric, info, folder };
        lab.await_policy().await?;
        lab.update_senders()?;
        lab.folder.publish(&lab.info)?;
        Ok(lab)
    }

    async fn devices(&mut self) -> Result<Vec<Device>> {
        Ok(self.client.get_status(GetStatusRequest::default()).await?.into_inner().devices)
    }

    /// Waits until every device holds the policy. An error from a connected agent fails at once,
    /// and any other device has until the timeout.
    async fn await_policy(&mut self) -> Result<()> {
        let started = Instant::now();
        loop {
            self.daemons.check()?;
            let mut behind = self.devices().await?;
            behind.retain(is_behind);
            if behind.is_empty() {
                return Ok(());
            }
            if started.elapsed() < STARTUP_TIMEOUT {
                behind.retain(|d| {
                    d.kind() == device::Kind::Host && d.connected && !d.error.is_empty()
                });
            }
            if !behind.is_empty() {
                bail!(
                    "the policy is not in force (`quench doctor` may say why):\n{}",
                    device_errors(&behind)
                );
            }
            tokio::time::sleep(POLL_INTERVAL).await;
        }
    }

    pub fn start_traffic(&mut self, scenario: &Scenario) -> Result<()> {
        self.traffic = Some(Traffic::start(&scenario.flows, &self.network, &self.fabric)?);
        Ok(())
    }

    /// Waits a few seconds for the first bytes of the flows that start at time 0. It fails if a
    /// flow fails.
    pub async fn await_traffic(&self) -> Result<()> {
        let (Some(traffic), started) = (&self.traffic, Instant::now()) else { return Ok(()) };
        while !traffic.is_flowing() && started.elapsed() < STARTUP_TIMEOUT / 10 {
            tokio::time::sleep(POLL_INTERVAL).await;
            traffic.read()?;
        }
        Ok(())
    }

    fn update_senders(&mut self) -> Result<()> {
        self.network.hosts.iter_mut().try_for_each(HostNode::read_algorithm)?;
        self.traffic.as_mut().map_or(Ok(()), |traffic| traffic.update_senders(&self.network))
    }

    /// Gives the hosts' links the PFC priorities of the controller's present policy.
    async fn update_priorities(&mut self) -> Result<()> {
        let text = self.client.get_policy(GetPolicyRequest::default()).await?.into_inner().text;
        let (_, plan) =
            quench_targets::read_policy(&Source::new("the policy", &text), &self.fabric)?;
        if !self.network.has_pfc()
            && plan.switches.iter().any(|it| it.lossless_classes().next().is_some())
        {
            tracing::warn!(
                "this lab's hosts ignore pauses; start it from a scenario that has a `shared_buffer` or a lossless queue"
            );
        }
        self.network.set_priorities(&plan)
    }

    pub(crate) async fn apply(&mut self, policy: &Policy) -> Result<()> {
        self.traffic.iter().for_each(Traffic::expect_new_senders);
        self.network.set_priorities(&quench_targets::plan(policy, &self.fabric)?)?;
        let (text, author) = (serde_saphyr::to_string(policy)?, "the lab".into());
        let request = ApplyPolicyRequest { text, author, ..Default::default() };
        let unconfirmed = self.client.apply_policy(request).await?.into_inner().unconfirmed;
        if !unconfirmed.is_empty() {
            bail!("a change of policy is not in force:\n{}", device_errors(&unconfirmed));
        }
        self.update_senders()
    }

    /// Keeps the traffic in step with the policy, and never returns. A daemon that exits is only
    /// logged, because people stop daemons on purpose to see what the others do.
    pub async fn supervise(&mut self) -> std::convert::Infallible {
        let mut seen_revisions = Vec::new();
        loop {
            tokio::time::sleep(10 * POLL_INTERVAL).await;
            let mut outcome = self.daemons.check();
            if outcome.is_ok()
                && let Ok(devices) = self.devices().await
                && !devices.iter().any(is_behind)
            {
                let revisions = Vec::from_iter(devices.iter().map(|device| device.revision));
                if revisions != seen_revisions {
                    outcome = self.update_senders().map(|()| seen_revisions = revisions);
                    if let Err(error) = self.update_priorities().await {
                        tracing::debug!("the hosts keep their PFC priorities: {error:#}");
                    }
                }
            }
            let flows = || self.traffic.as_ref().map_or(Ok(()), |traffic| traffic.read().map(drop));
            if let Err(error) = outcome.and_then(|()| flows()) {
                tracing::warn!("{error:#}");
            }
        }
    }
}
