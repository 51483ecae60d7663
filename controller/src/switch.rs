//! The task that looks after one switch. It waits for no other.

pub mod dialect;
pub mod entities;
pub mod guest;
pub mod p4runtime;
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
use quench_policy::fabric::{Pipeline, Switch, Target, Tls};
use quench_policy::pipeline::Contents;
use quench_policy::tofino::Chip;
use quench_service::{Address, Backoff, Dialer, describe, tls};
use tokio::time::{Instant, sleep_until};
use tonic::transport::Channel;
use tonic::{Code, Status};

use self::dialect::{Dialect, P4INFO};
use self::guest::Guest;
use self::p4runtime::{Session, Twin};
use self::reconcile::{Disagreement, Pass, Scope};
use crate::counters;
use crate::counters::Ids;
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
        Some(Self(desired.for_switch(index).clone(), index, None))
    }

    fn switch(&self) -> &Switch {
        &self.0.layout.fabric.switches[self.1]
    }

    fn contents(&self) -> Contents {
        self.0.contents(self.1, self.2)
    }

    /// A part of `period` that differs from switch to switch, which spreads their work.
    fn offset(&self, period: Duration) -> Duration {
        period.mul_f64((self.1 + 1) as f64 / self.0.layout.switches.len() as f64)
    }
}

/// How a pass ended, the updates that it sent, and the drift that it found.
type Passed = (Result<()>, u64, u64);

