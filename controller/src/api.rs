//! The service for operators.

use std::sync::Arc;
use std::time::Duration;

use quench_api::v1::controller_server::Controller;
use quench_api::v1::device::Kind;
use quench_api::v1::{
    ApplyPolicyRequest, ApplyPolicyResponse, Device, GetPolicyRequest, GetPolicyResponse,
    GetStatusRequest, GetStatusResponse, ReadCountersRequest, ReadCountersResponse, SwitchCounters,
};
use quench_policy::{Policy, Source};
use tokio::time::{Instant, timeout, timeout_at};
use tonic::{Request, Response, Status};

use crate::state::State;

const PATIENCE: Duration = Duration::from_secs(10);

pub struct Api(pub Arc<State>);

type Answer<T> = Result<Response<T>, Status>;

#[tonic::async_trait]
impl Controller for Api {
    async fn apply_policy(
        &self,
        request: Request<ApplyPolicyRequest>,
    ) -> Answer<ApplyPolicyResponse> {
        let ApplyPolicyRequest { text, file_name, timeout_ms } = request.into_inner();
        if text.len() > Source::MAX_BYTES {
            return Err(Status::invalid_argument("the policy is larger than 16 MiB"));
        }
        let source = Source::new(if file_name.is_empty() { "policy" } else { &file_name }, &text);
        let state = self.0.clone();
        let (revision, changed) =
            tokio::task::spawn_blocking(move || state.adopt(&Policy::parse(&source)?))
                .await
                .map_err(|error| Status::internal(error.to_string()))?
                .map_err(|problems| Status::invalid_argument(problems.to_string()))?;

        let behind = |device: &Device| device.revision < revision.number;
        // A host may have no agent at all, so one that is away is listed but not waited for.
        let awaited = |d: &Device| behind(d) && (d.connected || d.kind() == Kind::Switch);
        let patience =
            if timeout_ms == 0 { PATIENCE } else { Duration::from_millis(timeout_ms.into()) };
        let mut devices = self.0.devices.subscribe();
        drop(timeout(patience, devices.wait_for(|all| !all.iter().any(awaited))).await);
        let unconfirmed = devices.borrow().iter().filter(|d| behind(d)).cloned().collect();
        Ok(Response::new(ApplyPolicyResponse {
            revision: revision.number,
            changed,
            unconfirmed,
            warnings: revision.plan.warnings.clone(),
        }))
    }

    async fn get_policy(&self, _: Request<GetPolicyRequest>) -> Answer<GetPolicyResponse> {
        let current = self.0.current();
        Ok(Response::new(GetPolicyResponse {
            revision: current.number,
            text: current.text.clone(),
        }))
    }

    async fn get_status(&self, _: Request<GetStatusRequest>) -> Answer<GetStatusResponse> {
        let devices = self.0.devices.borrow().clone();
        Ok(Response::new(GetStatusResponse { revision: self.0.current().number, devices }))
    }

    async fn read_counters(&self, _: Request<ReadCountersRequest>) -> Answer<ReadCountersResponse> {
        let (asked, deadline) = (self.0.now(), Instant::now() + PATIENCE);
        self.0.telemetry.iter().for_each(|telemetry| telemetry.wanted.notify_one());
        let fresh = |latest: &Option<SwitchCounters>| {
            latest.as_ref().is_some_and(|counters| counters.time_ns >= asked.0)
        };
        let mut switches = Vec::new();
        for (index, telemetry) in self.0.telemetry.iter().enumerate() {
            let mut latest = telemetry.latest.subscribe();
            let Ok(Ok(counters)) = timeout_at(deadline, latest.wait_for(fresh)).await else {
                let Device { name, error, .. } = &self.0.devices.borrow()[index];
                return Err(Status::unavailable(format!("{name} does not answer: {error}")));
            };
            switches.extend(counters.clone());
        }
        Ok(Response::new(ReadCountersResponse { switches }))
    }
}
