//! The `Controller` service, which operators call through `quench policy`, `quench status` and the
//! like.

use std::sync::Arc;
use std::time::Duration;

use quench_api::v1::controller_server::Controller;
use quench_api::v1::{self, ApplyPolicyResponse};
use quench_service::{Caller, Need};
use quench_yaml::Source;
use tokio::sync::watch;
use tonic::{Request, Response, Status};

use super::{links, observation, ports};
use crate::desired::devices::{DEVICE_TIMEOUT, format_time};
use crate::leadership::Role;
use crate::state::LeaderState;
use crate::state::changes::{ChangeOutcome, ChangeRequest, next_revision, requested_record};
use crate::state::errors::{run_blocking, store_error};
use crate::store::history::{Cause, Continuation, Hold, Record};
use crate::store::links::DrainTarget;
use crate::store::progress::ResumeOptions;

pub struct OperatorApi(pub watch::Receiver<Role>);

type RpcResult<T> = Result<Response<T>, Status>;

fn limit_length(max_chars: usize, what: &str, text: String) -> Result<String, Status> {
    match text.chars().nth(max_chars) {
        None => Ok(text),
        Some(_) => Err(Status::invalid_argument(format!(
            "the {what} is longer than {max_chars} characters; shorten it"
        ))),
    }
}

fn source(file_name: String, text: &str) -> Result<Source, Status> {
    if text.len() > Source::MAX_BYTES {
        return Err(Status::invalid_argument("the policy is larger than 16 MiB"));
    }
    let name = limit_length(1000, "file's name", file_name)?;
    Ok(Source::new(if name.is_empty() { "policy" } else { &name }, text))
}

/// Identifies who asks for a change. The name in a certificate overrides the `author` that was
/// given.
async fn change_request(
    caller: &Caller,
    author: String,
    message: String,
    expected: u64,
) -> Result<ChangeRequest, Status> {
    let user = caller.name().await.unwrap_or_default();
    let author = if caller.has_certificate() || author.is_empty() { user.clone() } else { author };
    let author =
        if author.is_empty() { "unknown".into() } else { limit_length(200, "author", author)? };
    Ok(ChangeRequest { user, author, message: limit_length(2000, "message", message)?, expected })
}

fn device_timeout(timeout_ms: u32) -> Duration {
    if timeout_ms == 0 { DEVICE_TIMEOUT } else { Duration::from_millis(timeout_ms.into()) }
}

fn to_api_revision(record: Record) -> v1::Revision {
    v1::Revision {
        revision: record.revision,
        time: format_time(record.time),
        user: record.user,
        author: record.author,
        message: record.message,
        cause: format!("{:?}", record.cause).to_lowercase(),
        restores: record.restores.unwrap_or(0),
        policy_sha256: record.policy.sha256,
        fabric_sha256: record.fabric.sha256,
        holds: record.holds.into_iter().map(to_api_hold).collect(),
    }
}

fn to_api_hold(Hold { stage, time, reason, continuation }: Hold) -> v1::Hold {
    let continuation = continuation.map(|Continuation { time, user, author, message, retry }| {
        v1::hold::Continuation { time: format_time(time), user, author, message, retry }
    });
    v1::Hold { stage: stage as u32, time: format_time(time), reason, continuation }
}

impl OperatorApi {
    /// Checks that the caller has the right that it needs, and that this controller leads.
    async fn authorize<T>(
        &self,
        call: Request<T>,
        need: Need<'_>,
    ) -> Result<(Arc<LeaderState>, Caller, T), Status> {
        let caller = Caller::of(&call)?;
        caller.may(need).await?;
        Ok((self.0.borrow().leading()?, caller, call.into_inner()))
    }
}

/// Runs a change as a task, so that it completes even if the caller hangs up. It then waits for the
/// devices, unless a rollout runs.
async fn run_change<F: Future<Output = Result<ChangeOutcome, Status>> + Send + 'static>(
    state: Arc<LeaderState>,
    timeout_ms: u32,
    change: impl FnOnce(Arc<LeaderState>) -> F,
) -> RpcResult<ApplyPolicyResponse> {
    let before = state.desired().current.clone();
    let done = tokio::spawn(change(state.clone())).await;
    let ChangeOutcome { desired, changed, restores, completes_rollout, warning } =
        done.map_err(|error| Status::internal(error.to_string()))??;
    // The earlier revision is large, so it is not kept while the devices are awaited.
    let of_revision = desired.current.warnings_after(&before);
    drop(before);
    let unconfirmed = match desired.running() {
        Some(_) => Vec::new(),
        None => tokio::select! {
            behind = desired.unconfirmed(device_timeout(timeout_ms)) => behind,
            _ = state.lease.ended() => desired.unconfirmed(Duration::ZERO).await,
        },
    };
    Ok(Response::new(ApplyPolicyResponse {
        revision: desired.current.number,
        changed,
        unconfirmed,
        warnings: [of_revision, Vec::from_iter(warning), state.warnings()].concat(),
        notes: desired.current.review.notes.clone(),
        rollout: state
            .rollout(&desired)
            .filter(|_| desired.running().is_some() || completes_rollout),
        restores: restores.unwrap_or(0),
    }))
}

