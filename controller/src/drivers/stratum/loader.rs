//! Decides whether a Tofino under Stratum runs Quench's program, and when to push one.
//!
//! A push resets the chip, and Stratum validates a device config only after that. So a switch that
//! runs Quench's program is left alone unless the fabric asks otherwise, and a file is checked here
//! before it is pushed.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, ensure};
use p4runtime_proto::config::P4Info;
use quench_fabric::TargetKind;
use quench_service::describe;
use quench_targets::tofino::Chip;
use tonic::{Code, Status};

use super::device_config::{Cookie, DeviceConfig, DeviceConfigFile, FileVersion};
use super::program;
use crate::drivers::p4runtime::entities::Key;
use crate::drivers::p4runtime::session::Session;
use crate::drivers::p4runtime::{no_policy, reconcile};

/// A build of Quench's program that the switch runs.
pub struct RunningProgram {
    pub info: Arc<P4Info>,
    /// Whether it was pushed just now.
    pub is_new: bool,
    /// Why this is not the build that the fabric names.
    pub warning: Option<String>,
}

/// Loads one switch's program. It reads the device config again only when that file has changed.
#[derive(Default)]
pub struct Loader {
    /// The file's version at the last check, and its cookie or the reason why it cannot be pushed.
    last_check: Option<(FileVersion, Result<Cookie, String>)>,
    /// Whether Stratum refused the last push. It then still reports the previous program, which may
    /// be gone from the chip.
    was_refused: bool,
    /// Whether the controller could write the congestion settings that a push erases.
    pub has_policy: bool,
}

/// Fails if the running program is for another chip. A push for the wrong chip would stop a working
/// switch.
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
    /// Makes the switch run Quench's program. The outer error ends the connection, and the inner
    /// one only fails the pass.
    pub async fn load(
        &mut self,
        session: &mut Session,
        chip: Chip,
        file: Option<DeviceConfigFile<'_>>,
    ) -> Result<Result<RunningProgram>> {
        let found = session.program().await?;
        if let Some(Err(error)) = found.as_ref().map(|(info, _)| check_chip(info, chip)) {
            return Ok(Err(error));
        }
        if self.was_refused {
            let all_tables = Key::Entry { table: 0, prefix: None, fields: Vec::new() };
            self.was_refused = reconcile::read(session, &[all_tables]).await.is_err();
        }
        let reason = match found {
            None => "it has no pipeline".into(),
            Some(_) if self.was_refused => "a push has left it without a program".into(),
            Some((info, cookie)) => match program(chip).check_compatible(&info) {
                Ok(()) => {
                    return self
                        .keep_or_replace(session, chip, file, info, Cookie::of(cookie))
                        .await;
                }
                Err(why) => format!("its program is not this release's ({why})"),
            },
        };
        let Some(file) = file else {
            return Ok(Err(anyhow!(
                "{reason}; build Quench's device config as docs/guides/stratum.md says, and name it in the \
                 switch's `device_config`"
            )));
        };
        Ok(self.push(session, chip, file).await?.context(reason))
    }

    /// Handles a switch that already runs Quench's program. That is replaced only if Quench pushed
    /// it, and the fabric now names another file.
    async fn keep_or_replace(
        &mut self,
        session: &mut Session,
        chip: Chip,
        file: Option<DeviceConfigFile<'_>>,
        info: P4Info,
        pushed: Option<Cookie>,
    ) -> Result<Result<RunningProgram>> {
        let kept = |warning| Ok(RunningProgram { info: Arc::new(info), is_new: false, warning });
        let Some((file, pushed)) = file.zip(pushed) else { return Ok(kept(None)) };
        let is_renamed = !pushed.is_named(file);
        let warning = match self.cookie(chip, file).await {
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
        Ok(kept(Some(warning)))
    }

    async fn cookie(&mut self, chip: Chip, file: DeviceConfigFile<'_>) -> Result<Cookie> {
        match self.cached_cookie(chip, file)? {
            Some(cookie) => Ok(cookie),
            None => Ok(self.read(chip, file).await?.cookie),
        }
    }

    /// Gives the cookie from the last check if the file is unchanged, or fails if that check
    /// failed.
    fn cached_cookie(&self, chip: Chip, file: DeviceConfigFile<'_>) -> Result<Option<Cookie>> {
        let version = file.version(chip)?;
        let known = self.last_check.as_ref().filter(|(known, _)| *known == version);
        known.map(|(_, last_check)| last_check.clone().map_err(|why| anyhow!(why))).transpose()
    }

    async fn read(&mut self, chip: Chip, file: DeviceConfigFile<'_>) -> Result<DeviceConfig> {
        self.cached_cookie(chip, file)?;
        let version = file.version(chip)?;
        let checked = DeviceConfig::check(file.read().await?, chip, file).await;
        self.last_check =
            Some((version, checked.as_ref().map(|read| read.cookie).map_err(describe)));
        checked
    }

    async fn push(
        &mut self,
        session: &mut Session,
        chip: Chip,
        file: DeviceConfigFile<'_>,
    ) -> Result<Result<RunningProgram>> {
        if !self.has_policy
            && !self.was_refused
            && no_policy::program_with_settings(session, program(chip)).await?.is_some()
        {
            return Ok(Err(anyhow!(no_policy::NO_PUSH)));
        }
        let config = match self.read(chip, file).await {
            Ok(config) => config,
            Err(error) => return Ok(Err(error)),
        };
        let Err(status) = session.push(program(chip), config.bytes, config.cookie.into()).await
        else {
            let info = Arc::new(program(chip).info.clone());
            return Ok(Ok(RunningProgram { info, is_new: true, warning: None }));
        };
        if !is_refusal(&status) {
            return Err(status).context("cannot push the pipeline");
        }
        // The refusal is remembered, because each further try would reset the chip again.
        self.was_refused = true;
        let error = refusal(&file.path(), &status);
        if let Some((_, last_check)) = &mut self.last_check {
            *last_check = Err(describe(&error));
        }
        Ok(Err(error))
    }
}

/// Whether Stratum itself rejected the device config, as opposed to a failure of the connection or
/// the arbitration.
fn is_refusal(status: &Status) -> bool {
    use Code::*;
    let transient = [Unavailable, DeadlineExceeded, Cancelled, PermissionDenied];
    !transient.contains(&status.code()) && std::error::Error::source(status).is_none()
}

fn refusal(path: &Path, status: &Status) -> anyhow::Error {
    anyhow!(
        "Stratum refused {}; check `target`, build the file with the compiler of the switch's SDE, \
         and replace or touch it to try again. Stratum said: {}",
        path.display(),
        status.message()
    )
}
