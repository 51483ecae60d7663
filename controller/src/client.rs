//! A client of the controller's API.

use anyhow::{Context, Result};
use quench_api::v1::controller_client::ControllerClient;
use quench_api::v1::{
    ApplyPolicyRequest, ApplyPolicyResponse, GetPolicyRequest, GetPolicyResponse, GetStatusRequest,
    GetStatusResponse, ReadCountersRequest, SwitchCounters,
};
use quench_policy::Source;
use quench_service::{Address, MAX_MESSAGE_BYTES};
use tonic::transport::Channel;

/// A refusal by the controller is an error that holds a [`tonic::Status`].
#[derive(Clone)]
pub struct Client(ControllerClient<Channel>);

impl Client {
    pub async fn connect(address: &Address) -> Result<Self> {
        let channel = quench_service::channel(address, None, true)
            .await
            .context("no controller answers; start one, or name it with --controller")?;
        Ok(Self(ControllerClient::new(channel).max_decoding_message_size(MAX_MESSAGE_BYTES)))
    }

    pub async fn apply(&mut self, policy: &Source) -> Result<ApplyPolicyResponse> {
        let (text, file_name) = (policy.text().into(), policy.name().into());
        let request = ApplyPolicyRequest { text, file_name, timeout_ms: 0 };
        Ok(self.0.apply_policy(request).await?.into_inner())
    }

    pub async fn policy(&mut self) -> Result<GetPolicyResponse> {
        Ok(self.0.get_policy(GetPolicyRequest {}).await?.into_inner())
    }

    pub async fn status(&mut self) -> Result<GetStatusResponse> {
        Ok(self.0.get_status(GetStatusRequest {}).await?.into_inner())
    }

    pub async fn counters(&mut self) -> Result<Vec<SwitchCounters>> {
        Ok(self.0.read_counters(ReadCountersRequest {}).await?.into_inner().switches)
    }
}