impl OperatorApi {
    /// Runs a drain or its end as a task, like [`run_change`], and then waits for the routes.
    async fn change_drains<F>(
        &self,
        call: Request<v1::DrainRequest>,
        change: impl FnOnce(Arc<LeaderState>, String, ChangeRequest) -> F,
    ) -> RpcResult<v1::DrainResponse>
    where
        F: Future<Output = Result<(DrainTarget, bool), Status>> + Send + 'static,
    {
        let (state, caller, request) = self.authorize(call, Need::Write).await?;
        let change_request =
            change_request(&caller, request.author, request.message, request.expected_revision)
                .await?;
        let target = limit_length(1000, "target", request.target)?;
        let done = tokio::spawn(change(state.clone(), target, change_request)).await;
        let (target, changed) = done.map_err(|error| Status::internal(error.to_string()))??;
        let settled = tokio::select! {
            () = state.routes_settled() => true,
            () = tokio::time::sleep(device_timeout(request.timeout_ms)) => false,
            _ = state.lease.ended() => false,
        };
        let (target, warnings) = (target.to_string(), state.route_warnings());
        Ok(Response::new(v1::DrainResponse { target, changed, settled, warnings }))
    }
}

#[tonic::async_trait]
impl Controller for OperatorApi {
    async fn get_leader(
        &self,
        _: Request<v1::GetLeaderRequest>,
    ) -> RpcResult<v1::GetLeaderResponse> {
        let role = self.0.borrow();
        let leader = if let Role::Follower(leader) = &*role { leader } else { "" };
        let leads = role.leading().is_ok();
        Ok(Response::new(v1::GetLeaderResponse { leads, leader: leader.into() }))
    }

    async fn diff_policy(
        &self,
        call: Request<v1::DiffPolicyRequest>,
    ) -> RpcResult<v1::DiffPolicyResponse> {
        let (state, _, request) = self.authorize(call, Need::Read).await?;
        let desired = state.desired();
        let next = next_revision(
            &desired,
            (source(request.file_name, &request.text)?, Default::default()),
            request.strict,
            None,
        )
        .await?;
        let compare = move || {
            let (before, after) = (desired.current.resolved(), next.resolved());
            Ok(v1::DiffPolicyResponse {
                revision: desired.current.number,
                changed: !next.is_equivalent_to(&desired.current),
                ports: quench_describe::port_changes(before, after),
                hosts: quench_describe::host_changes(before, after),
                warnings: next
                    .warnings_after(&desired.current)
                    .into_iter()
                    .chain(desired.no_policy_warning())
                    .collect(),
                notes: next.review.notes.clone(),
            })
        };
        run_blocking(compare).await.map(Response::new)
    }

    async fn apply_policy(
        &self,
        call: Request<v1::ApplyPolicyRequest>,
    ) -> RpcResult<ApplyPolicyResponse> {
        let (state, caller, request) = self.authorize(call, Need::Write).await?;
        let source = source(request.file_name, &request.text)?;
        let change_request =
            change_request(&caller, request.author, request.message, request.expected_revision)
                .await?;
        let change = async move |state: Arc<LeaderState>| {
            state.apply(source, request.strict, request.rollout, change_request).await
        };
        run_change(state, request.timeout_ms, change).await
    }

    async fn roll_back(
        &self,
        call: Request<v1::RollBackRequest>,
    ) -> RpcResult<ApplyPolicyResponse> {
        let (state, caller, request) = self.authorize(call, Need::Write).await?;
        let change_request =
            change_request(&caller, request.author, request.message, request.expected_revision)
                .await?;
        let to = request.revision;
        let change = async move |state: Arc<LeaderState>| {
            state.roll_back(to, Cause::Rollback, change_request).await
        };
        run_change(state, request.timeout_ms, change).await
    }

    async fn continue_rollout(
        &self,
        call: Request<v1::ContinueRolloutRequest>,
    ) -> RpcResult<ApplyPolicyResponse> {
        let (state, caller, request) = self.authorize(call, Need::Write).await?;
        let change_request =
            change_request(&caller, request.author, request.message, request.expected_revision)
                .await?;
        let how = ResumeOptions { retry: request.retry, allow_unjudged: request.allow_unjudged };
        let change =
            async move |state: Arc<LeaderState>| state.continue_rollout(how, change_request).await;
        run_change(state, request.timeout_ms, change).await
    }

    async fn reload_fabric(
        &self,
        call: Request<v1::ReloadFabricRequest>,
    ) -> RpcResult<ApplyPolicyResponse> {
        let (state, caller, request) = self.authorize(call, Need::Write).await?;
        let change_request =
            change_request(&caller, request.author, request.message, request.expected_revision)
                .await?;
        let change = async move |state: Arc<LeaderState>| state.reload_fabric(change_request).await;
        let mut answer = run_change(state.clone(), request.timeout_ms, change).await?;
        answer.get_mut().warnings.extend(ports::warnings(state.desired().layout()).await);
        Ok(answer)
    }

