//! Flags that come from the environment or from a config file.
//!
//! A flag on the command line comes first, then its variable, and then the file.

use std::error::Error;
use std::ffi::OsString;
use std::num::ParseIntError;
use std::path::{Path, PathBuf};

use anyhow::Result;
use clap::parser::ValueSource;
use clap::{Arg, ArgAction, Command};
use quench_yaml::config::{self, Arity};
use quench_yaml::{Located, Problem, Problems, Source};

/// The keys that an operator's config file may set. A daemon's file may set every flag.
const OPERATOR_KEYS: [&str; 4] = ["controller", "tls_ca", "tls_cert", "tls_key"];

/// Gives each of a daemon's flags a variable of its own, such as `QUENCH_AGENT_TLS_CERT`. A daemon
/// must not take on the identity of the operator whose shell starts it.
pub fn from_environment(daemon: &'static str) -> impl Fn(Arg) -> Arg {
    move |flag| {
        let name = flag.get_id().as_str().to_uppercase();
        let keeps_own = flag.get_env().is_some() && !name.starts_with("TLS_");
        let flag = flag.hide_env_values(true);
        match keeps_own || !flag.get_action().takes_values() {
            true => flag,
            false => flag.env(format!("QUENCH_{daemon}_{name}")),
        }
    }
}

fn operator_file() -> Option<PathBuf> {
    let own = std::env::var_os("XDG_CONFIG_HOME").filter(|folder| !folder.is_empty());
    let own = own.map(PathBuf::from).or_else(|| Some(std::env::home_dir()?.join(".config")));
    let files = own.into_iter().chain(["/etc".into()]).map(|it| it.join("quench/config.yaml"));
    files.into_iter().find(|file| file.exists())
}

/// Adds the flags from the config file to `args`, and returns that file's path if it added any.
pub fn add_flags_from_file(root: Command, args: &mut Vec<OsString>) -> Result<Option<PathBuf>> {
    let mut root = root.ignore_errors(true);
    let Ok(all) = root.try_get_matches_from_mut(args.iter()) else { return Ok(None) };
    let (mut command, mut given) = (&root, &all);
    while let Some((name, inner)) = given.subcommand() {
        let Some(found) = command.find_subcommand(name) else { return Ok(None) };
        (command, given) = (found, inner);
    }
    let Ok(named) = given.try_get_one::<PathBuf>("config") else { return Ok(None) };
    if command.get_arguments().all(|flag| flag.get_id() != "config") {
        return Ok(None);
    }
    let is_daemon = ["agent", "controller"].contains(&command.get_name());
    let file = named.cloned().or_else(|| operator_file().filter(|_| !is_daemon));
    let Some(file) = file else { return Ok(None) };
    let flags = command.get_arguments().filter(|flag| match flag.get_id().as_str() {
        "config" | "help" => false,
        name => is_daemon || OPERATOR_KEYS.contains(&name),
    });
    let is_unset = |flag: &Arg| {
        matches!(given.value_source(flag.get_id().as_str()), None | Some(ValueSource::DefaultValue))
    };
    let more = read(&file, &Vec::from_iter(flags))?.into_iter().filter(|(flag, _)| is_unset(flag));
    let (before, end) = (args.len(), args.iter().position(|arg| arg == "--"));
    let end = end.unwrap_or(before);
    args.splice(end..end, more.map(|(_, arg)| arg));
    Ok((args.len() > before).then_some(file))
}

/// Returns each argument that the file stands for, with its flag.
fn read<'a>(file: &Path, flags: &[&'a Arg]) -> Result<Vec<(&'a Arg, OsString)>, Problems> {
    let arity = |flag: &Arg| match flag.get_action() {
        ArgAction::SetTrue => Arity::Boolean,
        ArgAction::Append => Arity::Many,
        _ => Arity::One,
    };
    let keys = Vec::from_iter(flags.iter().map(|flag| (flag.get_id().as_str(), arity(flag))));
    let (mut args, mut problems) = (Vec::new(), Vec::new());
    for (at, value) in config::read(&Source::read(file)?, &keys)? {
        let mut arg = OsString::from(format!("--{}", flags[at].get_long().unwrap_or_default()));
        if keys[at].1 != Arity::Boolean {
            problems.extend(validate(flags[at], &value));
            arg.push("=");
            arg.push(resolve_path(flags[at], &value, file));
        } else if *value == "false" {
            continue;
        }
        args.push((flags[at], arg));
    }
    Problems::of(problems).map(|()| args)
}

/// Resolves a relative path from the config file's folder, and expands `~/`. Other values stay as
/// they are.
fn resolve_path(flag: &Arg, value: &str, file: &Path) -> OsString {
    let is_path = |name: &clap::builder::Str| name == "FILE" || name == "DIR";
    if !flag.get_value_names().is_some_and(|names| names.iter().any(is_path)) {
        return value.into();
    }
    let at_home = value.strip_prefix("~/").and_then(|rest| Some(std::env::home_dir()?.join(rest)));
    at_home.unwrap_or_else(|| file.parent().unwrap_or(file).join(value)).into()
}

/// Runs the flag's own parser on a value, so that an error can name its place in the file.
fn validate(flag: &Arg, value: &Located<String>) -> Option<Problem> {
    let alone = Arg::new("value").long("value").value_parser(flag.get_value_parser().clone());
    let probe = Command::new("").arg(alone.value_delimiter(flag.get_value_delimiter()));
    let error = probe.try_get_matches_from(["", &format!("--value={}", **value)]).err()?;
    let choices =
        Vec::from_iter(flag.get_possible_values().iter().map(|it| it.get_name().to_owned()));
    let fix = match error.source() {
        Some(cause) if cause.is::<ParseIntError>() => "write a whole number".into(),
        Some(cause) => cause.to_string(),
        None if choices.is_empty() => "give it a value, or remove it".into(),
        None => format!("use one of {}", choices.join(", ")),
    };
    Some(value.location.problem(format!("`{}` cannot be `{}`", flag.get_id(), **value), fix))
}
