//! Numbers the runs of a sweep. The seed changes fastest, and then the last key.

use std::path::Path;

use anyhow::{Result, bail};
use quench_scenario::Scenario;
use quench_yaml::{Edit, Problems};

use crate::BadInput;
use crate::input::Inputs;

const MAX_RUNS: usize = 100_000;

pub struct Grid<'a> {
    scenario: &'a Path,
    pub inputs: Inputs,
    /// Each point is one combination, and holds a value for each key.
    pub points: Vec<Vec<Edit>>,
    pub seeds: usize,
}

impl<'a> Grid<'a> {
    pub fn new(scenario: &'a Path, keys: &[Edit], seeds: usize) -> Result<Self> {
        let mut points = vec![Vec::new()];
        for (at, edit) in keys.iter().enumerate() {
            let values: Vec<_> = edit.value.split(',').map(|value| edit.with(value)).collect();
            if keys[..at].iter().any(|earlier| earlier.key() == edit.key()) {
                bail!(BadInput(format!(
                    "--set {edit}: the key is set twice; list its values once"
                )));
            }
            if points.len() * values.len() * seeds > MAX_RUNS {
                bail!(BadInput(format!("--set: this makes over {MAX_RUNS} runs; split the sweep")));
            }
            let longer = |point: &Vec<Edit>| {
                Vec::from_iter(
                    values.iter().map(|value| [&point[..], std::slice::from_ref(value)].concat()),
                )
            };
            points = points.iter().flat_map(longer).collect();
        }
        Ok(Self { scenario, inputs: Inputs::default(), points, seeds })
    }

    pub fn len(&self) -> usize {
        self.points.len() * self.seeds
    }

    pub fn scenario(&self, point: usize) -> Result<Scenario, Problems> {
        self.inputs.scenario(self.scenario, &self.points[point])
    }
}
