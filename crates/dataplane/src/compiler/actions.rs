//! Finds the actions of tables, and declares the action profiles that indirect tables share.

use std::collections::HashSet;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};

use super::json::{self, Named};
use super::unsupported;
use crate::action_profile::ProfileSchema;
use crate::table::{Action, Parameter};

const MAX_ACTIONS: usize = 1024;
const MAX_PROFILES: usize = 1024;

/// An action profile, with the hash of its selector if it has one.
pub struct Profile<'a> {
    pub schema: Arc<ProfileSchema>,
    pub selector: Option<&'a json::Calculation>,
}

pub fn schema(action: &Named<json::Action>) -> Action {
    let parameter =
        |one: &Named<json::Parameter>| Parameter { name: one.name.clone(), bits: one.bitwidth };
    Action {
        name: action.name.clone(),
        parameters: action.runtime_data.iter().map(parameter).collect(),
    }
}

pub fn of_table<'a>(
    program: &'a json::Program,
    table: &json::Table,
) -> Result<Vec<&'a Named<json::Action>>> {
    let count = table.action_ids.as_ref().map_or(table.actions.len(), Vec::len);
    ensure!(count <= MAX_ACTIONS, unsupported("tables of more than 1,024 actions"));
    let all = &program.actions;
    let by_id = |&id: &u64| {
        let by_position = all.get(id as usize).filter(|action| action.id == id);
        let found = by_position.or_else(|| all.iter().find(|action| action.id == id));
        found.with_context(|| format!("there is no action {id}"))
    };
    let by_name = |name: &String| Ok(&all[json::position(all, "action", name)?]);
    match &table.action_ids {
        Some(ids) => ids.iter().map(by_id).collect(),
        None => table.actions.iter().map(by_name).collect(),
    }
}

pub fn profiles(program: &json::Program) -> Result<Vec<Profile<'_>>> {
    let tables = || program.pipelines.iter().flat_map(|control| &control.tables);
    let listed = program.pipelines.iter().flat_map(|control| &control.action_profiles);
    let listed = listed.map(|profile| (&profile.name, profile.selector.as_ref()));
    let of_tables =
        tables().filter_map(|it| Some((it.action_profile.as_ref()?, it.selector.as_ref())));
    let (mut profiles, mut names) = (Vec::new(), HashSet::new());
    for (name, selector) in listed.chain(of_tables).filter(|(name, _)| names.insert(*name)) {
        ensure!(profiles.len() < MAX_PROFILES, unsupported("more than 1,024 action profiles"));
        let (mut actions, mut seen) = (Vec::new(), HashSet::new());
        for table in tables().filter(|table| table.action_profile.as_ref() == Some(name)) {
            let own = of_table(program, table).with_context(|| format!("at `{}`", table.name))?;
            actions.extend(own.into_iter().filter(|it| seen.insert(&it.name)).map(schema));
            ensure!(
                actions.len() <= MAX_ACTIONS,
                unsupported("profiles of more than 1,024 actions")
            );
        }
        let schema =
            ProfileSchema { name: name.clone(), has_selector: selector.is_some(), actions };
        profiles.push(Profile { schema: schema.into(), selector });
    }
    Ok(profiles)
}
