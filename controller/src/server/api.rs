//! The service for operators.

use std::sync::Arc;
use std::time::Duration;

use quench_api::v1::controller_server::Controller;
use quench_api::v1::{self, ApplyPolicyResponse};
use quench_describe;
use quench_service::{Caller, Need};
use quench_yaml::Source;
use tokio::sync::watch;
use tonic::{Request, Response, Status};

use crate::changes::{Asker, Outcome, checked, store_failed};
use crate::devices::in_seconds;
use crate::history::{Cause, Continuation, Hold, Record};
use crate::rollout::Resumption;
use crate::server::observation;
use crate::state::{PATIENCE, Role, State};

pub struct Api(pub watch::Receiver<Role>);

type Answer<T> = Result<Response<T>, Status>;

fn at_most(letters: usize, what: &str, text: String) -> Result<String, Status> {
    match text.chars().nth(letters) {
        None => Ok(text),
        Some(_) => Err(Status::invalid_argument(format!(
            "the {what} is longer than {letters} characters; shorten it"
        ))),
    }
}

fn source(file_name: String, text: &str) -> Result<Source, Status> {
    if text.len() > Source::MAX_BYTES {
        return Err(Status::invalid_argument("the policy is larger than 16 MiB"));
    }
    let name = at_most(1000, "file's name", file_name)?;
    Ok(Source::new(if name.is_empty() { "policy" } else { &name }, text))
}

async fn asker(
    caller: &Caller,
    author: String,
    message: String,
    expected: u64,
) -> Result<Asker, Status> {
    let user = caller.name().await.unwrap_or_default();
    let author = if caller.has_certificate() || author.is_empty() { user.clone() } else { author };
    let author = if author.is_empty() { "unknown".into() } else { at_most(200, "author", author)? };
    Ok(Asker { user, author, message: at_most(2000, "message", message)?, expected })
}

fn patience(timeout_ms: u32) -> Duration {
    if timeout_ms == 0 { PATIENCE } else { Duration::from_millis(timeout_ms.into()) }
}

fn listed(record: Record) -> v1::Revision {
    v1::Revision {
        revision: record.revision,
        time: in_seconds(record.time),
        user: record.user,
        author: record.author,
        message: record.message,
        cause: format!("{:?}", record.cause).to_lowercase(),
        restores: record.restores.unwrap_or(0),
        policy_sha256: record.policy.sha256,
        fabric_sha256: record.fabric.sha256,
        holds: record.holds.into_iter().map(listed_hold).collect(),
    }
}

fn listed_hold(Hold { stage, time, reason, continuation }: Hold) -> v1::Hold {
    let continuation = continuation.map(|Continuation { time, user, author, message, retry }| {
        v1::hold::Continuation { time: in_seconds(time), user, author, message, retry }
    });
    v1::Hold { stage: stage as u32, time: in_seconds(time), reason, continuation }
}

impl Api {
    async fn admit<T>(
        &self,
        call: Request<T>,
        need: Need<'_>,
    ) -> Result<(Arc<State>, Caller, T), Status> {
        let caller = Caller::of(&call)?;
        caller.may(need).await?;
        Ok((self.0.borrow().leading()?, caller, call.into_inner()))
    }
}

/// Runs a change to its end, whether or not the caller stays, and waits for the devices.
async fn carry_out<F: Future<Output = Result<Outcome, Status>> + Send + 'static>(
    state: Arc<State>,
    timeout_ms: u32,
    change: impl FnOnce(Arc<State>) -> F,
) -> Answer<ApplyPolicyResponse> {
    let done = tokio::spawn(change(state.clone())).await;
    let Outcome { desired, changed, restores, completes_rollout, warning } =
        done.map_err(|error| Status::internal(error.to_string()))??;
    let unconfirmed = match desired.running() {
        Some(_) => Vec::new(),
        None => tokio::select! {
            behind = desired.unconfirmed(patience(timeout_ms)) => behind,
            _ = state.mandate.ended() => desired.unconfirmed(Duration::ZERO).await,
        },
    };
    Ok(Response::new(ApplyPolicyResponse {
        revision: desired.current.number,
        changed,
        unconfirmed,
        warnings: [desired.current.warnings(), Vec::from_iter(warning), state.warnings()].concat(),
        notes: desired.current.review.notes.clone(),
        rollout: state
            .rollout(&desired)
            .filter(|_| desired.running().is_some() || completes_rollout),
        restores: restores.unwrap_or(0),
    }))
}

#[tonic::async_trait]
impl Controller for Api {
    async fn get_leader(&self, _: Request<v1::GetLeaderRequest>) -> Answer<v1::GetLeaderResponse> {
        let role = self.0.borrow();
        let leader = if let Role::Follower(leader) = &*role { leader } else { "" };
        let leads = role.leading().is_ok();
        Ok(Response::new(v1::GetLeaderResponse { leads, leader: leader.into() }))
    }

    async fn diff_policy(
        &self,
        call: Request<v1::DiffPolicyRequest>,
    ) -> Answer<v1::DiffPolicyResponse> {
        let (state, _, request) = self.admit(call, Need::Read).await?;
        let desired = state.desired();
        let next = desired.next(source(request.file_name, &request.text)?, request.strict).await?;
        let compare = move || {
            let (before, after) = (desired.current.resolved(), next.resolved());
            Ok(v1::DiffPolicyResponse {
                revision: desired.current.number,
                changed: !next.means_the_same(&desired.current),
                ports: quench_describe::port_changes(before, after),
                hosts: quench_describe::host_changes(before, after),
                warnings: next.warnings().into_iter().chain(desired.no_policy_warning()).collect(),
                notes: next.review.notes.clone(),
            })
        };
        checked(compare).await.map(Response::new)
    }

