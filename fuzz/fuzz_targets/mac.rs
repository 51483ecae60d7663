#![no_main]

use quench_units::ethernet::Mac;

libfuzzer_sys::fuzz_target!(|text: &str| quench_fuzz::check_value::<Mac>(text));
