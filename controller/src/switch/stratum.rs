//! The program of a Tofino under Stratum: whether it is Quench's, and when to push one.
//!
//! A push resets the chip, and Stratum looks into a device config only after that. So a switch that
//! runs Quench's program is left alone unless the fabric asks otherwise, and a file is checked here.

mod bfrt;
mod device_config;

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, ensure};
use p4runtime_proto::config::P4Info;
use quench_fabric::TargetKind;
use quench_service::describe;
use quench_targets::tofino::Chip;
use tonic::{Code, Status};

pub use self::device_config::File;
use self::device_config::{Cookie, DeviceConfig, Stamp};
use crate::switch::dialect::Dialect;
use crate::switch::entities::Key;
use crate::switch::p4runtime::Session;
use crate::switch::{no_policy, reconcile, shapes};

/// A program of Quench's that a switch runs.
pub struct Running {
    pub info: Arc<P4Info>,
    /// Whether it was pushed just now.
    pub is_new: bool,
    /// Why it is not the one that the fabric names.
    pub warning: Option<String>,
}

/// What is known of one switch's device config. The file is read again only once it has changed.
#[derive(Default)]
pub struct Loader {
    /// Its cookie, or why it cannot be pushed.
    verdict: Option<(Stamp, Result<Cookie, String>)>,
    /// After a push that it refused, Stratum names the program from before, which may be gone.
    was_refused: bool,
    /// Whether the controller could write the congestion settings that a push erases.
    pub has_policy: bool,
}

/// A push for the wrong chip would stop a switch that works, whatever program it runs.
fn check_chip(info: &P4Info, chip: Chip) -> Result<()> {
    let found = match info.pkg_info.as_ref().map(|package| &*package.arch) {
        Some("tna") => Chip::Tofino1,
        Some("t2na") => Chip::Tofino2,
        _ => chip,
    };
    ensure!(found == chip, "it runs a program for {found}; write `target: {}`", found.name());
    Ok(())
}

impl Loader {
    /// Brings the switch to run Quench's program. The outer error is the connection's.
    pub async fn load(
        &mut self,
        session: &mut Session,
        chip: Chip,
        file: Option<File<'_>>,
    ) -> Result<Result<Running>> {
        let dialect = Dialect::Stratum(chip);
        let found = session.program().await?;
        if let Some(Err(error)) = found.as_ref().map(|(info, _)| check_chip(info, chip)) {
            return Ok(Err(error));
        }
        if self.was_refused {
            let all_tables = Key::Entry { table: 0, prefix: None, fields: Vec::new() };
            self.was_refused = reconcile::read(session, &[all_tables]).await.is_err();
        }
        let need = match found {
            None => "it has no pipeline".into(),
            Some(_) if self.was_refused => "a push has left it without a program".into(),
            Some((info, cookie)) => match shapes::check(&info, dialect.info(), dialect.tables()) {
                Ok(()) => return self.keep(session, chip, file, info, Cookie::of(cookie)).await,
                Err(why) => format!("its program is not this release's ({why})"),
            },
        };
        let Some(file) = file else {
            return Ok(Err(anyhow!(
                "{need}; build Quench's device config as docs/guides/stratum.md says, and name it in the \
                 switch's `device_config`"
            )));
        };
        Ok(self.push(session, chip, file).await?.context(need))
    }

    /// A program is replaced only if Quench pushed it, and the fabric now names another file.
    async fn keep(
        &mut self,
        session: &mut Session,
        chip: Chip,
        file: Option<File<'_>>,
        info: P4Info,
        pushed: Option<Cookie>,
    ) -> Result<Result<Running>> {
        let kept = |warning| Ok(Running { info: Arc::new(info), is_new: false, warning });
        let Some((file, pushed)) = file.zip(pushed) else { return Ok(kept(None)) };
        let is_renamed = !pushed.is_named(file);
        let trouble = match self.cookie(chip, file).await {
            Ok(cookie) if cookie.has_bytes_of(pushed) => return Ok(kept(None)),
            Ok(_) if is_renamed => return self.push(session, chip, file).await,
            Ok(_) => format!(
                "{} has changed since it was pushed; to push it, which resets the chip, give it \
                 another name in `device_config`",
                file.path().display()
            ),
            Err(_) if !is_renamed && !file.path().exists() => return Ok(kept(None)),
            Err(error) => format!("it keeps the program that it runs: {}", describe(&error)),
        };
        Ok(kept(Some(trouble)))
    }

    async fn cookie(&mut self, chip: Chip, file: File<'_>) -> Result<Cookie> {
        match self.recall(chip, file)? {
            Some(cookie) => Ok(cookie),
            None => Ok(self.read(chip, file).await?.cookie),
        }
    }

    /// Fails for a file that has failed before.
    fn recall(&self, chip: Chip, file: File<'_>) -> Result<Option<Cookie>> {
        let stamp = file.stamp(chip)?;
        let known = self.verdict.as_ref().filter(|(known, _)| *known == stamp);
        known.map(|(_, verdict)| verdict.clone().map_err(|why| anyhow!(why))).transpose()
    }

    async fn read(&mut self, chip: Chip, file: File<'_>) -> Result<DeviceConfig> {
        self.recall(chip, file)?;
        let stamp = file.stamp(chip)?;
        let checked = DeviceConfig::check(file.read().await?, chip, file).await;
        self.verdict = Some((stamp, checked.as_ref().map(|read| read.cookie).map_err(describe)));
        checked
    }

    async fn push(
        &mut self,
        session: &mut Session,
        chip: Chip,
        file: File<'_>,
    ) -> Result<Result<Running>> {
        let dialect = Dialect::Stratum(chip);
        if !self.has_policy
            && !self.was_refused
            && no_policy::program_with_settings(session, dialect).await?.is_some()
        {
            return Ok(Err(anyhow!(no_policy::NO_PUSH)));
        }
        let config = match self.read(chip, file).await {
            Ok(config) => config,
            Err(error) => return Ok(Err(error)),
        };
        let Err(status) = session.push(dialect, config.bytes, config.cookie.into()).await else {
            let info = Arc::new(dialect.info().clone());
            return Ok(Ok(Running { info, is_new: true, warning: None }));
        };
        if !is_refusal(&status) {
            return Err(status).context("cannot push the pipeline");
        }
        // Each try would reset the chip again.
        self.was_refused = true;
        let error = refusal(&file.path(), &status);
        if let Some((_, verdict)) = &mut self.verdict {
            *verdict = Err(describe(&error));
        }
        Ok(Err(error))
    }
}

/// Whether Stratum answered, and had the device config in hand.
fn is_refusal(status: &Status) -> bool {
    use Code::*;
    let is_passing = [Unavailable, DeadlineExceeded, Cancelled, PermissionDenied];
    !is_passing.contains(&status.code()) && std::error::Error::source(status).is_none()
}

fn refusal(path: &Path, status: &Status) -> anyhow::Error {
    anyhow!(
        "Stratum refused {}; check `target`, build the file with the compiler of the switch's SDE, \
         and replace or touch it to try again. Stratum said: {}",
        path.display(),
        status.message()
    )
}
