//! `quench analyze`. Its subcommands and their flags are made from the list of models.

use std::path::PathBuf;

use anyhow::Result;
use clap::error::ErrorKind;
use clap::{Arg, ArgMatches, Args, FromArgMatches};
use quench_analysis::study::{AnalysisResults, MAX_POINTS, MODELS, Model, Parameter, Presence};

use crate::progress::TaskProgress;
use crate::writer::{Force, Writer};
use crate::{BadInput, interrupt, output};

pub struct Command {
    model: &'static Model,
    matches: ArgMatches,
    results: Results,
}

#[derive(Args)]
struct Results {
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
    /// Also write the result, and plots as CSV and SVG, there
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    #[command(flatten)]
    force: Force,
}

impl Command {
    pub fn run(self) -> Result<()> {
        let Self { model, matches, results } = self;
        let plan = model.plan(|flag| matches.get_one::<String>(flag).cloned());
        let plan = plan.map_err(|refusal| BadInput(refusal.to_string()))?;
        interrupt::install_handler("a smaller COUNT in each range takes less time")?;
        let writer = Writer::new("analyze", results.force, Vec::new())?;
        let mut folder = results.out.map(|out| writer.folder(&out)).transpose()?;
        if let Some(folder) = &mut folder {
            folder.reserve(plan.file_names().into_iter().map(|name| (name, None)))?;
        }
        let study = {
            let progress = (plan.points() > 1).then(|| TaskProgress::new("analyze", plan.points()));
            plan.run(|| progress.iter().for_each(TaskProgress::finish_one))
        };
        match results.json {
            true => output::json(&study.json())?,
            false => output::show(describe(model, &study))?,
        }
        let Some(mut folder) = folder else { return Ok(()) };
        folder.write(study.files())?;
        folder.commit()
    }
}

fn describe(model: &Model, study: &AnalysisResults) -> String {
    let (header, rows) = study.table();
    let (verdict, table) =
        (study.verdict().join("\n"), output::table_of_any_width(header, 1, rows));
    format!("{verdict}\n\n{table}\n\nThe model assumes:\n- {}", model.assumptions.join("\n- "))
}

fn subcommand(model: &Model) -> clap::Command {
    let Model { name, about, example, .. } = *model;
    let more = format!(
        "Any quantity can be a range, for a sweep of up to {MAX_POINTS} points: FROM..TO, \
         FROM..TO:COUNT or FROM..TO:COUNT:log.\n\nExample: quench analyze {name} {example}"
    );
    let command = clap::Command::new(name).args(model.parameters.iter().map(flag));
    Results::augment_args(command).about(about).after_help(more)
}

fn flag(parameter: &Parameter) -> Arg {
    let Parameter { flag, help, presence, .. } = *parameter;
    // A negative value must reach the model, which accepts it or explains why not.
    let flag = Arg::new(flag).long(flag).help(help).allow_hyphen_values(true);
    let flag = flag.value_name(parameter.placeholder());
    match presence {
        Presence::Required => flag.required(true),
        Presence::Optional => flag,
        Presence::Default(value) => flag.default_value(value),
    }
}

impl FromArgMatches for Command {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let chosen = matches.subcommand().and_then(|(name, matches)| {
            Some((MODELS.iter().find(|model| model.name == name)?, matches))
        });
        let (model, matches) = chosen.ok_or(clap::Error::new(ErrorKind::MissingSubcommand))?;
        Ok(Self { model, results: Results::from_arg_matches(matches)?, matches: matches.clone() })
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        Self::from_arg_matches(matches).map(|command| *self = command)
    }
}

impl clap::Subcommand for Command {
    fn augment_subcommands(command: clap::Command) -> clap::Command {
        command.subcommands(MODELS.iter().map(subcommand)).subcommand_value_name("MODEL")
    }

    fn augment_subcommands_for_update(command: clap::Command) -> clap::Command {
        Self::augment_subcommands(command)
    }

    fn has_subcommand(name: &str) -> bool {
        MODELS.iter().any(|model| model.name == name)
    }
}
