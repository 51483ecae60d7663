//! Abbreviates long lists of names and numbers for messages.

use crate::printable;

const MAX_NAMES: usize = 8;

/// Joins the first few names, and counts the others.
pub fn list<'a>(names: impl IntoIterator<Item = &'a String>) -> String {
    let mut names = names.into_iter().map(String::as_str);
    let shown = names.by_ref().take(MAX_NAMES).collect::<Vec<_>>().join(",");
    match names.count() {
        0 => shown,
        more => format!("{shown} and {more} more"),
    }
}

/// Formats port ids, such as `port 5` or `ports 1-48,52`.
pub fn ports(ids: &[u32]) -> String {
    format!("{} {}", if ids.len() == 1 { "port" } else { "ports" }, ranges(ids))
}

/// Formats the ports of several switches, such as `s1,s2 ports 1-48 and s3 port 5`. Each switch's
/// ports must be sorted.
pub fn ports_of_switches<'a>(switches: impl IntoIterator<Item = (&'a String, Vec<u32>)>) -> String {
    const MAX_SETS: usize = 3;
    let (mut sets, mut more) = (Vec::<(Vec<u32>, Vec<&String>)>::new(), 0);
    for (name, ids) in switches {
        match sets.iter().position(|(known, _)| *known == ids) {
            Some(at) => sets[at].1.push(name),
            None if sets.len() < MAX_SETS => sets.push((ids, vec![name])),
            None => more += ids.len(),
        }
    }
    let set = |(ids, names): (Vec<u32>, Vec<_>)| {
        let each = if names.len() > MAX_NAMES { " switches," } else { "" };
        format!("{}{each} {}", printable(&list(names), 100), printable(&ports(&ids), 60))
    };
    let rest = (more > 0).then(|| format!("{more} more"));
    sets.into_iter().map(set).chain(rest).collect::<Vec<_>>().join(" and ")
}

/// Formats sorted numbers as ranges, such as `1-48,52`.
pub fn ranges(numbers: &[u32]) -> String {
    let runs = numbers.chunk_by(|a, b| a + 1 == *b).map(|run| match run {
        [first, .., last] => format!("{first}-{last}"),
        _ => run[0].to_string(),
    });
    runs.collect::<Vec<_>>().join(",")
}
