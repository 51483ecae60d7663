//! `quench tune --scenario` tunes a profile for a scenario's own traffic.

use std::num::NonZero;
use std::path::Path;

use anyhow::Result;
use quench_plot::format::{amount, number};
use quench_sim::Wanted;
use quench_verify::workload::{self, FINAL_SEEDS, Objective, Request, Score, Tuned, Untunable};

use super::{Arguments, ObjectiveName, comment};
use crate::input::Inputs;
use crate::writer::Writer;
use crate::{BadInput, memory, output, progress};

pub fn run(path: &Path, arguments: &Arguments) -> Result<()> {
    let inputs = Inputs::default();
    let scenario = inputs.scenario(path, &[])?;
    let fitting =
        memory::runs_that_fit(&scenario, &Wanted { ports_over_time: false, ..Wanted::default() })?;
    let jobs = std::thread::available_parallelism().unwrap_or(NonZero::<usize>::MIN).min(fitting);
    let writer = Writer::new("tune", arguments.force, inputs.paths())?;
    let file = arguments.out.as_ref().map(|path| writer.file(path)).transpose()?;
    let objective = match arguments.minimize {
        ObjectiveName::Tail => Objective::Tail,
        ObjectiveName::Pauses => Objective::Pauses,
    };
    let (profile, budget) = (arguments.profile.as_deref(), arguments.budget as usize);
    let request = Request { profile, objective, budget, jobs };
    let mut tuned =
        workload::tune(&scenario, &request, &progress::simulations).map_err(|error| {
            error
                .downcast::<Untunable>()
                .map_or_else(|other| other, |it| BadInput(it.to_string()).into())
        })?;
    if !tuned.improved {
        output::warn([
            "no setting was better without a loss of throughput, so the policy is unchanged; a larger --budget may find one",
        ]);
    } else if !tuned.after.keeps_throughput(&tuned.before, objective)
        || tuned.after.objective(objective) >= tuned.before.objective(objective)
    {
        output::warn([
            "the gain does not hold on the final seeds; a longer scenario leaves less to chance",
        ]);
    }
    tuned.policy.insert_str(0, &comment(&summary(&tuned)));
    file.map_or(Ok(()), |file| file.write(&tuned.policy))?;
    if arguments.json { output::json(&tuned) } else { output::show(tuned.policy.trim_end()) }
}

fn summary(Tuned { profile, runs, before, after, .. }: &Tuned) -> String {
    let figures = |score: &Score| {
        [
            ("time of the collectives", score.collectives_s.map(|it| amount("_s", it, 3))),
            ("p99 slowdown of the smallest flows", score.p99_slowdown.map(number)),
            ("mean slowdown from 100 KB to 1 MB", score.medium_slowdown.map(number)),
            ("mean slowdown over 1 MB", score.large_slowdown.map(number)),
            ("goodput of the long flows", score.long_flows_bps.map(|it| amount("_bps", it, 3))),
            ("unfinished", Some(number(score.unfinished))),
            (
                "pauses",
                (before.pauses + after.pauses > 0.0).then(|| format!("{:.0}", score.pauses)),
            ),
        ]
    };
    let both = figures(before).into_iter().zip(figures(after));
    let rows = both.filter_map(|((name, before), (_, after))| Some([name.into(), before?, after?]));
    let [first, .., last] = FINAL_SEEDS;
    format!(
        "The profile `{profile}`, tuned in {runs} runs. These are means over the seeds {first} to {last}, which the search did not use.\n{}",
        output::table(["", "before", "after"], 1, rows)
    )
}
