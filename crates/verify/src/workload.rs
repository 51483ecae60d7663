//! Tunes one profile of a scenario's policy for that scenario's own traffic.
//!
//! The search is CMA-ES, over the logarithms of factors on the profile's present values. It uses one
//! seed. Two more choose among its best answers, and three others give the final figures.

mod profile;
mod score;

use std::num::NonZero;
use std::sync::Mutex;

use anyhow::Result;
use basin::{CmaEs, CostFunction, DenseMatrix, Executor, PopulationProgress};
use profile::Tunable;
pub use profile::Untunable;
use quench_policy::Policy;
use quench_scenario::Scenario;
pub use score::{Objective, Score};
use serde::Serialize;

use crate::Progress;
use crate::simulation::FiguresOnly;

const SEARCH_SEED: u64 = 1;
const CHOOSING_SEEDS: [u64; 2] = [2, 3];
pub const FINAL_SEEDS: [u64; 3] = [4, 5, 6];
const FINALISTS: usize = 3;
/// A generation has this many candidates, and its mean is simulated too.
const POPULATION: usize = 8;
/// The first generation spreads each value by about this many doublings.
const SPREAD: f64 = 1.5;
/// Pauses end only if flows both slow down earlier and recover faster, and either change alone is a loss.
/// That search therefore starts from the best point of a grid of the two, in doublings, and spreads less.
const EARLIER: [f64; 3] = [1.0, 3.0, 5.0];
const FASTER: [f64; 6] = [0.0, 2.0, 4.0, 5.0, 6.0, 7.0];
const GRID_SPREAD: f64 = 1.0;
/// The grid takes the runs of this many generations.
const GRID_GENERATIONS: usize = EARLIER.len() * FASTER.len() / (POPULATION + 1);
/// The runs beside the search: the policy as it is on all seeds, the finalists, and the answer.
const OTHER_RUNS: usize = 1 + (1 + FINALISTS) * CHOOSING_SEEDS.len() + 2 * FINAL_SEEDS.len();
pub const MIN_BUDGET: usize = OTHER_RUNS + POPULATION + 1;

pub struct Request<'a> {
    /// This may be `None` if the policy has only one profile that can be tuned.
    pub profile: Option<&'a str>,
    pub objective: Objective,
    /// The most runs to make, which is at least [`MIN_BUDGET`].
    pub budget: usize,
    pub jobs: NonZero<usize>,
}

/// Its fields are the JSON of `quench tune --scenario --json`.
#[derive(Debug, Clone, Serialize)]
pub struct Tuned {
    /// The text of the policy file.
    pub policy: String,
    pub profile: String,
    pub runs: usize,
    /// Whether any answer beat the policy as it was. If none did, `policy` is unchanged.
    pub improved: bool,
    /// The means over [`FINAL_SEEDS`].
    pub before: Score,
    pub after: Score,
}

struct Search<'a> {
    scenario: &'a Scenario,
    tunable: &'a Tunable,
    objective: Objective,
    baseline: Score,
    finish_one: &'a (dyn Fn() + Send + Sync),
    tried: &'a Mutex<Vec<(f64, Vec<f64>)>>,
}

impl Search<'_> {
    fn score(&self, policy: &Policy, seed: u64) -> Result<Score> {
        let mut scenario = self.scenario.clone();
        (scenario.policy, scenario.size_bins) = (policy.clone(), Some(score::SIZE_BINS.into()));
        let outcome = quench_sim::run(&scenario, seed, &mut FiguresOnly)?;
        (self.finish_one)();
        Ok(Score::of(&outcome))
    }

    /// Gives the exponents of the grid's best point, or of the policy itself if none beats it.
    fn best_of_grid(&self, jobs: NonZero<usize>) -> Result<Vec<f64>> {
        let row = |earlier: &f64| FASTER.map(|faster| self.tunable.exponents(*earlier, faster));
        let grid = Vec::from_iter(EARLIER.iter().flat_map(row));
        let costs = quench_sim::in_parallel(&grid, Some(jobs), |exponents| self.cost(exponents))?;
        let gains = costs.into_iter().zip(grid).filter(|(cost, _)| *cost < 0.0);
        let best = gains.min_by(|a, b| a.0.total_cmp(&b.0));
        Ok(best.map_or_else(|| self.tunable.exponents(0.0, 0.0), |(_, exponents)| exponents))
    }

    /// Gives the mean score of each policy over the seeds.
    fn mean_scores(
        &self,
        policies: &[Policy],
        seeds: &[u64],
        jobs: NonZero<usize>,
    ) -> Result<Vec<Score>> {
        let runs = Vec::from_iter(
            policies.iter().flat_map(|it| seeds.iter().map(move |seed| (it, *seed))),
        );
        let scores =
            quench_sim::in_parallel(&runs, Some(jobs), |(policy, seed)| self.score(policy, *seed))?;
        Ok(scores.chunks(seeds.len()).map(Score::mean).collect())
    }
}

