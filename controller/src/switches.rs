//! The task that manages one switch, through that switch's driver.
//!
//! Each switch has its own task, so a slow switch delays no other. The task holds all that does not
//! depend on the kind of switch: reconnecting with backoff, the timing of sweeps and counter
//! readings, the probes of its links, its part in a change of routes, the concurrency limit, and the
//! published status.

mod concurrency;
mod ports;
mod probing;

use std::convert::Infallible;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use jiff::Timestamp;
use quench_fabric::Switch;
use quench_service::{Backoff, describe};
use tokio::time::{Instant, sleep_until};

pub use self::concurrency::ConcurrencyLimit;
use crate::counters::{Accumulator, SETTLING_TIME};
use crate::desired::devices::SwitchHandle;
use crate::desired::layout::Layout;
use crate::desired::{Assignment, DesiredState};
use crate::drivers::{
    self, Connected, Connection, DriverContext, Event, ReconcileReport, ReconcileRequest,
    SwitchDriver,
};
use crate::state::LeaderState;

/// How soon a failed pass is retried. The first pass of a connection is retried ten times sooner.
const RETRY_PERIOD: Duration = Duration::from_secs(1);
/// The time between regular readings of the counters, in a small fabric.
const MIN_READING_PERIOD: Duration = Duration::from_secs(1);
/// A fabric with more ports is read less often, so that the work per second stays the same.
const PORTS_PER_PERIOD: f64 = 4000.0;

/// Manages a switch until it leaves the fabric.
pub async fn run(state: Arc<LeaderState>, handle: Arc<SwitchHandle>, limit: Arc<ConcurrencyLimit>) {
    let name = handle.device.0.borrow().name.clone();
    let (applied, counters, backoff) = Default::default();
    let mut task = SwitchTask { state, handle, limit, name, applied, counters, backoff };
    while let Ok(assignment) = task.assignment() {
        match drivers::for_switch(task.driver_context(), assignment.switch()) {
            Ok(driver) => task.run_driver(driver, assignment).await,
            Err(error) => {
                task.handle.device.disconnect(&describe(&error));
                task.backoff.wait().await;
            }
        }
    }
}

/// Whether an open connection to one switch also serves the other.
fn same_connection(a: &Switch, b: &Switch) -> bool {
    drivers::same_driver(a, b)
        && (&a.address, a.device_id, &a.netns, &a.tls)
            == (&b.address, b.device_id, &b.netns, &b.tls)
}

/// Gives a part of `period` that differs from switch to switch, which spreads their work over time.
fn stagger(assignment: &Assignment, period: Duration) -> Duration {
    period.mul_f64((assignment.index + 1) as f64 / assignment.layout().switches.len() as f64)
}

fn reading_period(layout: &Layout) -> Duration {
    MIN_READING_PERIOD.mul_f64((layout.ports as f64 / PORTS_PER_PERIOD).max(1.0))
}

struct SwitchTask {
    state: Arc<LeaderState>,
    handle: Arc<SwitchHandle>,
    limit: Arc<ConcurrencyLimit>,
    name: String,
    /// See [`ReconcileRequest::applied`].
    applied: Option<Assignment>,
    counters: Accumulator,
    backoff: Backoff,
}

impl SwitchTask {
    fn assignment(&self) -> Result<Assignment> {
        self.state.desired().assignment(&self.name).context("it has left the fabric")
    }

    fn driver_context(&self) -> DriverContext {
        let (state, handle, name) = (&self.state, self.handle.clone(), self.name.clone());
        let started = state.started;
        let on_event = move |event| match event {
            Event::WaitingAsBackup => handle.device.update(|device| {
                (device.connected, device.backup) = (true, true);
                device.error =
                    "another controller is the primary; this one waits for it to leave".into();
            }),
            Event::Sampled(sample) => {
                handle.samples.send_modify(|samples| samples.add(sample, started.elapsed().into()));
            }
            Event::ProgramPushed => {
                tracing::info!("{name} got the pipeline");
                handle.stats.send_modify(|stats| stats.pushes += 1);
            }
        };
        DriverContext {
            lease: state.lease.clone(),
            fabric_folder: state.options.fabric.parent().unwrap_or(Path::new("")).into(),
            started: state.started,
            history: state.history.clone(),
            on_event: Arc::new(on_event),
        }
    }

    /// Connects again and again, until the switch leaves the fabric or needs another driver.
    async fn run_driver(&mut self, mut driver: Box<dyn SwitchDriver>, mut assignment: Assignment) {
        let (mut updates, name) = (self.state.desired.subscribe(), self.name.clone());
        self.counters.wait_until_settled();
        if let Some(why) = driver.unwatched() {
            assignment.layout().links.send_if_modified(|links| links.set_ability(&name, Err(why)));
        }
        loop {
            let switch = assignment.switch();
            let has_moved = |desired: &Arc<DesiredState>| {
                desired.assignment(&name).is_none_or(|new| !same_connection(new.switch(), switch))
            };
            let failure = tokio::select! {
                biased;
                () = async { drop(updates.wait_for(has_moved).await) } => None,
                Err(error) = self.run_connection(&mut *driver, switch) => Some(describe(&error)),
            };
            self.handle.device.disconnect(failure.as_deref().unwrap_or("connecting"));
            self.handle.ports.send_replace(None);
            if let Ok(current) = self.assignment() {
                current.routes.disconnect(current.index);
            }
            if failure.is_some() {
                self.backoff.wait().await;
            }
            let Ok(next) = self.assignment() else { return };
            if !same_connection(next.switch(), switch) {
                self.applied = None;
            }
            if !drivers::same_driver(next.switch(), switch) {
                return;
            }
            assignment = next;
        }
    }