    async fn apply_policy(
        &self,
        call: Request<v1::ApplyPolicyRequest>,
    ) -> Answer<ApplyPolicyResponse> {
        let (state, caller, request) = self.admit(call, Need::Write).await?;
        let source = source(request.file_name, &request.text)?;
        let asker =
            asker(&caller, request.author, request.message, request.expected_revision).await?;
        let change = async move |state: Arc<State>| {
            state.apply(source, request.strict, request.rollout, asker).await
        };
        carry_out(state, request.timeout_ms, change).await
    }

    async fn roll_back(&self, call: Request<v1::RollBackRequest>) -> Answer<ApplyPolicyResponse> {
        let (state, caller, request) = self.admit(call, Need::Write).await?;
        let asker =
            asker(&caller, request.author, request.message, request.expected_revision).await?;
        let to = request.revision;
        let change =
            async move |state: Arc<State>| state.roll_back(to, Cause::Rollback, asker).await;
        carry_out(state, request.timeout_ms, change).await
    }

    async fn continue_rollout(
        &self,
        call: Request<v1::ContinueRolloutRequest>,
    ) -> Answer<ApplyPolicyResponse> {
        let (state, caller, request) = self.admit(call, Need::Write).await?;
        let asker =
            asker(&caller, request.author, request.message, request.expected_revision).await?;
        let how = Resumption { retry: request.retry, allow_unjudged: request.allow_unjudged };
        let change = async move |state: Arc<State>| state.continue_rollout(how, asker).await;
        carry_out(state, request.timeout_ms, change).await
    }

    async fn reload_fabric(
        &self,
        call: Request<v1::ReloadFabricRequest>,
    ) -> Answer<ApplyPolicyResponse> {
        let (state, caller, request) = self.admit(call, Need::Write).await?;
        let asker =
            asker(&caller, request.author, request.message, request.expected_revision).await?;
        let change = async move |state: Arc<State>| state.reload_fabric(asker).await;
        carry_out(state, request.timeout_ms, change).await
    }

    async fn await_devices(
        &self,
        call: Request<v1::AwaitDevicesRequest>,
    ) -> Answer<v1::AwaitDevicesResponse> {
        let (state, _, request) = self.admit(call, Need::Read).await?;
        let unconfirmed = state.desired().unconfirmed(patience(request.timeout_ms)).await;
        state.mandate.check()?;
        Ok(Response::new(v1::AwaitDevicesResponse { unconfirmed }))
    }

    async fn get_policy(
        &self,
        call: Request<v1::GetPolicyRequest>,
    ) -> Answer<v1::GetPolicyResponse> {
        let (state, _, request) = self.admit(call, Need::Read).await?;
        let newest = state.desired().current.number;
        let revision = if request.revision == 0 { newest } else { request.revision };
        let record = state.history.named(revision, newest).await?;
        let source = state.history.source(&record.policy).await.map_err(store_failed)?;
        Ok(Response::new(v1::GetPolicyResponse { revision, text: source.text().into() }))
    }

    async fn list_revisions(
        &self,
        call: Request<v1::ListRevisionsRequest>,
    ) -> Answer<v1::ListRevisionsResponse> {
        let (state, _, request) = self.admit(call, Need::Read).await?;
        let newest = state.desired().current.number.min(request.before.wrapping_sub(1));
        let limit = if request.limit == 0 { 20 } else { request.limit.min(1000) };
        let mut revisions = Vec::new();
        for number in (1..=newest).rev().take(limit as usize) {
            revisions.push(listed(state.history.named(number, newest).await?));
        }
        Ok(Response::new(v1::ListRevisionsResponse { revisions }))
    }

    async fn get_rollout(&self, call: Request<v1::GetRolloutRequest>) -> Answer<v1::Rollout> {
        let state = self.admit(call, Need::Read).await?.0;
        let rollout = state.rollout(&state.desired());
        rollout.map(Response::new).ok_or_else(|| Status::not_found("there has been no rollout"))
    }

    async fn get_status(
        &self,
        call: Request<v1::GetStatusRequest>,
    ) -> Answer<v1::GetStatusResponse> {
        let (state, _, request) = self.admit(call, Need::Read).await?;
        let desired = state.desired();
        let warnings = desired.current.review.warnings().chain(state.warnings()).collect();
        let gather = move || {
            let switches = 0..if request.ports { desired.layout().switches.len() } else { 0 };
            let ports = |at| desired.for_switch(at).ports(at);
            Ok(v1::GetStatusResponse {
                revision: desired.current.number,
                devices: desired.devices().collect(),
                ports: switches.flat_map(ports).collect(),
                rollout: state.rollout(&desired),
                warnings,
                no_policy: desired.current.no_policy.is_some(),
            })
        };
        checked(gather).await.map(Response::new)
    }

    async fn read_counters(
        &self,
        call: Request<v1::ReadCountersRequest>,
    ) -> Answer<v1::ReadCountersResponse> {
        let state = self.admit(call, Need::Read).await?.0;
        let cells = state.desired().layout().switches.clone();
        let mut switches = Vec::new();
        for (cell, reading) in cells.iter().zip(state.read_counters(&cells, PATIENCE).await) {
            switches.push(Arc::unwrap_or_clone(reading.ok_or_else(|| {
                let v1::Device { name, error, .. } = &*cell.device.0.borrow();
                Status::unavailable(format!("{name} does not answer: {error}"))
            })?));
        }
        Ok(Response::new(v1::ReadCountersResponse { switches }))
    }

    async fn observe(&self, call: Request<v1::ObserveRequest>) -> Answer<v1::Observation> {
        Ok(Response::new(observation::take(&self.admit(call, Need::Read).await?.0).await))
    }
}
