//! A lab that is up.

use std::fs;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail};
use quench_api::v1::{ApplyPolicyRequest, Device, GetStatusRequest, device};
use quench_fabric::Fabric;
use quench_linux::{clock, process};
use quench_policy::Policy;
use quench_scenario::Scenario;
use quench_service::leader::{Client, Controllers};

use crate::SwitchKind;
use crate::cgroups::Cgroups;
use crate::daemons::Daemons;
use crate::network::{HostNode, Network};
use crate::registry::{Card, FABRIC_FILE, Folder};
use crate::traffic::Traffic;

const PATIENCE: Duration = Duration::from_secs(60);
const GLANCE: Duration = Duration::from_millis(20);

#[derive(Debug, Clone)]
pub struct Options {
    /// The `quench` program, from which the daemons are started.
    pub quench: PathBuf,
    pub switch: SwitchKind,
    /// No two labs that are up have the same one.
    pub name: String,
}

/// Dropping it removes the lab, part by part in this order.
pub struct Lab {
    pub(crate) traffic: Option<Traffic>,
    pub(crate) daemons: Daemons,
    pub(crate) network: Network,
    pub(crate) client: Client,
    pub(crate) fabric: Fabric,
    pub card: Card,
    folder: Folder,
}

fn complaint(devices: &[Device]) -> String {
    let lines: Vec<_> = devices.iter().map(|d| format!("{}: {}", d.name, d.error)).collect();
    lines.join("\n")
}

fn is_behind(device: &Device) -> bool {
    device.revision != device.wanted_revision
}

impl Lab {
    /// Returns once every device holds the policy. Call it on a thread that outlives the lab.
    pub async fn up(scenario: &Scenario, options: &Options) -> Result<Self> {
        process::allow_many_files();
        let folder = Folder::claim(&options.name)?;
        let mut fabric = scenario.fabric();
        let id = format!("{}.{}", std::process::id(), clock::now().0);
        let cgroups = Cgroups::enter(&folder.path, &id, fabric.hosts.len());
        let cgroups = cgroups.context("the lab needs a cgroup of its own")?;
        let network = Network::build(&fabric)?;
        for (switch, node) in fabric.switches.iter_mut().zip(&network.switches) {
            (switch.target, switch.netns) = (options.switch.target(), Some(node.namespace.path()));
        }

        let [fabric_path, policy_path] =
            [FABRIC_FILE, "policy.yaml"].map(|name| folder.path.join(name));
        fs::write(&fabric_path, serde_saphyr::to_string(&fabric)?)?;
        fs::write(&policy_path, serde_saphyr::to_string(&scenario.policy)?)?;
        let mut daemons = Daemons::new(&options.quench, &folder.path);
        for (switch, node) in fabric.switches.iter().zip(&network.switches) {
            daemons.start_switch(switch, node)?;
        }
        let (controller, metrics) = daemons.start_controller(&fabric_path, &policy_path)?;
        for (position, host) in network.hosts.iter().enumerate() {
            daemons.start_agent(&host.node, cgroups.of_host(position))?;
        }

        let card = Card {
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
        let addresses = vec![card.socket.parse().map_err(|fix| anyhow!("{fix}"))?];
        let client = Controllers::new(addresses, None).connect().await?;
        let mut lab = Self { traffic: None, daemons, network, client, fabric, card, folder };
        lab.settle().await?;
        lab.follow_senders()?;
        lab.folder.publish(&lab.card)?;
        Ok(lab)
    }

    async fn devices(&mut self) -> Result<Vec<Device>> {
        Ok(self.client.get_status(GetStatusRequest::default()).await?.into_inner().devices)
    }

    async fn settle(&mut self) -> Result<()> {
        let began = Instant::now();
        loop {
            self.daemons.check()?;
            let mut behind = self.devices().await?;
            behind.retain(is_behind);
            if behind.is_empty() {
                return Ok(());
            }
            if began.elapsed() < PATIENCE {
                behind.retain(|d| {
                    d.kind() == device::Kind::Host && d.connected && !d.error.is_empty()
                });
            }
            if !behind.is_empty() {
                bail!(
                    "the policy is not in force (`quench doctor` may say why):\n{}",
                    complaint(&behind)
                );
            }
            tokio::time::sleep(GLANCE).await;
        }
    }

    pub fn start_traffic(&mut self, scenario: &Scenario) -> Result<()> {
        self.traffic =
            Some(Traffic::start(&scenario.flows, &self.network, self.fabric.packet_size)?);
        Ok(())
    }

    /// Waits a while for the first bytes of the flows that start at once, and fails if one does.
    pub async fn await_traffic(&self) -> Result<()> {
        let (Some(traffic), began) = (&self.traffic, Instant::now()) else { return Ok(()) };
        while !traffic.is_flowing() && began.elapsed() < PATIENCE / 10 {
            tokio::time::sleep(GLANCE).await;
            traffic.read()?;
        }
        Ok(())
    }

    fn follow_senders(&mut self) -> Result<()> {
        self.network.hosts.iter_mut().try_for_each(HostNode::read_algorithm)?;
        self.traffic.as_mut().map_or(Ok(()), |traffic| traffic.follow_senders(&self.network))
    }

    pub(crate) async fn apply(&mut self, policy: &Policy) -> Result<()> {
        self.traffic.iter().for_each(Traffic::expect_new_senders);
        let (text, author) = (serde_saphyr::to_string(policy)?, "the lab".into());
        let request = ApplyPolicyRequest { text, author, ..Default::default() };
        let unconfirmed = self.client.apply_policy(request).await?.into_inner().unconfirmed;
        if !unconfirmed.is_empty() {
            bail!("a change of policy is not in force:\n{}", complaint(&unconfirmed));
        }
        self.follow_senders()
    }

    /// Keeps the traffic in step with the policy, for ever. A daemon that ends is only logged:
    /// people stop them on purpose, to see what the others do.
    pub async fn stand(&mut self) -> std::convert::Infallible {
        let mut followed = Vec::new();
        loop {
            tokio::time::sleep(10 * GLANCE).await;
            let mut outcome = self.daemons.check();
            if outcome.is_ok()
                && let Ok(devices) = self.devices().await
                && !devices.iter().any(is_behind)
            {
                let revisions = Vec::from_iter(devices.iter().map(|device| device.revision));
                if revisions != followed {
                    outcome = self.follow_senders().map(|()| followed = revisions);
                }
            }
            let flows = || self.traffic.as_ref().map_or(Ok(()), |traffic| traffic.read().map(drop));
            if let Err(error) = outcome.and_then(|()| flows()) {
                tracing::warn!("{error:#}");
            }
        }
    }
}
