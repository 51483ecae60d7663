use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use quench_units::ethernet::Mac;
use quench_units::{Bytes, Fraction, Packets, QueueSize, Rate, Time, split_range};

#[test]
fn rates_in_every_usual_spelling() {
    for text in [
        "10 Gb/s",
        "10Gbps",
        "10gbit",
        "10 Gbit/s",
        "10000 Mb/s",
        "1e10 bps",
        "10\u{a0}Gb/s",
        "0.01 Tb/s",
        "10GBIT",
        "10_000_000 kbit / s",
        " +10 gigabits/second ",
        "10 gigabits per second",
        "10 Gb∕s",
        "10GbE",
        "10 GBE",
        "10GE",
        "10gige",
        "0.01TbE",
        "10 Gb/s (825627 pkt/s)",
    ] {
        assert_eq!(text.parse(), Ok(Rate(10_000_000_000)), "{text}");
    }
}

#[test]
fn queue_sizes_in_three_units() {
    let size = |text: &str| text.parse::<QueueSize>().unwrap();
    assert_eq!(size("65 pkt"), QueueSize::Packets(Packets(65)));
    assert_eq!(size("65Packets"), QueueSize::Packets(Packets(65)));
    assert_eq!(size("97.5 KB"), QueueSize::Bytes(Bytes(97_500)));
    assert_eq!(size("65 frames"), QueueSize::Packets(Packets(65)));
    for text in ["2 KiB", "2kib", "2 KIB", "2 kibibytes"] {
        assert_eq!(size(text), QueueSize::Bytes(Bytes(2048)), "{text}");
    }
    for text in ["80 us", "80µs", "80 μs", "0.08 ms", "80 usecs", "8e-5 s"] {
        assert_eq!(size(text), QueueSize::Time(Time(80_000)), "{text}");
    }
}

#[test]
fn what_a_size_comes_to_may_follow_it_and_no_other_remark() {
    for text in ["2 ms (24 pkt)", "2 ms (24 pkt, 450 cells)", "2 ms (1 cell)"] {
        assert_eq!(text.parse(), Ok(QueueSize::Time(Time(2_000_000))), "{text}");
    }
    assert!("2 ms (one way)".parse::<QueueSize>().is_err());
}

#[test]
fn a_range_has_two_ends() {
    for text in ["1e-5 s..2 ms", "1e-5 s to 2 ms", "1e-5 s-2 ms", "1e-5 s – 2 ms"] {
        assert_eq!(split_range(text), Some(("1e-5 s", "2 ms")), "{text}");
        assert!(text.parse::<Time>().unwrap_err().cause.contains("is a range"));
    }
    for text in ["1e-5 s", "2^-4", "-3", "3..", "1ms...5ms"] {
        assert_eq!(split_range(text), None, "{text}");
    }
}

#[test]
fn fractions_in_every_usual_spelling() {
    for text in ["1/16", "1 / 16", "0.0625", ".0625", "6.25%", "6.25 %", "2^-4", "6.25e-2"] {
        assert_eq!(text.parse(), Ok(Fraction::new(1, 16)), "{text}");
    }
    for text in ["1⁄16", "2**-4", "2^(−4)", "6.25％", "6.25 percent", "0.5/8"] {
        assert_eq!(text.parse(), Ok(Fraction::new(1, 16)), "{text}");
    }
    assert_eq!("½".parse(), Ok(Fraction::new(1, 2)));
    for text in
        ["1/1 6", "1 1/2", "1½", "2^(4", "1/0", "1/", "/2", "1/2/3", "half", "3^2", "2^99", "1e-30"]
    {
        assert!(text.parse::<Fraction>().is_err(), "{text}");
    }
}

