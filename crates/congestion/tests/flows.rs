//! Parses quoted packets, and the notifications that travel in UDP, from literal bytes.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use quench_congestion::flow::Quoted;
use quench_congestion::qcn::Malformed;
use quench_congestion::{dcqcn, qcn};

const ADDRESSES: [u8; 12] = [2, 0, 0, 0, 0, 3, 2, 0, 0, 0, 0, 1];

/// From 10.0.0.1 to 10.0.0.3 with DSCP 26 and CE, from the EtherType to the end of a UDP header.
#[rustfmt::skip]
fn ipv4(options: u8, fragment: u16, port: u16) -> Vec<u8> {
    [
        &[8, 0, 0x45 + options, 26 << 2 | 3, 5, 220, 0, 0][..],
        &fragment.to_be_bytes(),
        &[64, 17, 0, 0,  10, 0, 0, 1,  10, 0, 0, 3],
        &vec![1; 4 * usize::from(options)],
        &port.to_be_bytes(), &port.to_be_bytes(), &[5, 200, 0, 0],
    ].concat()
}

/// The same from fd00::1 to fd00::3 with DSCP 46.
#[rustfmt::skip]
fn ipv6(next_header: u8, port: u16) -> Vec<u8> {
    let address = |last| [&[0xfd][..], &[0; 14], &[last]].concat();
    [
        &[0x86, 0xdd, 0x6b, 0x80, 0, 0, 5, 180, next_header, 64][..],
        &address(1), &address(3),
        &port.to_be_bytes(), &port.to_be_bytes(), &[5, 180, 0, 0],
    ].concat()
}

fn shown(quote: &[u8]) -> Result<String, Malformed> {
    Ok(match Quoted::parse(&quote[..quote.len().min(64)])? {
        Quoted::Ip { flow, dscp } => format!("{flow}, {dscp}"),
        Quoted::Other { ethertype } => format!("{ethertype:#x}"),
    })
}

#[test]
fn a_quote_gives_ports_only_where_every_packet_of_the_flow_would() {
    let (whole, bare) = ("udp 10.0.0.1:7 > 10.0.0.3:7, 26", "udp 10.0.0.1 > 10.0.0.3, 26");
    for (quote, flow) in [
        (ipv4(0, 0x4000, 7), whole),
        (ipv4(9, 0, 7), whole),
        (ipv4(10, 0, 7), bare),
        (ipv4(0, 0x2000, 7), bare),
        (ipv4(0, 185, 7), bare),
        (ipv6(6, 7), "tcp [fd00::1]:7 > [fd00::3]:7, 46"),
        (ipv6(44, 7), "protocol 44 fd00::1 > fd00::3, 46"),
        (vec![0x89, 6], "0x8906"),
    ] {
        assert_eq!(shown(&quote).as_deref(), Ok(flow));
    }
    assert_eq!(shown(&ipv4(0, 0, 7)[..21]), Err(Malformed::Ip));
    assert_eq!(shown(&ipv4(0, 0, 7)[..25]), Err(Malformed::Truncated));
}

#[test]
fn a_qcn_notification_parses_in_a_plain_datagram_between_its_ports() {
    let feedback = |outer: Vec<u8>| {
        let frame = [&ADDRESSES[..], &outer, &[0, 16], &[0; 22]].concat();
        qcn::Notification::parse(&frame).map(|parsed| parsed.feedback)
    };
    assert_eq!([feedback(ipv4(0, 0, 8935)), feedback(ipv6(17, 8935))], [Ok(16); 2]);
    for other in [ipv4(1, 0, 8935), ipv4(0, 0x2000, 8935), ipv4(0, 0, 8936), ipv6(6, 8935)] {
        assert_eq!(feedback(other), Err(Malformed::Datagram));
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn any_answer_goes_back_and_quotes_the_flow_that_was_marked(
        is_ipv4: bool, is_tagged: bool,
        damage in prop::collection::vec((2..50usize, any::<u8>()), 0..4),
    ) {
        let mut packet = [if is_ipv4 { ipv4(0, 0, 7) } else { ipv6(17, 7) }, vec![0; 99]].concat();
        let is_whole = damage.is_empty();
        damage.into_iter().for_each(|(index, byte)| packet[index] = byte);
        let tag = if is_tagged { &[0x81, 0, 0, 9][..] } else { &[] };
        let answer = dcqcn::answer(&[&ADDRESSES, tag, &packet].concat());
        prop_assert!(answer.is_some() || !is_whole);
        if let Some((flow, answer)) = answer {
            prop_assert!(answer.starts_with(&[&ADDRESSES[6..], &ADDRESSES[..6], tag].concat()));
            let parsed = dcqcn::Notification::parse(&answer).unwrap();
            prop_assert_eq!((parsed.sender, parsed.quoted), (flow.destination, &packet[..64]));
            prop_assert!((0..answer.len()).all(|end| dcqcn::Notification::parse(&answer[..end]).is_err()));
        }
    }
}
