//! Finds a program's objects by the names that users write.

use quench_yaml::suggest::suggest;
use quench_yaml::{Problem, SourceLocation, printable};

/// Finds the position of a name, or of the only one that ends in it, as P4Info's aliases do. `owner`
/// and `kind` are for the error.
pub fn find<'a>(
    wanted: &str,
    names: impl Iterator<Item = &'a str> + Clone,
    [owner, kind]: [&str; 2],
    location: &SourceLocation,
) -> Result<usize, Problem> {
    if let Some(at) = names.clone().position(|name| name == wanted) {
        return Ok(at);
    }
    let ends_in_it = |(_, name): &(usize, &str)| {
        name.strip_suffix(wanted).is_some_and(|start| start.ends_with('.'))
    };
    let (mut found, shown) = (names.clone().enumerate().filter(ends_in_it), printable(wanted, 80));
    match (found.next(), found.next()) {
        (Some((at, _)), None) => Ok(at),
        (Some((_, one)), Some((_, other))) => Err(location
            .problem(format!("`{shown}` may be `{one}` or `{other}`"), "write the whole name")),
        (None, _) => {
            Err(location
                .problem(format!("{owner} has no {kind} `{shown}`"), suggest(wanted, names)))
        }
    }
}
