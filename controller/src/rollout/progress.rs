//! A rollout's stages, and how far it has come. This is stored.

use std::collections::HashSet;
use std::time::Duration;

use quench_api::v1::{self, RolloutOptions, rollout};
use quench_fabric::Fabric;
use quench_yaml::printable;
use serde::{Deserialize, Serialize};

use super::coverage::Coverage;
use super::guards::Guards;
use crate::history::Blob;

const DEFAULT_SOAK_MS: u64 = 30_000;
const MAX_SOAK_MS: u64 = 24 * 3_600_000;
const MAX_WARNINGS: usize = 20;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Progress {
    pub revision: u64,
    /// From 1. It is 0 while the period before is measured.
    pub stage: usize,
    pub(super) canaries: Vec<String>,
    stages: Vec<Vec<String>>,
    soak_ms: u64,
    pub(super) guards: Guards,
    /// The survey of the period before.
    pub(super) baseline: Option<Blob>,
    state: State,
    warnings: Vec<String>,
    #[serde(default)]
    allow_unjudged: bool,
    /// Why the rollout is held at this stage. It is no `State`, so that a release which knows of no
    /// holds can read the store, and watches the stage again.
    #[serde(default)]
    held: Vec<String>,
}

/// How a held rollout goes on. `controller.proto` says what each means.
#[derive(Debug, Clone, Copy)]
pub struct Resumption {
    pub retry: bool,
    pub allow_unjudged: bool,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum State {
    Running,
    Done,
    RolledBack(String),
}

impl Progress {
    /// An error says what is wrong with the options.
    pub fn new(options: &RolloutOptions, revision: u64, fabric: &Fabric) -> Result<Self, String> {
        let mut wanted: HashSet<&String> = options.canaries.iter().collect();
        let names = fabric.switches.iter().map(|switch| switch.name.clone());
        let (canaries, rest): (Vec<_>, Vec<_>) = names.partition(|name| wanted.remove(name));
        if let Some(name) = wanted.into_iter().min() {
            let name = printable(name, 80);
            return Err(format!("the canary `{name}` is no switch; `quench status` lists them"));
        }
        if options.soak_ms > MAX_SOAK_MS {
            return Err("the soak is longer than 24 hours; shorten it".into());
        }
        let batch = if options.batch == 0 { usize::MAX } else { options.batch as usize };
        let first = (!canaries.is_empty()).then_some(&canaries[..]);
        Ok(Self {
            revision,
            stage: 0,
            stages: first.into_iter().chain(rest.chunks(batch)).map(Vec::from).collect(),
            canaries,
            soak_ms: if options.soak_ms == 0 { DEFAULT_SOAK_MS } else { options.soak_ms },
            guards: Guards::new(options)?,
            baseline: None,
            state: State::Running,
            warnings: Vec::new(),
            allow_unjudged: options.allow_unjudged,
            held: Vec::new(),
        })
    }

    /// Whether the two were begun with options that mean the same.
    pub fn is_like(&self, other: &Self) -> bool {
        let limits = |it: &Self| (it.soak_ms, it.guards, it.allow_unjudged);
        self.stages == other.stages && limits(self) == limits(other)
    }

    /// Whether it has not ended. One that is held has not.
    pub fn is_running(&self) -> bool {
        self.state == State::Running
    }

    pub fn is_undone(&self) -> bool {
        matches!(self.state, State::RolledBack(_))
    }

    pub fn is_held(&self) -> bool {
        !self.held.is_empty()
    }

    pub fn is_at_last_stage(&self) -> bool {
        self.stage == self.stages.len()
    }

    pub(super) fn soak(&self) -> Duration {
        Duration::from_millis(self.soak_ms)
    }

    /// The switches of this stage and of those before it.
    pub fn reached(&self) -> impl Iterator<Item = &String> {
        self.stages.iter().take(self.stage).flatten()
    }

    pub(super) fn switches(&self) -> &[String] {
        self.stages.get(self.stage.wrapping_sub(1)).map_or(&[], Vec::as_slice)
    }

    /// What follows when the period before has been measured.
    pub(super) fn begun(&self, warnings: &[String], baseline: Blob) -> Self {
        Self { baseline: Some(baseline), ..self.clone() }.with_warnings(warnings).advanced()
    }

    /// What follows when no guard has failed this stage.
    pub(super) fn watched(&self, Coverage { gaps, warnings }: &Coverage) -> Self {
        let next = self.clone().with_warnings(warnings);
        match gaps.is_empty() || self.allow_unjudged {
            true => next.with_warnings(gaps).advanced(),
            false => Self { held: gaps.clone(), ..next },
        }
    }

    /// What follows when an operator ends the hold.
    pub fn resumed(&self, Resumption { retry, allow_unjudged }: Resumption) -> Self {
        let next = Self { held: Vec::new(), allow_unjudged, ..self.clone() };
        if retry { next } else { next.with_warnings(&self.held).advanced() }
    }

