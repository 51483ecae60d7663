#![no_main]

use quench_fuzz::{check_file, check_plan};
use quench_scenario::Scenario;
use quench_yaml::Source;

const POLICY: &str = include_str!("../../examples/policies/qcn.yaml");

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    // Whatever path the input names, no file is opened.
    let parse = |source: &Source| Scenario::parse(source, &|_| Ok(Source::new("policy", POLICY)));
    let Some(scenario) = check_file(bytes, parse) else { return };
    let fabric = scenario.fabric();
    assert_eq!(scenario.topology.delays().len(), fabric.hosts.len());
    check_plan(&quench_targets::plan(&scenario.policy, &fabric).unwrap(), &fabric);
});
