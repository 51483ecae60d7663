//! `quench export sonic` prints the CONFIG_DB tables that a policy gives one switch, or a patch.

use std::path::PathBuf;

use anyhow::Result;
use quench_targets::sonic::{self, Config, Wanted};
use quench_yaml::Problems;

use super::device::{Files, Kind};
use crate::{BadInput, config_db, output};

const SONIC: Kind = Kind {
    is_one: sonic::is_sonic,
    one: "SONiC switch",
    many: "SONiC switches",
    targets: "`target: sonic`",
};

#[derive(clap::Args)]
#[command(after_help = "Examples:
  quench export sonic site/policy.yaml --fabric site/fabric.yaml --device leaf1
  quench export sonic site/policy.yaml --fabric site/fabric.yaml --patch leaf1.json")]
pub struct Arguments {
    #[command(flatten)]
    files: Files,
    /// Which switch, if the fabric has several [default: the one that --patch describes]
    #[arg(long, value_name = "NAME")]
    device: Option<String>,
    /// Print the least JSON patch for `config apply-patch`, from the switch's present config_db.json.
    /// Repeat it for files that are apart
    #[arg(long, value_name = "CONFIG_DB")]
    patch: Vec<PathBuf>,
    /// The output is JSON with or without this
    #[arg(long)]
    json: bool,
}

impl Arguments {
    pub fn run(self) -> Result<()> {
        let (fabric, policy, plan) = self.files.read()?;
        let given = config_db::read(&self.patch).map_err(Problems::from)?;
        let own_paths = |at: usize| config_db::paths(&self.files.fabric, &fabric.switches[at]);
        let switches =
            || (0..fabric.switches.len()).filter(|at| sonic::is_sonic(&fabric.switches[*at]));
        let by_name = switches()
            .find(|at| given.tables.metadata("hostname") == Some(&fabric.switches[*at].name));
        let described = by_name.or_else(|| {
            let path = self.patch.first()?.canonicalize().ok()?;
            switches().find(|at| {
                own_paths(*at).iter().any(|own| own.canonicalize().is_ok_and(|own| own == path))
            })
        });
        let described = described.map(|at| &*fabric.switches[at].name);
        let at = self.files.choose(&fabric, &SONIC, self.device.as_deref().or(described))?;
        let switch = &fabric.switches[at];
        if let Some(other) = described.filter(|name| *name != switch.name) {
            let cause = format!(
                "--patch: that is the configuration of {other}; give the one of {}",
                switch.name
            );
            return Err(BadInput(cause).into());
        }

        let db = match self.patch.is_empty() {
            true => config_db::read(&own_paths(at)).map_err(Problems::from)?,
            false => given,
        };
        if let Some((table, key, cause, fix)) = Config::new(&db.tables).ambiguity() {
            return Err(Problems::from(db.location(table, key).problem(cause, fix)).into());
        }
        let wanted = Wanted::new(&policy, &fabric, &plan, at);
        let of_switch = |text| format!("{}: {text}", switch.name);
        let translation =
            sonic::translate(wanted, &db.tables).map_err(|cause| BadInput(of_switch(cause)))?;
        output::warn(translation.warnings.iter().cloned().map(of_switch));
        if !self.patch.is_empty() {
            let patch = sonic::patch(&db.tables, &translation.tables);
            let whole_table = patch.iter().find(|it| it.path.len() == 1);
            if let Some(operation) = whole_table.filter(|_| !db.tables.has(sonic::schema::PORT)) {
                return Err(BadInput(format!(
                    "--patch: the patch would replace the whole table {}, but these files are only a \
                     part of the switch's configuration; give its config_db.json too",
                    operation.path[0]
                ))
                .into());
            }
            let warnings = [sonic::port_flaps, sonic::pool_warning];
            let warnings = warnings.iter().filter_map(|of| of(&db.tables, &translation.tables));
            output::warn(warnings.map(of_switch));
            return output::json(&patch);
        }
        if db.file_names().next().is_none() {
            output::note([
                "these tables are for a switch that has no QoS settings; for any other, use --patch",
            ]);
        }
        output::json(&translation.owned_tables())
    }
}