#[test]
fn what_is_ambiguous_is_refused_with_its_cause() {
    let rate = |text: &str| text.parse::<Rate>().unwrap_err().cause;
    let size = |text: &str| text.parse::<QueueSize>().unwrap_err().cause;
    assert!(rate("100").contains("no unit"));
    assert!(rate("100 MB/s").contains("bits may be meant"));
    assert!(rate("1,5 Gb/s").contains("comma"));
    assert!(rate("-1 Gb/s").contains("negative"));
    assert!(rate("1e20 Tb/s").contains("too large"));
    assert!(rate("20 pkt").contains("does not fit"));
    assert!(size("20").contains("no unit"));
    assert!(size("30 kb").contains("bytes may be meant"));
    assert!(size("30 Kib").contains("bytes may be meant"));
    assert!(size("1 500 B").contains("space inside"));
    assert!(size("2.5 pkt").contains("whole number"));
    assert!(size("0.1 ns").contains("too small"));
}

#[test]
fn a_rate_that_may_be_bits_or_bytes_is_offered_as_both() {
    for text in ["250 MB/s", "250MBps", "250M", "0.25 G"] {
        let fix = text.parse::<Rate>().unwrap_err().fix;
        assert_eq!(fix, "write `250 Mb/s` if it is bits, or `2 Gb/s` if it is bytes");
    }
}

#[test]
fn quantities_print_as_people_write_them() {
    assert_eq!(Rate(2_500_000_000).to_string(), "2.5 Gb/s");
    assert_eq!(Bytes(1500).to_string(), "1500 B");
    assert_eq!(Bytes(150_000).to_string(), "150 KB");
    assert_eq!(Time(15_000_000).to_string(), "15 ms");
    assert_eq!(Fraction::new(1, 128).to_string(), "1/128");
    assert_eq!(Fraction::new(1, 100).to_string(), "1%");
}

#[test]
fn mac_addresses_in_every_usual_spelling() {
    for text in [
        "02:00:00:00:0a:01",
        "02-00-00-00-0A-01",
        "2:0:0:0:a:1",
        "0200.0000.0a01",
        "020000000a01",
        "0200-0000-0a01",
        "020000-000a01",
        "02 00 00 00 0a 01",
        "02–00–00–00–0a–01",
        "0x020000000A01",
    ] {
        assert_eq!(text.parse(), Ok(Mac([2, 0, 0, 0, 10, 1])), "{text}");
    }
    for text in ["", "02:00:00:00:0a", "02:00:00:00:0a:+1", "02::00:00:0a:01", "10.0.0.1"] {
        assert!(text.parse::<Mac>().is_err(), "{text}");
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 2000, ..Default::default() })]

    #[test]
    fn what_is_printed_parses_back(bits: u64, shift in 0..64u32, denominator in 1..2000u64) {
        let n = bits >> shift;
        prop_assert_eq!(Rate(n).to_string().parse(), Ok(Rate(n)));
        for size in [QueueSize::Packets(Packets(n)), QueueSize::Bytes(Bytes(n)), QueueSize::Time(Time(n))] {
            prop_assert_eq!(size.to_string().parse(), Ok(size));
        }
        let fraction = Fraction::new(n, denominator);
        prop_assert_eq!(fraction.to_string().parse(), Ok(fraction));
        prop_assert_eq!(Mac::from_bits(bits).to_string().parse(), Ok(Mac::from_bits(bits)));
    }

    #[test]
    fn any_text_gives_a_stable_value_or_an_error_that_quotes_it(
        text in r"[0-9._]{0,30}([eE][+-]?[0-9]{0,20})?[ ,^/]?[0-9kMGTiBbpstµ%/:.-]{0,26}|\PC{0,12}",
    ) {
        macro_rules! check {
            ($($unit:ty),*) => {$(
                match text.parse::<$unit>() {
                    Ok(value) => prop_assert_eq!(value.to_string().parse(), Ok(value)),
                    Err(error) => prop_assert!(error.cause.contains(&text)),
                }
            )*};
        }
        check!(Rate, Bytes, Time, QueueSize, Fraction, Mac);
    }
}
