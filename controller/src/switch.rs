//! The task that looks after one switch. It waits for no other.

pub mod dialect;
pub mod entities;
pub mod guest;
mod no_policy;
pub mod p4runtime;
mod passes;
mod queues;
pub mod reconcile;
mod shapes;
pub mod stratum;
pub mod turns;

use std::convert::Infallible;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use jiff::Timestamp;
use quench_fabric::{Pipeline, Switch, Tls};
use quench_service::{Address, Backoff, Dialer, describe, tls};
use quench_targets::entries::PipelineEntries;
use tokio::time::{Instant, sleep_until};
use tonic::transport::Channel;
use tonic::{Code, Status};

use self::guest::Guest;
use self::p4runtime::{Session, Twin};
use crate::counters::{self, Ids};
use crate::devices::SwitchCell;
use crate::layout::same_endpoint;
use crate::revision::{Desired, Revision};
use crate::state::State;

/// How soon a pass that failed is made again, and the least time between readings of the counters.
const PERIOD: Duration = Duration::from_secs(1);
/// A larger fabric is read less often, so that the work for each second stays the same.
const PORTS_PER_PERIOD: f64 = 4000.0;

/// A revision, this switch's place in it, and the round if its routes are still on their way.
#[derive(Clone)]
struct Share(Arc<Revision>, usize, Option<usize>);

impl Share {
    fn of(desired: &Desired, name: &str) -> Option<Self> {
        let index = *desired.layout().switch_index.get(name)?;
        Some(Self(desired.for_switch(index).clone(), index, desired.layout().rounds.open_to(index)))
    }

    /// Whether the switch's congestion settings are to be written, and not left as they are.
    fn has_policy(&self) -> bool {
        self.0.manages_switch(self.1)
    }

    fn switch(&self) -> &Switch {
        &self.0.layout.fabric.switches[self.1]
    }

    fn contents(&self) -> PipelineEntries {
        self.0.contents(self.1, self.2)
    }

    /// A part of `period` that differs from switch to switch, which spreads their work.
    fn offset(&self, period: Duration) -> Duration {
        period.mul_f64((self.1 + 1) as f64 / self.0.layout.switches.len() as f64)
    }
}

struct Manager {
    state: Arc<State>,
    cell: Arc<SwitchCell>,
    name: String,
    /// What the last pass left on the switch, if it succeeded. Anything else there is drift.
    known: Option<Share>,
    /// The passes in a row that met a [`reconcile::Disagreement`].
    disagreements: u32,
    /// Whether it has pushed the pipeline to end them.
    has_started_over: bool,
    /// Whether it last lost the switch to a client with one of its own ids.
    has_twin: bool,
    /// What is known of an external pipeline.
    guest: Guest,
    /// What is known of a Tofino's device config.
    loader: stratum::Loader,
    /// The counters of the program that the last pass found, if it is one to read.
    counted: Option<Ids>,
    counters: counters::Reader,
    backoff: Backoff,
}

pub async fn manage(state: Arc<State>, cell: Arc<SwitchCell>) {
    let name = cell.device.0.borrow().name.clone();
    let mut news = state.desired.subscribe();
    let (known, disagreements, has_started_over, has_twin, counters, backoff) = Default::default();
    let mut manager = Manager {
        state,
        cell,
        name: name.clone(),
        known,
        disagreements,
        has_started_over,
        has_twin,
        guest: Guest::default(),
        loader: stratum::Loader::default(),
        counted: None,
        counters,
        backoff,
    };
    while let Ok(share) = manager.share() {
        let has_moved = |desired: &Arc<Desired>| {
            Share::of(desired, &name).is_none_or(|new| !same_endpoint(new.switch(), share.switch()))
        };
        let failure = tokio::select! {
            biased;
            () = async { drop(news.wait_for(has_moved).await) } => None,
            Err(error) = manager.connect(share.switch()) => Some(describe(&error)),
        };
        manager.cell.device.disconnect(failure.as_deref().unwrap_or("connecting"));
        if let Ok(share) = manager.share() {
            share.0.layout.rounds.disconnect(share.1);
        }
        match failure {
            Some(_) => manager.backoff.wait().await,
            None => manager.known = None,
        }
    }
}

/// Where the fabric's relative paths start.
fn fabric_folder(state: &State) -> &Path {
    state.options.fabric.parent().unwrap_or(Path::new(""))
}

/// `folder` is that of the fabric file.
fn tls_client(given: &Tls, folder: &Path) -> Result<tls::Client> {
    let path = |path: &PathBuf| folder.join(path);
    let own = given.cert.as_ref().map(path).zip(given.key.as_ref().map(path));
    tls::Client::new(tls::Files { ca: Some(path(&given.ca)), own }, given.name.clone())
}

