#![no_main]

use quench_congestion::dcqcn;
use quench_congestion::flow::Quoted;
use quench_congestion::qcn::{MAX_FEEDBACK, Notification};

libfuzzer_sys::fuzz_target!(|frame: &[u8]| {
    if let Some((flow, answer)) = dcqcn::answer(frame) {
        let answer = dcqcn::Notification::parse(&answer).unwrap();
        assert_eq!(answer.sender, flow.destination);
        assert!(
            matches!(Quoted::parse(answer.quoted), Ok(Quoted::Ip { flow: same, .. }) if same == flow)
        );
    }
    let _ = dcqcn::Notification::parse(frame);
    let Ok(notification) = Notification::parse(frame) else { return };
    assert!(notification.feedback <= MAX_FEEDBACK && notification.sampled_priority < 8);
    assert!(notification.quoted.len() <= 64);
    assert!(!matches!(Quoted::parse(notification.quoted), Ok(Quoted::Ip { dscp: 64.., .. })));
    let padded = [frame, &[0xff; 8]].concat();
    assert_eq!(Notification::parse(&padded), Ok(notification));
});