    async fn drain(&self, call: Request<v1::DrainRequest>) -> RpcResult<v1::DrainResponse> {
        self.change_drains(call, |state, target, request| async move {
            state.drain(&target, request).await
        })
        .await
    }

    async fn undrain(&self, call: Request<v1::DrainRequest>) -> RpcResult<v1::DrainResponse> {
        self.change_drains(call, |state, target, request| async move {
            state.undrain(&target, request).await
        })
        .await
    }

    async fn await_devices(
        &self,
        call: Request<v1::AwaitDevicesRequest>,
    ) -> RpcResult<v1::AwaitDevicesResponse> {
        let (state, _, request) = self.authorize(call, Need::Read).await?;
        let unconfirmed = state.desired().unconfirmed(device_timeout(request.timeout_ms)).await;
        state.lease.check()?;
        Ok(Response::new(v1::AwaitDevicesResponse { unconfirmed }))
    }

    async fn get_policy(
        &self,
        call: Request<v1::GetPolicyRequest>,
    ) -> RpcResult<v1::GetPolicyResponse> {
        let (state, _, request) = self.authorize(call, Need::Read).await?;
        let newest = state.desired().current.number;
        let revision = if request.revision == 0 { newest } else { request.revision };
        let record = requested_record(&state.history, revision, newest).await?;
        let source = state.history.source(&record.policy).await.map_err(store_error)?;
        Ok(Response::new(v1::GetPolicyResponse { revision, text: source.text().into() }))
    }

    async fn get_fabric(
        &self,
        call: Request<v1::GetFabricRequest>,
    ) -> RpcResult<v1::GetFabricResponse> {
        let (state, ..) = self.authorize(call, Need::Read).await?;
        let current = state.desired().current.clone();
        let source = state.history.source(&current.layout.file).await.map_err(store_error)?;
        let (text, file_name) = (source.text().into(), source.name().into());
        Ok(Response::new(v1::GetFabricResponse { revision: current.number, text, file_name }))
    }

    async fn list_revisions(
        &self,
        call: Request<v1::ListRevisionsRequest>,
    ) -> RpcResult<v1::ListRevisionsResponse> {
        let (state, _, request) = self.authorize(call, Need::Read).await?;
        let newest = state.desired().current.number.min(request.before.wrapping_sub(1));
        let limit = if request.limit == 0 { 20 } else { request.limit.min(1000) };
        let mut revisions = Vec::new();
        for number in (1..=newest).rev().take(limit as usize) {
            revisions
                .push(to_api_revision(requested_record(&state.history, number, newest).await?));
        }
        Ok(Response::new(v1::ListRevisionsResponse { revisions }))
    }

    async fn get_rollout(&self, call: Request<v1::GetRolloutRequest>) -> RpcResult<v1::Rollout> {
        let state = self.authorize(call, Need::Read).await?.0;
        let rollout = state.rollout(&state.desired());
        rollout.map(Response::new).ok_or_else(|| Status::not_found("there has been no rollout"))
    }

    async fn get_status(
        &self,
        call: Request<v1::GetStatusRequest>,
    ) -> RpcResult<v1::GetStatusResponse> {
        let (state, _, request) = self.authorize(call, Need::Read).await?;
        let desired = state.desired();
        let warnings = desired.current.review.warnings().chain(state.warnings()).collect();
        let gather = move || {
            let links = links::status(&state, desired.layout());
            let mut devices = Vec::from_iter(desired.devices());
            ports::add_errors(desired.layout(), &mut devices, &links.port_faults);
            let switches = 0..if request.ports { desired.layout().switches.len() } else { 0 };
            let ports = |at| desired.for_switch(at).ports(at);
            Ok(v1::GetStatusResponse {
                revision: desired.current.number,
                devices,
                ports: switches.flat_map(ports).collect(),
                rollout: state.rollout(&desired),
                warnings,
                links: Some(links),
                no_policy: desired.current.no_policy.is_some(),
            })
        };
        run_blocking(gather).await.map(Response::new)
    }

    async fn read_counters(
        &self,
        call: Request<v1::ReadCountersRequest>,
    ) -> RpcResult<v1::ReadCountersResponse> {
        let state = self.authorize(call, Need::Read).await?.0;
        let handles = state.desired().layout().switches.clone();
        let mut switches = Vec::new();
        for (handle, reading) in
            handles.iter().zip(state.read_counters(&handles, DEVICE_TIMEOUT).await)
        {
            switches.push(Arc::unwrap_or_clone(reading.ok_or_else(|| {
                let v1::Device { name, error, .. } = &*handle.device.0.borrow();
                Status::unavailable(format!("{name} does not answer: {error}"))
            })?));
        }
        Ok(Response::new(v1::ReadCountersResponse { switches }))
    }

    async fn observe(&self, call: Request<v1::ObserveRequest>) -> RpcResult<v1::Observation> {
        Ok(Response::new(observation::observe(&self.authorize(call, Need::Read).await?.0).await))
    }
}
