//! The stored state of a rollout: its stages, its limits, and how far it has come.

use std::collections::HashSet;
use std::time::Duration;

use quench_api::v1::{self, RolloutOptions, rollout};
use quench_fabric::Fabric;
use quench_yaml::printable;
use serde::{Deserialize, Serialize};

use super::history::Blob;

const DEFAULT_SOAK_MS: u64 = 30_000;
const MAX_SOAK_MS: u64 = 24 * 3_600_000;
const MAX_WARNINGS: usize = 20;

/// A rollout as a state machine. Each step gives a new value, which is stored before it takes
/// effect, so that another leader can carry on from it.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct RolloutProgress {
    pub revision: u64,
    /// The current stage, counted from 1. It is 0 while the baseline is measured.
    pub stage: usize,
    pub canaries: Vec<String>,
    /// The names of each stage's switches.
    stages: Vec<Vec<String>>,
    soak_ms: u64,
    pub guards: Guards,
    /// The traffic that was measured before the first stage, as JSON.
    pub baseline: Option<Blob>,
    state: RolloutState,
    warnings: Vec<String>,
    #[serde(default)]
    allow_unjudged: bool,
    /// Why the rollout is held at this stage. A hold is not a `RolloutState`, so that a release
    /// without holds can still read the store; it then watches the stage again.
    #[serde(default)]
    held: Vec<String>,
}

/// How a held rollout continues. `ContinueRolloutRequest` in `controller.proto` explains the
/// fields.
#[derive(Debug, Clone, Copy)]
pub struct ResumeOptions {
    pub retry: bool,
    pub allow_unjudged: bool,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum RolloutState {
    Running,
    Done,
    RolledBack(String),
}

/// The limits of a rollout's guards, which `rollout.proto` explains. `None` turns a guard off.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Guards {
    pub max_drop_rise: Option<f64>,
    pub max_utilization_fall: Option<f64>,
    pub max_queue_rise: Option<f64>,
    pub max_host_fall: Option<f64>,
    pub max_pause_rise: Option<f64>,
}

impl Guards {
    pub fn new(options: &RolloutOptions) -> Result<Self, String> {
        let limit = |name, given: Option<f64>, default| match given.unwrap_or(default) {
            f64::INFINITY => Ok(None),
            limit @ 0.0.. => Ok(Some(limit)),
            other => Err(format!("{name} is {other}; make it 0 or more")),
        };
        Ok(Self {
            max_drop_rise: limit("max_drop_rise", options.max_drop_rise, 0.001)?,
            max_utilization_fall: limit("max_utilization_fall", options.max_utilization_fall, 0.2)?,
            max_queue_rise: limit("max_queue_rise", options.max_queue_rise, 1.0)?,
            max_host_fall: limit("max_host_fall", options.max_host_fall, 0.8)?,
            max_pause_rise: limit("max_pause_rise", options.max_pause_rise, 0.1)?,
        })
    }
}

