//! Suggests a fix for an unknown name.

use std::cell::Cell;

/// Suggests the nearest of `known`, or lists them if none is near to `name`.
pub fn suggest<'a>(name: &str, known: impl IntoIterator<Item = &'a str> + Clone) -> String {
    nearest(name, known.clone())
        .map_or_else(|| list(known), |name| format!("did you mean `{name}`?"))
}

/// Finds the known name that `name` misspells, abbreviates or extends.
pub fn nearest<'a>(name: &str, known: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    const MAX_CHARS: usize = 80;
    const MIN_STEM: usize = 3;
    let name: String = name.chars().take(MAX_CHARS).flat_map(char::to_lowercase).collect();
    let near = |known: &'a str| {
        let other = known.to_lowercase();
        let distance = strsim::osa_distance(&name, &other);
        let same_stem = name.len().min(other.len()) >= MIN_STEM
            && (name.starts_with(&other) || other.starts_with(&name));
        (distance <= name.len() / 3 || same_stem).then_some((distance, known))
    };
    known.into_iter().filter_map(near).min_by_key(|(distance, _)| *distance).map(|(_, name)| name)
}

fn list<'a>(known: impl IntoIterator<Item = &'a str>) -> String {
    const MAX_LISTED: usize = 40;
    let mut known = known.into_iter();
    let listed: Vec<_> = known.by_ref().take(MAX_LISTED).map(|name| format!("`{name}`")).collect();
    let more = if known.next().is_some() { ", ..." } else { "" };
    match listed.is_empty() {
        true => "define it first, or remove this".into(),
        false => format!("use one of {}{more}", listed.join(", ")),
    }
}

/// Suggests among the names that a file defines. A file may have thousands of those and thousands
/// of unknown names, so after a budget of comparisons it only lists the first few.
#[derive(Default)]
pub struct Suggester {
    compared: Cell<usize>,
}

impl Suggester {
    pub fn suggest<'a>(
        &self,
        name: &str,
        known: impl ExactSizeIterator<Item = &'a str> + Clone,
    ) -> String {
        const MAX_COMPARISONS: usize = 100_000;
        if self.compared.get() > MAX_COMPARISONS {
            return list(known);
        }
        self.compared.set(self.compared.get() + known.len());
        suggest(name, known)
    }
}