struct Manager {
    state: Arc<State>,
    cell: Arc<SwitchCell>,
    name: String,
    /// What the last pass left on the switch, if it succeeded. Anything else there is drift.
    known: Option<Share>,
    /// The passes in a row that met a [`Disagreement`].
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
        let dialer = Dialer { netns: switch.netns.clone(), tls, pings: false };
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
        let (mut tried, mut is_first_reading) = (0, true);
        loop {
            news.mark_unchanged();
            let share = self.share()?;
            let is_external = share.switch().pipeline == Pipeline::External;
            if is_external && self.known.is_some() && self.guest.was_replaced(session).await {
                next_sweep = Instant::now();
            }
            let is_sweep = next_sweep <= Instant::now() || self.known.is_none();
            if next_sweep <= Instant::now() || share.0.number != tried {
                let sweep = self.state.options.sweep;
                let rounds = &share.0.layout.rounds;
                while let Some(round) = rounds.open_to(share.1) {
                    let step = Share(share.0.clone(), share.1, Some(round));
                    let is_sweep = self.known.is_none();
                    state.turns.take(self.reconcile(session, channel, &step, is_sweep)).await?;
                    rounds.end(round, share.1).await;
                }
                match state.turns.take(self.reconcile(session, channel, &share, is_sweep)).await? {
                    false => {
                        next_sweep = Instant::now() + if tried == 0 { PERIOD / 10 } else { PERIOD }
                    }
                    true if tried == 0 => next_sweep = Instant::now() + share.offset(sweep),
                    true if is_sweep => next_sweep = Instant::now() + sweep,
                    true => {}
                }
                tried = share.0.number;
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
            tokio::select! {
                _ = news.changed() => {}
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

    /// The one way in which a switch is changed. A sweep looks at everything, and any other pass at
    /// what differs from the last. It gives false if an entry or a queue was refused.
    async fn reconcile(
        &mut self,
        session: &mut Session,
        channel: &Channel,
        share: &Share,
        is_sweep: bool,
    ) -> Result<bool> {
        let (began, switch) = (Instant::now(), share.switch());
        let same_queues = |known: &Share| Arc::ptr_eq(&known.0.layout, &share.0.layout);
        let mut queues = Ok(());
        if is_sweep || !self.known.as_ref().is_some_and(same_queues) {
            let (packet_size, mandate) = (share.0.plan.packet_size, &self.state.mandate);
            queues = queues::configure(switch, channel.clone(), packet_size, mandate).await;
        }
        let (outcome, writes, drift) = match (switch.pipeline, &switch.target) {
            (Pipeline::External, _) => self.pass_as_guest(session, share, is_sweep).await?,
            (_, Target::Tofino { chip, device_config }) => {
                let file = device_config.as_deref();
                self.pass_on_stratum(session, share, is_sweep, *chip, file).await?
            }
            _ => self.pass_as_owner(session, share, is_sweep).await?,
        };

        let disagrees = outcome.as_ref().is_err_and(|error| error.is::<Disagreement>());
        self.disagreements = if disagrees { self.disagreements.saturating_add(1) } else { 0 };
        self.known = outcome.is_ok().then(|| share.clone());
        self.has_started_over &= disagrees;
        self.backoff = Backoff::default();
        let repairs = if outcome.is_ok() { drift } else { 0 };
        let outcome = outcome.and(queues);
        if drift != 0 {
            tracing::warn!("{}: entries changed from outside: {drift}", switch.name);
        }
        self.cell.work.send_modify(|work| {
            work.writes += writes;
            if outcome.is_ok() {
                work.reconciled = Some((Timestamp::now(), began.elapsed()));
            }
        });
        self.cell.device.update(|device| {
            (device.connected, device.backup) = (true, false);
            device.error = outcome.as_ref().err().map(describe).unwrap_or_default();
            if is_sweep || drift != 0 {
                device.drift = drift;
            }
            device.repairs += repairs;
            if outcome.is_ok() && share.2.is_none() {
                device.revision = share.0.number;
            }
        });
        Ok(outcome.is_ok())
    }

    async fn pass_as_owner(
        &mut self,
        session: &mut Session,
        share: &Share,
        is_sweep: bool,
    ) -> Result<Passed> {
        let mut drift = 0;
        let start_over = self.disagreements >= 2
            && !self.has_started_over
            && reconcile::holds_only_ours(session).await?;
        if is_sweep && reconcile::pipeline(session, start_over).await? {
            self.note_push();
            (drift, self.has_started_over) = (start_over.into(), start_over);
        }
        self.counted = Some(Ids::of_program(&P4INFO));
        let known = self.known.take().map(|known| known.contents());
        let mut pass = Pass { session, scope: Scope::v1model(), is_sweep, writes: 0, drift };
        Ok((pass.run(&share.contents(), known.as_ref()).await, pass.writes, pass.drift))
    }

    async fn pass_on_stratum(
        &mut self,
        session: &mut Session,
        share: &Share,
        is_sweep: bool,
        chip: Chip,
        device_config: Option<&Path>,
    ) -> Result<Passed> {
        let folder = fabric_folder(&self.state);
        let file = device_config.map(|name| stratum::File { folder, name });
        let loaded = self.loader.load(session, chip, file).await?;
        self.counted = loaded.as_ref().ok().map(|running| Ids::of_program(&running.info));
        let running = match loaded {
            Ok(running) => running,
            Err(error) => {
                self.cell.device.update(|device| device.warning.clear());
                return Ok((Err(error), 0, 0));
            }
        };
        let scope = Scope::Whole(Dialect::Stratum(chip), &running.info);
        if running.is_new {
            self.note_push();
        } else if self.known.is_some() && is_sweep && reconcile::is_blank(session, scope).await? {
            // Stratum loads its pipeline again when it restarts. That is no drift.
            tracing::info!("{} has loaded its pipeline again", self.name);
            self.counters.restart();
            self.known = None;
        }
        let warning = running.warning.unwrap_or_default();
        self.cell.device.update(|device| device.warning = warning);
        let known = self.known.take().map(|known| known.contents());
        let mut pass = Pass { session, scope, is_sweep, writes: 0, drift: 0 };
        Ok((pass.run(&share.contents(), known.as_ref()).await, pass.writes, pass.drift))
    }

    fn note_push(&mut self) {
        tracing::info!("{} got the pipeline", self.name);
        self.counters.restart();
        self.cell.work.send_modify(|work| work.pushes += 1);
        self.known = None;
    }

    async fn pass_as_guest(
        &mut self,
        session: &mut Session,
        share: &Share,
        is_sweep: bool,
    ) -> Result<Passed> {
        let is_same_program = self.guest.look(session).await?;
        self.counted = self.guest.info().map(|info| Ids::of_program(info));
        let known = self.known.take().filter(|_| is_same_program).map(|known| known.contents());
        let wanted = share.contents();
        let info = match self.guest.expect(&wanted) {
            Ok(info) => info,
            Err(error) => return Ok((Err(error), 0, 0)),
        };
        session.visit(info.clone());
        let mut pass =
            Pass { session, scope: Scope::Controls(&info), is_sweep, writes: 0, drift: 0 };
        let passed = (pass.run(&wanted, known.as_ref()).await, pass.writes, pass.drift);
        session.leave();
        Ok(passed)
    }
}