    fn advanced(mut self) -> Self {
        match self.is_at_last_stage() {
            true => self.state = State::Done,
            false => self.stage += 1,
        }
        self
    }

    fn with_warnings(mut self, warnings: &[String]) -> Self {
        for warning in warnings {
            if self.warnings.len() <= MAX_WARNINGS && !self.warnings.contains(warning) {
                self.warnings.push(match self.warnings.len() {
                    MAX_WARNINGS => "the rollout has more warnings than are listed".into(),
                    _ => warning.clone(),
                });
            }
        }
        self
    }

    pub fn undone(&self, reason: String) -> Self {
        Self { state: State::RolledBack(reason), held: Vec::new(), ..self.clone() }
    }

    pub fn report(&self) -> v1::Rollout {
        let (state, reason) = match &self.state {
            State::Running if self.is_held() => (rollout::State::Held, self.held.join("; ")),
            State::Running => (rollout::State::Running, String::new()),
            State::Done => (rollout::State::Done, String::new()),
            State::RolledBack(reason) => (rollout::State::RolledBack, reason.clone()),
        };
        v1::Rollout {
            revision: self.revision,
            state: state.into(),
            stage: self.stage as u32,
            stages: self.stages.len() as u32,
            switches: self.switches().into(),
            reason,
            warnings: self.warnings.clone(),
            stalled: String::new(),
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;
    use quench_yaml::Source;

    use super::*;

    fn begin(switches: usize, canaries: &[usize], batch: u32) -> Result<Progress, String> {
        let one = |n| format!("{{name: s{n}, address: 'a:1', device_id: {n}, target: embedded}}");
        let all: Vec<_> = (0..switches).map(one).collect();
        let text = format!("{{version: 1, switches: [{}]}}", all.join(","));
        let canaries = canaries.iter().map(|n| format!("s{n}")).collect();
        let options = RolloutOptions { canaries, batch, ..RolloutOptions::default() };
        Progress::new(&options, 2, &quench_targets::read_fabric(&Source::new("f", &text)).unwrap())
    }

    #[test]
    fn canaries_go_first_and_then_batches_in_the_order_of_the_fabric() {
        let stages = begin(6, &[4, 1, 4], 3).unwrap().stages;
        assert_eq!(stages, [&["s1", "s4"][..], &["s0", "s2", "s3"], &["s5"]]);
        assert!(begin(2, &[2], 0).unwrap_err().contains("`s2` is no switch"));
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: RngSeed::Fixed(1),
            failure_persistence: None,
            ..ProptestConfig::default()
        })]

        #[test]
        fn through_any_restarts_each_switch_is_reached_once(
            switches in 4..12usize,
            canaries in prop::collection::vec(0..4usize, 0..4),
            batch in 0..5u32,
        ) {
            let (mut progress, mut seen) = (begin(switches, &canaries, batch).unwrap(), Vec::new());
            while progress.is_running() {
                seen.extend_from_slice(progress.switches());
                prop_assert!(progress.reached().eq(&seen));
                let stored = serde_json::to_vec(&progress.watched(&Coverage::default())).unwrap();
                progress = serde_json::from_slice(&stored).unwrap();
            }
            prop_assert_eq!((seen.len(), HashSet::<_>::from_iter(&seen).len()), (switches, switches));
        }

        /// Each step is whether the stage is unjudged, and then how a hold would be ended.
        #[test]
        fn an_unjudged_stage_passes_only_when_an_operator_lets_it(
            steps in prop::collection::vec(any::<(bool, bool, bool)>(), 1..12),
        ) {
            let mut progress = begin(4, &[], 1).unwrap().watched(&Coverage::default());
            let (mut passed, mut is_allowed, mut warnings) = (0, false, Vec::new());
            for (is_unjudged, retry, allow_unjudged) in steps {
                let gaps = Vec::from_iter(is_unjudged.then(|| format!("stage {}", passed + 1)));
                let next = progress.watched(&Coverage { gaps: gaps.clone(), warnings: vec![] });
                progress = serde_json::from_slice(&serde_json::to_vec(&next).unwrap()).unwrap();
                let is_held = is_unjudged && !is_allowed;
                prop_assert_eq!(progress.report().state() == rollout::State::Held, is_held);
                if is_held {
                    prop_assert_eq!(progress.reached().count(), passed + 1);
                    prop_assert!(!progress.undone(String::new()).is_held());
                    progress = progress.resumed(Resumption { retry, allow_unjudged });
                    is_allowed = allow_unjudged;
                }
                if !(is_held && retry) {
                    passed += 1;
                    warnings.extend(gaps);
                }
                prop_assert_eq!(&progress.warnings, &warnings);
                prop_assert_eq!((progress.is_running(), progress.is_held()), (passed < 4, false));
                if passed == 4 {
                    break;
                }
                prop_assert_eq!(progress.stage, passed + 1);
            }
        }
    }
}
