//! Parses the notation for a range of values.

/// Splits `FROM..TO`, `FROM to TO` or `FROM-TO` into its two ends.
pub fn split_range(text: &str) -> Option<(&str, &str)> {
    // The minus sign of an exponent, as in `1e-5` or `2^-4`, is part of one number.
    let hyphen = text.match_indices('-').find(|(at, _)| !text[..*at].ends_with(['e', 'E', '^']));
    let (from, to) = ["..", " to ", "–"]
        .into_iter()
        .find_map(|mark| text.split_once(mark))
        .or(hyphen.map(|(at, _)| (&text[..at], &text[at + 1..])))?;
    let (from, to) = (from.trim(), to.trim());
    // In `1...5`, the third point could belong to `.5`.
    (!from.is_empty() && !to.is_empty() && !text.contains("...")).then_some((from, to))
}
