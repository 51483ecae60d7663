#![no_main]

use quench_congestion::qcn::{MAX_FEEDBACK, Notification};

libfuzzer_sys::fuzz_target!(|frame: &[u8]| {
    let Ok(notification) = Notification::parse(frame) else { return };
    assert!(notification.feedback <= MAX_FEEDBACK && notification.sampled_priority < 8);
    assert!(notification.quoted.len() <= 64 && notification.dscp().is_none_or(|dscp| dscp < 64));
    let padded = [frame, &[0xff; 8]].concat();
    assert_eq!(Notification::parse(&padded), Ok(notification));
});
