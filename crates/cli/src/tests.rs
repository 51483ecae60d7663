//! Checks the rules that every command's help and flags must follow.

use std::collections::{BTreeMap, BTreeSet};

use clap::{Command, CommandFactory};

use crate::Arguments;

/// Returns every visible command, with the words that invoke it, such as `quench lab run`.
fn commands() -> Vec<(String, Command)> {
    let mut root = Arguments::command().disable_help_subcommand(true);
    root.build();
    let (mut waiting, mut all) = (vec![("quench".to_owned(), root)], Vec::new());
    while let Some((words, command)) = waiting.pop() {
        let inner = command.get_subcommands().filter(|inner| !inner.is_hide_set());
        waiting.extend(inner.map(|it| (format!("{words} {}", it.get_name()), it.clone())));
        all.push((words, command));
    }
    all
}

#[test]
fn every_help_has_an_example_of_its_command_that_parses() {
    for (words, command) in commands() {
        let text = command.get_after_help().unwrap_or_default().to_string().replace("\\\n", "");
        let (_, examples) =
            text.split_once("Example").unwrap_or_else(|| panic!("{words} has none"));
        let lines = examples.split("\n\n").next().unwrap().lines();
        let lines = Vec::from_iter(lines.filter_map(|line| Some(&line[line.find("quench ")?..])));
        assert!(!lines.is_empty() && lines.iter().all(|line| line.starts_with(&words)), "{words}");
        for line in lines {
            let typed = shlex::split(line.split(" > ").next().unwrap()).unwrap();
            Arguments::command().try_get_matches_from(typed).map_err(|e| e.to_string()).unwrap();
        }
    }
}

#[test]
fn everything_that_help_lists_is_described() {
    for (words, command) in commands() {
        assert!(command.get_about().is_some(), "{words}");
        for flag in command.get_arguments().filter(|flag| !flag.is_hide_set()) {
            let help = flag.get_help().unwrap_or_default().to_string();
            assert!(help.starts_with(|first: char| first != '['), "{words}: {}", flag.get_id());
        }
    }
}

/// `switch` and the models are exempt, because `switch` has bmv2's flags and each model has its
/// paper's symbols.
#[test]
fn a_flag_takes_the_same_kind_of_value_everywhere() {
    let mut kinds = BTreeMap::<_, BTreeSet<_>>::new();
    for (words, command) in commands() {
        if words == "quench switch" || words.starts_with("quench analyze ") {
            continue;
        }
        for flag in command.get_arguments() {
            let kind = flag.get_value_names().filter(|_| flag.get_action().takes_values());
            // `--out` is a file or a folder, and a sweep sets a key to several values.
            let kind = kind.map(|it| it[0].replace("DIR", "FILE").replace("VALUE,...", "VALUE"));
            kinds.entry(flag.get_long().map(String::from)).or_default().insert(kind);
        }
    }
    kinds.retain(|flag, kinds| flag.is_some() && kinds.len() > 1);
    assert_eq!(kinds, BTreeMap::new());
}