impl Manager {
    fn share(&self) -> Result<Share> {
        Share::of(&self.state.desired(), &self.name).context("it has left the fabric")
    }

    async fn connect(&mut self, switch: &Switch) -> Result<Infallible> {
        let folder = fabric_folder(&self.state);
        let tls = switch.tls.as_ref().map(|given| tls_client(given, folder)).transpose()?;
        let dialer = Dialer { netns: switch.netns.clone(), tls, ..Dialer::default() };
        let channel = dialer.channel(&Address::Tcp(switch.address.clone())).await?;
        let mut session =
            Session::new(channel.clone(), switch.device_id, self.state.mandate.clone());
        if switch.pipeline == Pipeline::External {
            let Err(error) = self.follow(&mut session, &channel).await;
            self.cell.work.send_modify(|work| work.losses += 1);
            return Err(error);
        }
        let on_backup = || {
            let waiting = "another controller is the primary; this one waits for it to leave";
            self.cell
                .device
                .update(|d| (d.connected, d.backup, d.error) = (true, true, waiting.into()));
            Ok(())
        };
        let mut election = session.join(!self.has_twin, on_backup).await?;
        let Err(error) = tokio::select! {
            ended = self.follow(&mut session, &channel) => ended,
            reason = election.lost() => Err(reason),
        };
        self.cell.work.send_modify(|work| work.losses += 1);
        // A refused write may come before the news of who is the primary, and says as much.
        let is_refused = error.downcast_ref().map(Status::code) == Some(Code::PermissionDenied);
        self.has_twin = is_refused || error.is::<Twin>();
        Err(error)
    }

    async fn follow(&mut self, session: &mut Session, channel: &Channel) -> Result<Infallible> {
        let (mut news, cell) = (self.state.desired.subscribe(), self.cell.clone());
        let (mut next_sweep, mut next_reading) = (Instant::now(), Instant::now());
        let state = self.state.clone();
        let (mut tried, mut is_first_reading) = (None, true);
        loop {
            news.mark_unchanged();
            let share = self.share()?;
            let is_external = share.switch().pipeline == Pipeline::External;
            if is_external && self.known.is_some() && self.guest.was_replaced(session).await {
                next_sweep = Instant::now();
            }
            // What the switch holds of a policy is not known while it is left alone.
            self.known.take_if(|known| known.has_policy() != share.has_policy());
            let is_sweep = next_sweep <= Instant::now() || self.known.is_none();
            let (rounds, step) = (&share.0.layout.rounds, Some((share.0.number, share.2)));
            if next_sweep <= Instant::now() || step != tried {
                let (sweep, is_first) = (self.state.options.sweep, tried.is_none());
                match state.turns.take(self.reconcile(session, channel, &share, is_sweep)).await? {
                    false => {
                        next_sweep = Instant::now() + if is_first { PERIOD / 10 } else { PERIOD }
                    }
                    true if is_first => next_sweep = Instant::now() + share.offset(sweep),
                    true if is_sweep => next_sweep = Instant::now() + sweep,
                    true => {}
                }
                if let Some(round) = share.2 {
                    // A switch that refused only its queues has the routes.
                    rounds.answer(round, share.1, self.known.is_some());
                }
                tried = step;
            }
            if next_reading <= Instant::now() {
                let ports = share.0.layout.ports as f64;
                let period = PERIOD.mul_f64((ports / PORTS_PER_PERIOD).max(1.0));
                let pause = match state.turns.take(self.read_counters(session, &share)).await? {
                    false => counters::SETTLING,
                    true if std::mem::take(&mut is_first_reading) => share.offset(period),
                    true => period,
                };
                next_reading = Instant::now() + pause;
            }
            let next_round = async {
                rounds.await_end(share.2?).await;
                Some(())
            };
            tokio::select! {
                _ = news.changed() => {}
                Some(()) = next_round => {}
                () = cell.wanted.notified() => next_reading = Instant::now(),
                () = sleep_until(next_sweep.min(next_reading)) => {}
            }
        }
    }

    /// Gives false if they are not to be shown yet.
    async fn read_counters(&mut self, session: &mut Session, share: &Share) -> Result<bool> {
        let (packet_size, clock) = (share.0.plan.packet_size, || self.state.now());
        let Some(ids) = self.counted else { return Ok(true) };
        let read = self.counters.read(session, ids, share.switch(), packet_size, clock).await?;
        let Some((counters, supplement)) = read else { return Ok(false) };
        self.cell.supplement.send_replace(Arc::new(supplement));
        self.cell.counters.send_replace(Some(Arc::new(counters)));
        self.cell.work.send_modify(|work| work.counters_read = Some(Timestamp::now()));
        Ok(true)
    }
}
