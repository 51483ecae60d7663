#![no_main]

use std::sync::LazyLock;

use quench_fabric::Fabric;
use quench_fuzz::{check_file, check_plan};
use quench_policy::Policy;
use quench_yaml::Source;

static FABRIC: LazyLock<Fabric> = LazyLock::new(|| {
    quench_targets::read_fabric(&Source::new("fabric", quench_fuzz::FABRIC)).unwrap()
});

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let policy = check_file(bytes, Policy::parse)
        .filter(|policy| policy.senders().all(|(sender, _)| sender.runs_on_linux()));
    let in_two_steps = policy.and_then(|policy| quench_targets::plan(&policy, &FABRIC).ok());
    let in_one = Source::decode("input", bytes)
        .ok()
        .and_then(|s| quench_targets::read_policy(&s, &FABRIC).ok());
    assert_eq!(in_one.is_some(), in_two_steps.is_some());
    if let Some((_, plan)) = in_one {
        check_plan(&plan, &FABRIC);
    }
});