impl CostFunction for &Search<'_> {
    type Param = Vec<f64>;
    type Output = f64;
    type Error = anyhow::Error;

    /// A policy that the fabric refuses costs more than any other, and less the nearer it is to the start.
    fn cost(&self, exponents: &Vec<f64>) -> Result<f64> {
        let Some(policy) = self.tunable.policy(exponents) else {
            (self.finish_one)();
            return Ok(1e6 + exponents.iter().map(|it| it * it).sum::<f64>());
        };
        let cost = self.score(&policy, SEARCH_SEED)?.cost(&self.baseline, self.objective);
        self.tried.lock().expect("no holder panics").push((cost, exponents.clone()));
        Ok(cost)
    }
}

/// Fails with [`Untunable`] if the scenario has nothing to tune, or nothing to tune for.
pub fn tune(scenario: &Scenario, request: &Request<'_>, progress: Progress<'_>) -> Result<Tuned> {
    let tunable = Tunable::new(scenario, request.profile)?;
    let generations = (request.budget - OTHER_RUNS) / (POPULATION + 1);
    let runs = OTHER_RUNS + generations * (POPULATION + 1);
    let (finish_one, tried) = (progress(runs), Mutex::default());
    let mut search = Search {
        scenario,
        tunable: &tunable,
        objective: request.objective,
        baseline: Score::default(),
        finish_one: &*finish_one,
        tried: &tried,
    };
    search.baseline = search.score(&scenario.policy, SEARCH_SEED)?;
    if request.objective == Objective::Pauses && search.baseline.pauses == 0.0 {
        let cause =
            "--minimize: the scenario has no pauses; give it more load, or leave the flag out";
        return Err(Untunable(cause.into()).into());
    } else if search.baseline.objective(request.objective).is_none() {
        let cause = "no flow with a size and no collective ends after the warm-up, so there is nothing to tune for; add a workload, or raise `duration`";
        return Err(Untunable(cause.into()).into());
    }

    let (start, spread, generations) = match request.objective {
        Objective::Pauses if generations > GRID_GENERATIONS => {
            (search.best_of_grid(request.jobs)?, GRID_SPREAD, generations - GRID_GENERATIONS)
        }
        _ => (vec![0.0; tunable.dimensions()], SPREAD, generations),
    };
    let solver = CmaEs::<_, DenseMatrix>::new(SEARCH_SEED, spread)
        .with_lambda(POPULATION)
        .with_parallel_evaluation();
    let start = PopulationProgress::from_point(start);
    // The executor evaluates one generation before its first iteration.
    let optimize =
        || Executor::new(&search, solver, start).max_iter(generations as u64 - 1).run().map(drop);
    rayon::ThreadPoolBuilder::new().num_threads(request.jobs.get()).build()?.install(optimize)?;

    let mut tried = tried.lock().expect("no holder panics").clone();
    tried.sort_by(|a, b| a.partial_cmp(b).expect("costs are numbers"));
    let best = tried.iter().take(FINALISTS).filter_map(|(_, exponents)| tunable.policy(exponents));
    let policies = Vec::from_iter([scenario.policy.clone()].into_iter().chain(best));
    let scores = search.mean_scores(&policies, &CHOOSING_SEEDS, request.jobs)?;
    let cost = |at: &usize| scores[*at].cost(&scores[0], request.objective);
    let allowed = (0..policies.len())
        .filter(|at| scores[*at].keeps_throughput(&scores[0], request.objective));
    let chosen = allowed.min_by(|a, b| cost(a).total_cmp(&cost(b))).unwrap_or(0);

    let compared = [&policies[0], &policies[chosen]].map(Policy::clone);
    let finals = search.mean_scores(&compared, &FINAL_SEEDS, request.jobs)?;
    Ok(Tuned {
        policy: serde_saphyr::to_string(&policies[chosen])?,
        profile: tunable.name(),
        runs,
        improved: chosen != 0,
        before: finals[0],
        after: finals[1],
    })
}
