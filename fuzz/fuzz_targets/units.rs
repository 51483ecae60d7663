#![no_main]

use quench_fuzz::check_value;
use quench_units::{Bytes, Fraction, QueueSize, Rate, Time};

libfuzzer_sys::fuzz_target!(|text: &str| {
    check_value::<Rate>(text);
    check_value::<Bytes>(text);
    check_value::<Time>(text);
    check_value::<QueueSize>(text);
    check_value::<Fraction>(text);
});