impl RolloutProgress {
    /// Plans the stages. An error says what is wrong with the options.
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
            state: RolloutState::Running,
            warnings: Vec::new(),
            allow_unjudged: options.allow_unjudged,
            held: Vec::new(),
        })
    }

    /// Whether the two rollouts have the same stages and limits.
    pub fn has_same_options(&self, other: &Self) -> bool {
        let limits = |it: &Self| (it.soak_ms, it.guards, it.allow_unjudged);
        self.stages == other.stages && limits(self) == limits(other)
    }

    /// Whether the rollout has not ended, which is also true while it is held.
    pub fn is_running(&self) -> bool {
        self.state == RolloutState::Running
    }

    pub fn is_rolled_back(&self) -> bool {
        matches!(self.state, RolloutState::RolledBack(_))
    }

    pub fn is_held(&self) -> bool {
        !self.held.is_empty()
    }

    pub fn is_at_last_stage(&self) -> bool {
        self.stage == self.stages.len()
    }

    pub fn soak(&self) -> Duration {
        Duration::from_millis(self.soak_ms)
    }

    /// Gives the switches of this stage and of all earlier ones.
    pub fn reached(&self) -> impl Iterator<Item = &String> {
        self.stages.iter().take(self.stage).flatten()
    }

    /// Gives the switches of this stage only.
    pub fn switches(&self) -> &[String] {
        self.stages.get(self.stage.wrapping_sub(1)).map_or(&[], Vec::as_slice)
    }

    /// Stores the measured baseline, and starts the first stage.
    pub fn with_baseline(&self, warnings: &[String], baseline: Blob) -> Self {
        Self { baseline: Some(baseline), ..self.clone() }.with_warnings(warnings).advanced()
    }

    /// Ends a stage that no guard has failed. `gaps` says why the guards could not judge it, and
    /// any gap holds the rollout unless `allow_unjudged` is set.
    pub fn after_stage(&self, gaps: &[String], warnings: &[String]) -> Self {
        let next = self.clone().with_warnings(warnings);
        match gaps.is_empty() || self.allow_unjudged {
            true => next.with_warnings(gaps).advanced(),
            false => Self { held: gaps.into(), ..next },
        }
    }

    /// Ends a hold, by watching the stage again or by passing it.
    pub fn resumed(&self, ResumeOptions { retry, allow_unjudged }: ResumeOptions) -> Self {
        let next = Self { held: Vec::new(), allow_unjudged, ..self.clone() };
        if retry { next } else { next.with_warnings(&self.held).advanced() }
    }

    fn advanced(mut self) -> Self {
        match self.is_at_last_stage() {
            true => self.state = RolloutState::Done,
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

    pub fn rolled_back(&self, reason: String) -> Self {
        Self { state: RolloutState::RolledBack(reason), held: Vec::new(), ..self.clone() }
    }

    pub fn report(&self) -> v1::Rollout {
        let (state, reason) = match &self.state {
            RolloutState::Running if self.is_held() => (rollout::State::Held, self.held.join("; ")),
            RolloutState::Running => (rollout::State::Running, String::new()),
            RolloutState::Done => (rollout::State::Done, String::new()),
            RolloutState::RolledBack(reason) => (rollout::State::RolledBack, reason.clone()),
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

    fn begin(switches: usize, canaries: &[usize], batch: u32) -> Result<RolloutProgress, String> {
        let one = |n| format!("{{name: s{n}, address: 'a:1', device_id: {n}, target: embedded}}");
        let all: Vec<_> = (0..switches).map(one).collect();
        let text = format!("{{version: 1, switches: [{}]}}", all.join(","));
        let canaries = canaries.iter().map(|n| format!("s{n}")).collect();
        let options = RolloutOptions { canaries, batch, ..RolloutOptions::default() };
        RolloutProgress::new(
            &options,
            2,
            &quench_targets::read_fabric(&Source::new("f", &text)).unwrap(),
        )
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
                let stored = serde_json::to_vec(&progress.after_stage(&[], &[])).unwrap();
                progress = serde_json::from_slice(&stored).unwrap();
            }
            prop_assert_eq!((seen.len(), HashSet::<_>::from_iter(&seen).len()), (switches, switches));
        }

        /// Each step says whether the stage is unjudged, and how an operator would end its hold.
        #[test]
        fn an_unjudged_stage_passes_only_when_an_operator_lets_it(
            steps in prop::collection::vec(any::<(bool, bool, bool)>(), 1..12),
        ) {
            let mut progress = begin(4, &[], 1).unwrap().after_stage(&[], &[]);
            let (mut passed, mut is_allowed, mut warnings) = (0, false, Vec::new());
            for (is_unjudged, retry, allow_unjudged) in steps {
                let gaps = Vec::from_iter(is_unjudged.then(|| format!("stage {}", passed + 1)));
                let next = progress.after_stage(&gaps, &[]);
                progress = serde_json::from_slice(&serde_json::to_vec(&next).unwrap()).unwrap();
                let is_held = is_unjudged && !is_allowed;
                prop_assert_eq!(progress.report().state() == rollout::State::Held, is_held);
                if is_held {
                    prop_assert_eq!(progress.reached().count(), passed + 1);
                    prop_assert!(!progress.rolled_back(String::new()).is_held());
                    progress = progress.resumed(ResumeOptions { retry, allow_unjudged });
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
