//! Finds the controller that a command should call, from its flags and the environment.

use std::net::TcpStream;
use std::path::PathBuf;

use anyhow::{Result, anyhow};
use quench_api::v1::{GetStatusRequest, LinkStatus, Observation, ObserveRequest};
use quench_lab::registry::{self, LabInfo};
use quench_linux::process::is_root;
use quench_service::Address;
use quench_service::leader::{Client, Controllers};

use crate::commands::lab::persistent;
use crate::security::Tls;
use crate::{BadInput, output, runtime};

pub const DEFAULT_ADDRESS: &str = "127.0.0.1:9560";

#[derive(clap::Args)]
pub struct ControllerFlags {
    /// Print the answer as JSON
    #[arg(long)]
    pub json: bool,
    /// The controller, or several: HOST:PORT or unix:PATH [default: 127.0.0.1:9560]
    #[arg(long, value_name = "ADDR", env = "QUENCH_CONTROLLER", value_delimiter = ',')]
    controller: Vec<Address>,
    /// Use the controller of this running lab, such as `default` [env: QUENCH_LAB]
    #[arg(long, value_name = "NAME", value_parser = persistent::parse_name)]
    lab: Option<String>,
    /// A file with the controller and certificates [default: quench/config.yaml in ~/.config or /etc]
    #[arg(long, value_name = "FILE", env = "QUENCH_CONFIG")]
    config: Option<PathBuf>,
    #[command(flatten)]
    tls: Tls,
}

pub fn lab_controller(info: &LabInfo) -> Result<Controllers> {
    let address = info.socket.parse().map_err(|fix| anyhow!("{fix}"))?;
    Ok(Controllers::new(vec![address], None))
}

/// Reads `QUENCH_LAB`. It is not the variable of `--lab`, because it applies only if no controller
/// is named.
fn lab_of_environment() -> Result<Option<String>, BadInput> {
    let lab = std::env::var(persistent::NAME_VARIABLE).ok().filter(|lab| !lab.is_empty());
    let checked = lab.map(|lab| persistent::parse_name(&lab)).transpose();
    checked.map_err(|fix| BadInput(format!("{}: {fix}", persistent::NAME_VARIABLE)))
}

pub async fn observe(client: &mut Client) -> Result<Observation> {
    Ok(client.observe(ObserveRequest {}).await?.into_inner())
}

impl ControllerFlags {
    pub fn controllers(&self) -> Result<Controllers> {
        let addresses = match (&self.lab, &self.controller[..]) {
            (Some(lab), _) => return lab_controller(&persistent::info(lab)?),
            (None, []) => match lab_of_environment()? {
                Some(lab) => return lab_controller(&persistent::info(&lab)?),
                None => vec![Address::Tcp(DEFAULT_ADDRESS.into())],
            },
            (None, named) => named.into(),
        };
        Ok(Controllers::new(addresses, self.tls.client()?))
    }

    /// Finds a controller for a read-only command. It tries the one that is named, then one on this
    /// machine, and then that of the default lab.
    pub fn find(&self) -> Result<Option<Controllers>> {
        let is_named =
            self.lab.is_some() || !self.controller.is_empty() || lab_of_environment()?.is_some();
        if is_named || TcpStream::connect(DEFAULT_ADDRESS).is_ok() {
            return self.controllers().map(Some);
        }
        let info = is_root().then(|| registry::find(persistent::DEFAULT_NAME).ok()?).flatten();
        let Some(info) = info else { return Ok(None) };
        output::note([format!("this is the lab `{}`", info.name)]);
        lab_controller(&info).map(Some)
    }

    pub fn controllers_or_lab(&self) -> Result<Controllers> {
        self.find()?.map_or_else(|| self.controllers(), Ok)
    }

    /// Makes one call to the leader.
    pub fn call<T>(
        &self,
        call: impl AsyncFnOnce(Client) -> Result<tonic::Response<T>, tonic::Status>,
    ) -> Result<T> {
        let controllers = self.controllers()?;
        runtime::block_on(async { Ok(call(controllers.connect().await?).await?.into_inner()) })
    }
}

pub async fn link_status(client: &mut Client) -> Result<LinkStatus> {
    let status = client.get_status(GetStatusRequest::default()).await?;
    Ok(status.into_inner().links.unwrap_or_default())
}
