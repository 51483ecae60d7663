//! How commands reach the controller.

use anyhow::Result;
use quench_service::Address;
use quench_service::leader::{Client, Controllers};

use crate::runtime;
use crate::security::Tls;

pub const DEFAULT_ADDRESS: &str = "127.0.0.1:9560";

#[derive(clap::Args)]
pub struct Remote {
    /// Print the answer as JSON
    #[arg(long)]
    pub json: bool,
    /// The controller, or several: HOST:PORT or unix:PATH
    #[arg(
        long,
        value_name = "ADDR",
        env = "QUENCH_CONTROLLER",
        value_delimiter = ',',
        default_value = DEFAULT_ADDRESS
    )]
    controller: Vec<Address>,
    #[command(flatten)]
    tls: Tls,
}

impl Remote {
    pub fn controllers(&self) -> Result<Controllers> {
        Ok(Controllers { addresses: self.controller.clone(), tls: self.tls.client()? })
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
