//! `quench policy check` validates and resolves a policy, with no controller.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use anyhow::Result;
use quench_analysis::review::Review;
use quench_describe::{PlanJson, Resolved};
use quench_policy::plan::ReactionPlan;
use quench_policy::{Plan, Policy};
use quench_verify::Simulation;
use quench_yaml::{Problems, names};
use serde::Serialize;

use super::verdict;
use crate::commands::status;
use crate::{config_db, input, output};

/// A reaction is compared with this many of those before it, so that the work stays linear.
const MAX_COMPARED: usize = 32;

#[derive(clap::Args)]
#[command(
    after_help = "Example: quench policy check examples/policies/qcn.yaml --fabric examples/fabric.yaml"
)]
#[command(mut_arg("strict", |strict| strict.requires("fabric")))]
#[command(mut_arg("simulate", |simulate| simulate.requires("fabric")))]
pub struct Arguments {
    /// The policy
    file: PathBuf,
    /// The switches, ports and hosts that exist
    #[arg(long, value_name = "FILE")]
    fabric: Option<PathBuf>,
    /// Print the resolved policy as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    strictness: super::Strictness,
}

#[derive(Serialize)]
struct Checked<'a> {
    #[serde(flatten)]
    plan: PlanJson<'a>,
    analysis: &'a Review,
    #[serde(skip_serializing_if = "Option::is_none")]
    simulation: Option<Simulation>,
}

impl Arguments {
    pub fn run(self) -> Result<()> {
        let source = input::source(&self.file)?;
        let Some(path) = &self.fabric else {
            let policy = Policy::parse(&source)?;
            output::warn(policy.unused_profiles().map(|finding| finding.in_one_line()));
            return match self.json {
                true => output::json(&policy),
                false => output::show(format_args!(
                    "{} is valid. Add --fabric to check it against the ports, and to see what is derived.",
                    self.file.display()
                )),
            };
        };
        let fabric = input::fabric(path).map_err(|found| {
            Policy::parse(&source).err().into_iter().fold(found, Problems::merge)
        })?;
        let (policy, plan) = quench_targets::read_policy(&source, &fabric)?;
        let (mut review, simulation) = self.strictness.review(&policy, &fabric, &plan)?;
        config_db::cite(&mut review, &fabric, path);
        let resolved = Resolved { policy: &policy, fabric: &fabric, plan: &plan };
        config_db::try_plan(&mut review, resolved, path);
        let runs = simulation.as_ref().and_then(verdict::runs_table);
        let warnings = quench_targets::warnings(&plan, &fabric);
        output::warn(&warnings);
        output::note(review.notes.iter().chain(&plan.nic_note()));
        if self.strictness.strict {
            review.deny_findings().inspect_err(|_| runs.iter().for_each(output::status))?;
        }
        output::warn(review.warnings());
        if self.json {
            return output::json(&Checked {
                plan: PlanJson::new(resolved, &warnings),
                analysis: &review,
                simulation,
            });
        }
        let parts = [
            Some(summary(resolved)),
            verdict::outlooks_table(&review),
            verdict::starts_table(&review),
            runs,
        ];
        output::show(Vec::from_iter(parts.into_iter().flatten()).join("\n\n"))
    }
}

fn summary(resolved: Resolved<'_>) -> String {
    let plan = resolved.plan;
    let ports =
        (0..plan.switches.len()).flat_map(|switch| quench_describe::ports(resolved, switch));
    let mut parts = vec![quench_describe::packet(resolved.fabric), status::ports_table(ports)];
    let mut senders: BTreeMap<String, Vec<&String>> = BTreeMap::new();
    for host in &plan.hosts {
        for sender in host.sender.into_iter().chain(host.roce_sender) {
            senders.entry(sender.to_string()).or_default().push(&host.name);
        }
    }
    for (sender, hosts) in senders {
        parts.push(format!("Sender on {}: {sender}", names::list(hosts)));
    }
    // Profiles whose reactions are the same share a description.
    let mut reactions: Vec<(String, BTreeSet<&str>)> = Vec::new();
    for reaction in &plan.reactions {
        let (text, profile) = (reaction_constants(plan, reaction), &*reaction.profile);
        match reactions.iter_mut().rev().take(MAX_COMPARED).find(|(known, _)| *known == text) {
            Some((_, profiles)) => _ = profiles.insert(profile),
            None => reactions.push((text, [profile].into())),
        }
    }
    parts.extend(reactions.into_iter().map(|(text, profiles)| {
        format!("Reaction of `{}` {text}", Vec::from_iter(profiles).join("` and `"))
    }));
    parts.join("\n\n")
}

fn reaction_constants(plan: &Plan, reaction: &ReactionPlan) -> String {
    let ReactionPlan { rate, dscp, .. } = reaction;
    let hosts = reaction.hosts.as_ref().map_or("every host".into(), names::list);
    let line = |(key, value)| format!("\n  {key}: {value}");
    format!(
        "on {hosts}, for DSCP {dscp}, ports of {rate} and an RTT of {}:{}",
        plan.rtt,
        quench_describe::reaction(reaction).into_iter().map(line).collect::<String>()
    )
}
