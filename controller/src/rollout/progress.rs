//! A rollout's stages, and how far it has come. This is stored.

use std::collections::HashSet;
use std::time::Duration;

use quench_api::v1::{self, RolloutOptions, rollout};
use quench_policy::{Fabric, printable};
use serde::{Deserialize, Serialize};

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
        })
    }

    /// Whether the two were begun with options that mean the same.
    pub fn is_like(&self, other: &Self) -> bool {
        (&self.stages, self.soak_ms, self.guards) == (&other.stages, other.soak_ms, other.guards)
    }

    pub fn is_running(&self) -> bool {
        self.state == State::Running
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

    /// What follows when this stage has passed.
    pub(super) fn advanced(&self, warnings: Vec<String>, baseline: Option<Blob>) -> Self {
        let mut next = self.clone();
        match self.is_at_last_stage() {
            true => next.state = State::Done,
            false => next.stage += 1,
        }
        next.baseline = baseline.or(next.baseline);
        next.warnings.extend(warnings.into_iter().filter(|new| !self.warnings.contains(new)));
        if next.warnings.len() > MAX_WARNINGS {
            next.warnings.truncate(MAX_WARNINGS);
            next.warnings.push("more was not judged than is listed".into());
        }
        next
    }

    pub fn undone(&self, reason: String) -> Self {
        Self { state: State::RolledBack(reason), ..self.clone() }
    }

    pub fn report(&self) -> v1::Rollout {
        let (state, reason) = match &self.state {
            State::Running => (rollout::State::Running, ""),
            State::Done => (rollout::State::Done, ""),
            State::RolledBack(reason) => (rollout::State::RolledBack, &**reason),
        };
        v1::Rollout {
            revision: self.revision,
            state: state.into(),
            stage: self.stage as u32,
            stages: self.stages.len() as u32,
            switches: self.switches().into(),
            reason: reason.into(),
            warnings: self.warnings.clone(),
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;
    use quench_policy::Source;

    use super::*;

    fn begin(switches: usize, canaries: &[usize], batch: u32) -> Result<Progress, String> {
        let one = |n| format!("{{name: s{n}, address: 'a:1', device_id: {n}, target: embedded}}");
        let all: Vec<_> = (0..switches).map(one).collect();
        let text = format!("{{version: 1, switches: [{}]}}", all.join(","));
        let canaries = canaries.iter().map(|n| format!("s{n}")).collect();
        let options = RolloutOptions { canaries, batch, ..RolloutOptions::default() };
        Progress::new(&options, 2, &Fabric::parse(&Source::new("f", &text)).unwrap())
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
                let stored = serde_json::to_vec(&progress.advanced(vec![], None)).unwrap();
                progress = serde_json::from_slice(&stored).unwrap();
            }
            prop_assert_eq!((seen.len(), HashSet::<_>::from_iter(&seen).len()), (switches, switches));
        }
    }
}
