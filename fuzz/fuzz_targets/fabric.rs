#![no_main]

use quench_fuzz::{check_file, check_plan};
use quench_yaml::Source;

const POLICY: &str = "version: 1
profiles: {p: {ecn: {k: 1 KB}, qcn: {qeq: 1 ms}, sender: dctcp}}
apply: [{profile: p}]";

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Some(fabric) = check_file(bytes, quench_targets::read_fabric) else { return };
    for policy in ["version: 1", POLICY] {
        if let Ok((_, plan)) = quench_targets::read_policy(&Source::new("policy", policy), &fabric)
        {
            check_plan(&plan, &fabric);
        }
    }
});
