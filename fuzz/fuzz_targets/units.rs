#![no_main]

use quench_congestion::units::{Bytes, Fraction, QueueSize, Rate, Time};
use quench_fuzz::check_value;

libfuzzer_sys::fuzz_target!(|text: &str| {
    check_value::<Rate>(text);
    check_value::<Bytes>(text);
    check_value::<Time>(text);
    check_value::<QueueSize>(text);
    check_value::<Fraction>(text);
});
