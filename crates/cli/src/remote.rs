//! How commands reach the controller.

use std::net::TcpStream;
use std::path::PathBuf;

use anyhow::{Result, anyhow};
use quench_api::v1::{Observation, ObserveRequest};
use quench_lab::registry::{self, Card};
use quench_linux::process::is_root;
use quench_service::Address;
use quench_service::leader::{Client, Controllers};

use crate::commands::lab::standing;
use crate::security::Tls;
use crate::{BadInput, output, runtime};

pub const DEFAULT_ADDRESS: &str = "127.0.0.1:9560";

#[derive(clap::Args)]
pub struct Remote {
    /// Print the answer as JSON
    #[arg(long)]
    pub json: bool,
    /// The controller, or several: HOST:PORT or unix:PATH [default: 127.0.0.1:9560]
    #[arg(long, value_name = "ADDR", env = "QUENCH_CONTROLLER", value_delimiter = ',')]
    controller: Vec<Address>,
    /// In its place, that of a lab that is up, such as `default` [env: QUENCH_LAB]
    #[arg(long, value_name = "NAME", value_parser = standing::name)]
    lab: Option<String>,
    /// A file with the controller and certificates [default: quench/config.yaml in ~/.config or /etc]
    #[arg(long, value_name = "FILE", env = "QUENCH_CONFIG")]
    config: Option<PathBuf>,
    #[command(flatten)]
    tls: Tls,
}

pub fn of_lab(card: &Card) -> Result<Controllers> {
    let address = card.socket.parse().map_err(|fix| anyhow!("{fix}"))?;
    Ok(Controllers::new(vec![address], None))
}

/// It counts only where no controller is named, so it is not the flag's own variable.
fn lab_of_environment() -> Result<Option<String>, BadInput> {
    let lab = std::env::var(standing::VARIABLE).ok().filter(|lab| !lab.is_empty());
    let checked = lab.map(|lab| standing::name(&lab)).transpose();
    checked.map_err(|fix| BadInput(format!("{}: {fix}", standing::VARIABLE)))
}

pub async fn observe(client: &mut Client) -> Result<Observation> {
    Ok(client.observe(ObserveRequest {}).await?.into_inner())
}

impl Remote {
    pub fn controllers(&self) -> Result<Controllers> {
        let addresses = match (&self.lab, &self.controller[..]) {
            (Some(lab), _) => return of_lab(&standing::card(lab)?),
            (None, []) => match lab_of_environment()? {
                Some(lab) => return of_lab(&standing::card(&lab)?),
                None => vec![Address::Tcp(DEFAULT_ADDRESS.into())],
            },
            (None, named) => named.into(),
        };
        Ok(Controllers::new(addresses, self.tls.client()?))
    }

    /// For a command that only looks: the controller that is named, or that runs here, or else that
    /// of the lab.
    pub fn find(&self) -> Result<Option<Controllers>> {
        let is_named =
            self.lab.is_some() || !self.controller.is_empty() || lab_of_environment()?.is_some();
        if is_named || TcpStream::connect(DEFAULT_ADDRESS).is_ok() {
            return self.controllers().map(Some);
        }
        let card = is_root().then(|| registry::find(standing::DEFAULT).ok()?).flatten();
        let Some(card) = card else { return Ok(None) };
        output::remark([format!("this is the lab `{}`", card.name)]);
        of_lab(&card).map(Some)
    }

    pub fn controllers_or_lab(&self) -> Result<Controllers> {
        self.find()?.map_or_else(|| self.controllers(), Ok)
    }

    /// Makes one call to the leader.
    pub fn ask<T>(
        &self,
        call: impl AsyncFnOnce(Client) -> Result<tonic::Response<T>, tonic::Status>,
    ) -> Result<T> {
        let controllers = self.controllers()?;
        runtime::block_on(async { Ok(call(controllers.connect().await?).await?.into_inner()) })
    }
}
