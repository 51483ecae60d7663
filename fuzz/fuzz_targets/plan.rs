//! Changes only the numbers of a policy and a fabric, so that most inputs reach the arithmetic.

#![no_main]

use std::sync::LazyLock;

use quench_fuzz::{FABRIC, POLICY, check_plan};
use quench_yaml::Source;
use serde_json::Value;

static FILES: LazyLock<[Value; 2]> =
    LazyLock::new(|| [POLICY, FABRIC].map(|text| serde_saphyr::from_str(text).unwrap()));

/// The values that start with a digit.
fn quantities(value: &mut Value) -> Vec<&mut Value> {
    match value {
        Value::Array(items) => items.iter_mut().flat_map(quantities).collect(),
        Value::Object(keys) => keys.values_mut().flat_map(quantities).collect(),
        Value::String(text) if !text.starts_with(|c: char| c.is_ascii_digit()) => Vec::new(),
        _ => vec![value],
    }
}

libfuzzer_sys::fuzz_target!(|edits: Vec<(u8, u16, i8)>| {
    let mut files = FILES.clone();
    let mut values: Vec<_> = files.iter_mut().flat_map(quantities).collect();
    let count = values.len();
    for (index, digits, exponent) in edits {
        let value = &mut *values[usize::from(index) % count];
        *value = match value.as_str().map(|text| text.rsplit_once(' ')) {
            Some(Some((_, unit))) => format!("{digits}e{} {unit}", exponent / 8),
            Some(None) => format!("{digits}/{}", 1u64 << (exponent as u8 % 64)),
            None => digits.to_string(),
        }
        .into();
    }
    let [policy, fabric] = files.map(|file| Source::new("input", &file.to_string()));
    let Ok(fabric) = quench_targets::read_fabric(&fabric) else { return };
    if let Ok((_, plan)) = quench_targets::read_policy(&policy, &fabric) {
        check_plan(&plan, &fabric);
    }
});
