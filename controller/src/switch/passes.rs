//! A manager's pass over its switch, for each kind of switch.

use std::path::Path;
use std::sync::Arc;

use anyhow::Result;
use jiff::Timestamp;
use quench_fabric::Pipeline;
use quench_service::{Backoff, describe};
use quench_targets::tofino::Chip;
use tokio::time::Instant;
use tonic::transport::Channel;

use super::dialect::{Dialect, P4INFO};
use super::p4runtime::Session;
use super::reconcile::{self, Disagreement, Pass, Scope};
use super::{Manager, Share, fabric_folder, guest, no_policy, queues, stratum};
use crate::counters::Ids;

/// How a pass ended, the updates that it sent, and the drift that it found.
type Passed = (Result<()>, u64, u64);

impl Manager {
    /// The one way in which a switch is changed. A sweep looks at everything, and any other pass at
    /// what differs from the last. It gives false if an entry or a queue was refused.
    pub(super) async fn reconcile(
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
        let (outcome, writes, drift) = match (switch.pipeline, Chip::of(&switch.target)) {
            (Pipeline::External, _) => self.pass_as_guest(session, share, is_sweep).await?,
            (_, Some(chip)) => {
                let file =
                    switch.target.option(quench_targets::tofino::DEVICE_CONFIG).map(Path::new);
                self.pass_on_stratum(session, share, is_sweep, chip, file).await?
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
        let (mut drift, has_policy) = (0, share.has_policy());
        let kept = match !has_policy && session.cookie().await? != Some(reconcile::cookie()) {
            true => no_policy::program_with_settings(session, Dialect::Bmv2).await?,
            false => None,
        };
        let start_over = self.disagreements >= 2
            && has_policy
            && !self.has_started_over
            && reconcile::holds_only_ours(session).await?;
        if is_sweep && kept.is_none() && reconcile::pipeline(session, start_over).await? {
            self.note_push();
            (drift, self.has_started_over) = (start_over.into(), start_over);
        }
        let info = kept.as_ref().unwrap_or(&P4INFO);
        self.counted = Some(Ids::of_program(info));
        let warning = kept.as_ref().map_or("", |_| no_policy::NO_PUSH);
        self.cell.device.update(|device| device.warning = warning.into());
        if let Some(Err(error)) = kept.as_ref().map(no_policy::check_forwarding) {
            return Ok((Err(error), 0, 0));
        }
        let scope = Scope::Whole(Dialect::Bmv2, info);
        let known = self.known.take().map(|known| known.contents());
        let mut pass = Pass { session, scope, is_sweep, has_policy, writes: 0, drift };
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
        let has_policy = share.has_policy();
        self.loader.has_policy = has_policy;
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
        let mut pass = Pass { session, scope, is_sweep, has_policy, writes: 0, drift: 0 };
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
        let warning = guest::missing_protection(&info, &wanted).unwrap_or_default();
        self.cell.device.update(|device| device.warning = warning);
        session.visit(info.clone());
        let (scope, has_policy) = (Scope::Controls(&info), share.has_policy());
        let mut pass = Pass { session, scope, is_sweep, has_policy, writes: 0, drift: 0 };
        let passed = (pass.run(&wanted, known.as_ref()).await, pass.writes, pass.drift);
        session.leave();
        Ok(passed)
    }
}