    async fn run_connection(
        &mut self,
        driver: &mut dyn SwitchDriver,
        switch: &Switch,
    ) -> Result<Infallible> {
        self.state.lease.check()?;
        let Connected { mut connection, mut lost, prober, ports } = driver.connect(switch).await?;
        let probing = probing::run(self.state.clone(), self.handle.clone(), prober);
        let listing = ports::run(self.state.clone(), self.handle.clone(), ports);
        let Err(error) = tokio::select! {
            ended = self.keep_in_sync(&mut *connection) => ended,
            reason = &mut lost => Err(reason),
            never = probing => match never {},
            never = listing => match never {},
        };
        self.handle.stats.send_modify(|stats| stats.disconnects += 1);
        connection.on_error(&error);
        Err(error)
    }

    /// Reconciles whenever the assignment changes or a sweep is due, and reads the counters in
    /// between, until the connection fails.
    async fn keep_in_sync(&mut self, connection: &mut (dyn Connection + '_)) -> Result<Infallible> {
        let (mut updates, limit) = (self.state.desired.subscribe(), self.limit.clone());
        let (mut next_sweep, mut next_reading) = (Instant::now(), Instant::now());
        let (mut last_tried, mut is_first_reading) = (None::<Assignment>, true);
        loop {
            updates.mark_unchanged();
            let wanted = self.assignment()?;
            if self.applied.is_some() && connection.needs_sweep().await {
                next_sweep = Instant::now();
            }
            // Without a policy the congestion settings are left alone, so their values are unknown.
            self.applied.take_if(|applied| applied.has_policy() != wanted.has_policy());
            let is_sweep = next_sweep <= Instant::now() || self.applied.is_none();
            let is_tried = last_tried.as_ref().is_some_and(|tried| wanted.is_equivalent_to(tried));
            if next_sweep <= Instant::now() || !is_tried {
                let (sweep, is_first) = (self.state.options.sweep, last_tried.is_none());
                // The pass gives true if the switch accepted everything.
                match limit.run(self.reconcile(connection, &wanted, is_sweep)).await? {
                    false if is_first => next_sweep = Instant::now() + RETRY_PERIOD / 10,
                    false => next_sweep = Instant::now() + RETRY_PERIOD,
                    true if is_first => next_sweep = Instant::now() + stagger(&wanted, sweep),
                    true if is_sweep => next_sweep = Instant::now() + sweep,
                    true => {}
                }
            }
            // A switch that refused only its queue settings does have the routes.
            wanted.routes.report(wanted.index, self.applied.is_some());
            last_tried = Some(wanted.clone());
            if next_reading <= Instant::now() {
                let period = reading_period(wanted.layout());
                let pause = match limit.run(self.read_counters(connection, &wanted)).await? {
                    false => SETTLING_TIME,
                    true if std::mem::take(&mut is_first_reading) => stagger(&wanted, period),
                    true => period,
                };
                next_reading = Instant::now() + pause;
            }
            let mut routes = wanted.layout().routes.subscribe();
            let new_routes =
                async { drop(routes.wait_for(|it| !it.is_same(&wanted.routes)).await) };
            tokio::select! {
                _ = updates.changed() => {}
                () = new_routes => {}
                () = self.handle.read_now.notified() => next_reading = Instant::now(),
                () = sleep_until(next_sweep.min(next_reading)) => {}
            }
        }
    }

    /// Makes one pass and publishes its outcome. This is the only way in which a switch is changed.
    /// It gives false if the switch refused anything.
    async fn reconcile(
        &mut self,
        connection: &mut (dyn Connection + '_),
        wanted: &Assignment,
        is_sweep: bool,
    ) -> Result<bool> {
        self.state.lease.check()?;
        let began = Instant::now();
        let request = ReconcileRequest {
            wanted,
            applied: &mut self.applied,
            is_sweep,
            queues: drivers::QueueSupport::Eight,
        };
        let ReconcileReport { settings, queues, writes, drift, warning } =
            connection.reconcile(request).await?;
        self.applied = settings.is_ok().then(|| wanted.clone());
        self.backoff = Backoff::default();
        let repairs = if settings.is_ok() { drift } else { 0 };
        let outcome = settings.and(queues);
        if drift != 0 {
            tracing::warn!("{}: entries changed from outside: {drift}", self.name);
        }
        self.handle.stats.send_modify(|stats| {
            stats.writes += writes;
            if outcome.is_ok() {
                stats.reconciled = Some((Timestamp::now(), began.elapsed()));
            }
        });
        self.handle.device.update(|device| {
            (device.connected, device.backup) = (true, false);
            device.error = outcome.as_ref().err().map(describe).unwrap_or_default();
            device.warning = warning.unwrap_or_default();
            if is_sweep || drift != 0 {
                device.drift = drift;
            }
            device.repairs += repairs;
            if outcome.is_ok() && wanted.is_final() {
                device.revision = wanted.revision.number;
            }
        });
        Ok(outcome.is_ok())
    }

    /// Reads and publishes the counters. It gives false if they have yet to settle, and so should
    /// be read again soon.
    async fn read_counters(
        &mut self,
        connection: &mut (dyn Connection + '_),
        assignment: &Assignment,
    ) -> Result<bool> {
        let Some(reading) = connection.read_counters(assignment).await? else { return Ok(true) };
        let Some((counters, mut details)) = self.counters.update(&self.name, reading) else {
            return Ok(false);
        };
        if let Some(ports) = details.ports.take() {
            ports::record_carriers(&self.state, assignment, &ports);
            self.handle.ports.send_replace(Some(ports));
        }
        self.handle.counter_details.send_replace(Arc::new(details));
        self.handle.counters.send_replace(Some(Arc::new(counters)));
        self.handle.stats.send_modify(|stats| stats.counters_read = Some(Timestamp::now()));
        Ok(true)
    }
}
