//! Files of flow sizes and traces, in the forms that other simulators and spreadsheets write.

use std::cell::Cell;
use std::io::{self, Write};

use proptest::prelude::*;
use quench_scenario::{Arrival, Arrivals, Scenario, Sizes, Trace};
use quench_units::{Bytes, Time};
use quench_yaml::{Problems, Source};

/// A packet of 1500 B, less 20 B of IPv4 and 32 B of TCP with timestamps.
const PAYLOAD: u64 = 1448;

fn scenario(workloads: &str) -> Source {
    let star = "{kind: star, senders: 3, rate: 10 Gb/s, rtt: 10 us, buffer: 100 pkt}";
    Source::new("s.yaml", &format!("version: 1\ntopology: {star}\nworkloads: [{workloads}]"))
}

/// It also checks that the scenario reads the same once it is written out.
fn parse(workload: &str, file: &str) -> Result<Scenario, Problems> {
    let read = Scenario::parse(&scenario(workload), &|name| Ok(Source::new(name, file)))?;
    let copy = |name: &str| Ok(read.attached_files().find(|it| it.name() == name).unwrap().clone());
    let again = Scenario::parse(&Source::new("s.yaml", &read.files()[0].1), &copy).unwrap();
    assert_eq!(again.files(), read.files());
    Ok(read)
}

fn sizes(keys: &str, file: &str) -> Result<(Sizes, Vec<String>), Problems> {
    let scenario = parse(&format!("{{sizes: f.txt, load: 50%, {keys}}}"), file)?;
    let Arrivals::Poisson { sizes, .. } = &scenario.workloads[0].arrivals else { panic!() };
    Ok((sizes.value.clone(), scenario.warnings()))
}

fn trace_of(scenario: &Scenario) -> &Trace {
    let Arrivals::Trace { trace } = &scenario.workloads[0].arrivals else { panic!() };
    &trace.value
}

/// Gives the flows without their ports, which only some forms have.
fn trace(keys: &str, file: &str) -> Result<(Vec<Arrival>, Vec<String>), Problems> {
    let scenario = parse(&format!("{{trace: f.txt, {keys}}}"), file)?;
    let flows = trace_of(&scenario).arrivals().map(|flow| Arrival { port: 0, ..flow.unwrap() });
    Ok((flows.collect(), scenario.warnings()))
}

#[test]
fn a_trace_keeps_the_destination_port() {
    for file in ["0 2 3 4791 5000 2", "src,dst,bytes,port,start\n0,2,5000,4791,0"] {
        let scenario = parse("{trace: f.txt}", file).unwrap();
        assert_eq!(trace_of(&scenario).arrivals().next().unwrap().unwrap().port, 4791);
    }
}

fn flow(hosts: [u32; 2], bytes: u64, nanoseconds: u64) -> Arrival {
    Arrival { hosts, size: Bytes(bytes), start: Time(nanoseconds), stop: None, port: 0 }
}

#[test]
fn a_distribution_is_straight_between_its_points_however_it_is_typed() {
    for (keys, file) in [
        ("", "0 0\n1000 50\n5000 100\n"),
        ("", "size,cdf\r\n0,0\r\n1e3,0.5\r\n5000.0,1\r\n\r\n"),
        ("", "# Ours.\n 0\t0%\n1000;50%\n5000, 100 # the largest"),
        ("", "Table 3\nFlow size\n0 0\r1000 50\r5000 100"),
        ("", "Flow size (KB),CDF\n0,0\n1,0.5\n5,1"),
        ("", "# Packet trace\n0 0\n1000 0.5\n5000 1"),
        ("", "# Flow size distribution, web search\n0 0\n1000 0.5\n5000 1"),
        ("", "# size_kb weight\n0 0\n1 0.5\n5 1"),
        ("", "# cdf size_kb\n0 0\n0.5 1\n1 5"),
        ("", "bytes weight cdf\n0 1 0\n1000 1 0.5\n5000 1 1"),
        ("unit: B", "0 1 0\n1000 1 0.5\n5000 1 1"),
        ("unit: 500 B", "0 0 0\n2 7 50\n10 3 100"),
        ("unit: bytes", "1750.0\n0 0\n1000 0.5\n5000 1"),
    ] {
        let (sizes, warnings) = sizes(keys, file).unwrap();
        assert_eq!((sizes.mean(), warnings), (0.5 * 500.0 + 0.5 * 3000.0, vec![]), "{file}");
        assert_eq!([0.0, 0.25, 0.5, 0.75].map(|part| sizes.quantile(part).0), [1, 500, 1000, 3000]);
    }
    assert_eq!(sizes("", "700 30\n900 100").unwrap().0.quantile(0.2), Bytes(700));
}

#[test]
fn sizes_in_packets_are_whole_payloads() {
    let (sizes, _) = sizes("unit: pkt", "1 1 0\n1 1 0.5\n6 1 1").unwrap();
    assert_eq!(sizes.mean(), (0.5 * 1.0 + 0.5 * 3.5) * PAYLOAD as f64);
    let drawn = [0.2, 0.54, 0.56, 0.99].map(|part| sizes.quantile(part).0);
    assert_eq!(drawn, [1, 1, 2, 6].map(|packets| packets * PAYLOAD));
}

#[test]
fn the_mean_on_the_first_line_says_whether_only_the_listed_sizes_are_drawn() {
    let rows = "1000 0\n3000 0.5\n9000 1";
    let read = |mean| sizes("unit: B", &format!("{mean}\n{rows}")).unwrap();
    let figures =
        |(it, warnings): (Sizes, Vec<_>)| (it.mean(), it.quantile(0.75).0, warnings.len());
    assert_eq!(figures(read(6000)), (6000.0, 9000, 0));
    assert_eq!(figures(read(4000)), (4000.0, 6000, 0));
    assert!(
        read(7000).1[0].starts_with("f.txt:1:1: the mean of the sizes is 6000.0, and not 7000")
    );
}

#[test]
fn a_trace_gives_the_same_flows_in_each_form() {
    let both = vec![flow([0, 2], 5000, 0), flow([1, 3], 700, 3000)];
    for (keys, file) in [
        ("", "1 3 3 100 700 2.000003\n0 2 3 100 5000 2\n"),
        ("", "2 \n0 2 3 100 5000 2\n1 3 3 100 700.9 2.000003\n\nFirst comes the count.\n...\n"),
        ("", "2\n0 2 3 5000 2.000001000\n1 3 3 700 2.000004000"),
        ("", "h1 h3 3 100 5000 0\n1 3 3 100 700 3e-6"),
        (
            "",
            "Run 3 of 5\nh1 to h3\n2\nsrc dst pg dport size start_time\nh1 h3 3 9 5000 0\n1 3 3 9 700 3e-6",
        ),
        ("", "src,dst,priority,bytes,port,start\n0,2,3,5000,100,0\n1,3,3,700,100,0.000003"),
        ("", "start_us;size_kb;dst;src\n7;5;h3;h1\n10;0.7;h4;h2"),
        ("", "# srcId dstId flowSizeKB startTimeMs\n0 2 5 0\n1 3 .7 0.003"),
        ("", "src dst size [B] time [µs]\n0 2 5000 1\n1 3 700 4"),
        (
            "",
            ",From,To,Note,Size (bytes),Start time (us),\n0,h1,h3,,5000,0,\n1,h2,h4,\"a, b\",700,3,",
        ),
        (
            "",
            "job\tsource\tdestination\tsize\tstart\nweb search\th1\th3\t5 KB\t1 ms\n\th2\th4\t700 B\t1003 us",
        ),
        ("", "src dst size start_ns\n0 2 5000 1700000000000000001\n1 3 700 1700000000000003001"),
        (
            "",
            "from,to,bytes,start_s,completion_s,slowdown\nh2,h4,700,3e-6,1e-5,1.0\nh1,h3,5000,0.0,2e-5,1.0",
        ),
        ("columns: [src, skip, dst, size, gap_us]", "0 x 2 5000 4\n1 y 3 700 3"),
        ("columns: 'start_us,src,dst,size', unit: 100 B", "a b c d\n0 0 2 50\n3 1 3 7"),
    ] {
        assert_eq!(trace(keys, file).expect(file), (both.clone(), vec![]), "{file}");
    }
}

#[test]
fn ns3_rdma_has_packets_a_start_and_a_stop() {
    let expected = |payload: u64| {
        let stop = Some(Time::from_secs(5));
        let flows = [flow([1, 0], 4000 * payload, 0), flow([2, 0], 4000 * payload, 1_000_000_000)];
        (flows.map(|flow| Arrival { stop, ..flow }).to_vec(), vec![])
    };
    let note = "\n\nFirst line: flow #\nsrc dst priority packet# start_time end_time";
    let (file, whole) =
        ("2\n1 0 3 4000 1.0 6.0\n2 0 3 4000 2.0 6.0", "1 0 3 4000 1 6\n2 0 3 4000 2 6");
    assert_eq!(trace("", &format!("{file}{note}")).unwrap(), expected(PAYLOAD));
    assert_eq!(trace("unit: 1000 B", file).unwrap(), expected(1000));
    assert_eq!(trace("columns: ns3-rdma", whole).unwrap(), expected(PAYLOAD));
    let heading = "src dst priority packet# start_time stop_time";
    assert_eq!(trace("", &format!("{heading}\n{whole}")).unwrap(), expected(PAYLOAD));
    assert_eq!(trace("columns: hpcc", whole).unwrap().0, [flow([1, 0], 1, 0), flow([2, 0], 2, 0)]);
}

#[test]
fn tiny_flows_and_late_starts_do_not_hide_the_form_of_hpcc() {
    for (file, bytes) in [
        ("0 1 3 100 1 2.0\n0 1 3 100 900 2.1", [1, 900]),
        ("0 1 3 100 500.0 1700000000.5\n0 1 3 100 600.0 1700000001.5", [500, 600]),
    ] {
        assert!(trace("", file).unwrap().0.iter().map(|flow| flow.size.0).eq(bytes), "{file}");
    }
}

#[test]
fn what_a_trace_leaves_out_or_assumes_is_a_warning() {
    for (file, flows, said) in [
        ("1\n0 2 3 100 5 0\nh1 h2 3 100 5 0", 1, "f.txt:3:1: the flows from here on are left out"),
        ("0", 0, "f.txt:1:1: this trace has no flows"),
        (
            "src dst pg port vol t0\n0 2 3 100 5 0",
            1,
            "f.txt:1:1: by this heading, no column holds the size",
        ),
    ] {
        let (read, warnings) = trace("", file).unwrap();
        assert!(read.len() == flows && warnings[0].starts_with(said), "{file}: {warnings:?}");
    }
}

#[test]
fn a_form_that_is_not_clear_is_refused_with_the_key_that_settles_it() {
    for file in ["6 1 0.5\n9 1 1", "7.5\n6 0.5\n9 1", "size_bits,cdf\n8,1"] {
        assert!(sizes("", file).unwrap_err()[0].fix.contains("`unit: "), "{file}");
    }
    for file in [
        "1 0 3 4000 1 6",
        "1 0 3 4000 1.5 0",
        "1 0 3 4000 1.0 6.0\n1 0 3 4000 7.0 6.0",
        "1 0 3 4000 2 6\n2 0 3 4000 7 6",
        "1 0 3 4000 2 6\n2 0 3 4000 3 6\n2 0 3 4000 9000 6",
        "0 1 0.001 50000 100",
        "0 1 0.001 100 50000 7",
        "0 1 3 0.001 50000 7",
        "src,dst,size,start_us,stop_ticks\n0,1,5000,0,9",
        "# src,dst,size,start_us,stop_ticks\n0,1,5,1,9",
        "0 2 3 5000000 100 0",
        "0 2 5000 0",
        "0 2 5000 1 2",
        "src,dst,priority,volume,port,start\n0,2,3,5000,100,0",
        "src,dst,priority,port,size,start_ticks\n0,2,3,100,5000,0",
        "src,dst,priority,port,size_Kb,start\n0,2,3,100,5000,0",
        "src,dst,packets,bytes,start\n0,2,3,5000,0",
    ] {
        assert!(trace("", file).expect_err(file)[0].fix.contains("`columns: "), "{file}");
    }
}

#[test]
fn a_form_is_not_guessed_against_a_title() {
    let (six, five) = ("0 1 3 50000 100 0", "0 1 3 50 100");
    for (title, row) in [
        ("src dst pg bytes port start time", six),
        ("# client server prio bytes port start", six),
        ("# format: client server a bytes c start", six),
        ("# src_ip dst_ip pg dport size_kb start_us", six),
        ("# format: src dst prio size_kb start_us", five),
        ("#<src> <dst> <pg> <dport> <size (KB)> <start time (us)>", six),
        ("# src dst pg dport size start time (ticks)", six),
        ("# format: dst src x y z", five),
        ("# id client server size start", five),
        ("# The size is in bytes, with the start in us", five),
        ("# Each line has the src, dst, prio, bytes, port and start of one flow", six),
    ] {
        let problems = trace("", &format!("{title}\n{row}")).expect_err(title);
        assert!(problems[0].fix.contains("`columns: "), "{title}");
        assert!(problems.to_string().starts_with("f.txt:1:1: "), "{title}: {problems}");
    }
    for title in [
        "src dst pg dport size start time",
        "# format: src dst pg dport size start",
        "# client server prio port bytes start",
        "#<src> <dst> <pg> <dport> <flow size (bytes)> <start time (seconds)>",
        "# Each line has the src, dst, prio, port, bytes and start of one flow",
        "# 2 flows from h1 to h3",
        "# Traffic to the cache from the web servers",
        "# The receiver gets 50 KB from each sender",
        "# Packet trace, start at 2 s",
        "# Made with t_max 5",
    ] {
        let read = trace("", &format!("{title}\n{six}")).expect(title);
        assert_eq!(read, (vec![flow([0, 1], 100, 0)], vec![]), "{title}");
    }
}

#[test]
fn a_row_of_data_is_never_taken_for_a_title() {
    let columns = "columns: [skip, skip, skip, src, dst, size, start, skip]";
    let row = "tcp,web,f1,0,1,50000,0,ok\n";
    for (keys, above, row) in [
        (columns, "", row),
        (columns, "Run 3 of 5\na,b,c,d,e,f,g,h\n", row),
        ("", "# kind,app,src,dst,size,start,a,b\n", "tcp,web,0,1,50000,0,x,y\n"),
    ] {
        let read = trace(keys, &format!("{above}{row}{row}")).expect(above);
        assert_eq!(read, (vec![flow([0, 1], 50_000, 0); 2], vec![]), "{above}");
    }
    assert!(trace(columns, &format!("1\n{row}{row}")).unwrap().1[0].contains("are left out"));
    let (tagged, good) = ("columns: [src, dst, size, start, skip, skip]", "h1,h2,50000,0,tcp,web");
    for (keys, above, bad, good, said) in [
        (tagged, "", "H1,H2,50000,0,tcp,web", good, "no host H1"),
        ("", "# src,dst,size,start,a,b\n", "H1,H2,50000,0,tcp,web", good, "no host H1"),
        (tagged, "", "H1,H2,50000,0,tcp", good, "has 5 values"),
        (columns, "", "tcp,web,f1,0,1,big,now,ok", row, "`big` is not a number"),
        ("", "", "H1 H2 high 100 5000 0", "0 1 3 100 5000 0", "is no priority"),
    ] {
        let problems = trace(keys, &format!("{above}{bad}\n{good}")).expect_err(bad).to_string();
        assert!(problems.contains(said), "{bad}: {problems}");
    }
}

#[test]
fn a_mistake_is_named_at_its_line() {
    let (of_sizes, of_trace) = (|file| sizes("", file).err(), |file| trace("", file).err());
    let long = format!("0 1 3 100 5 0\n{}", "9".repeat(70_000));
    for (problems, said) in [
        (of_sizes("0 0\n10 60\n20 50"), "f.txt:3:1: this line is below"),
        (of_sizes("10 0\n20 97"), "f.txt:2:1: the distribution ends at 97"),
        (of_sizes("6 0.5\n9 1 1"), "f.txt:2:1: this line has 3 values, where 2"),
        (of_sizes("6 1 1 1"), "f.txt:1:1: this line has 4 values"),
        (of_sizes("0 0\n10 0,5"), "f.txt:2:1: `0,5` is not a number"),
        (of_sizes("l0 0.5\n20 1"), "f.txt:1:1: `l0` is not a number"),
        (of_sizes("size,cdf\n,0.5\n20,1"), "f.txt:2:1: this line has 1 values"),
        (of_trace("src,dst,size,start\n0,1,5,"), "f.txt:2:1: a cell of this line is empty"),
        (of_sizes(""), "f.txt: it has no sizes"),
        (sizes("unit: pkt", "bytes cdf\n9 1").err(), "f.txt:1:1: the sizes are in units of 1 B"),
        (sizes("unit: us", "9 1").err(), "`us` is not a unit of size"),
        (sizes("columns: hpcc", "9 1").err(), "`columns` belongs to a `trace`"),
        (of_trace(""), "f.txt: only 0 flows follow"),
        (of_trace("3\n0 1 3 100 5 0"), "f.txt:1:1: only 1 flows follow"),
        (of_trace("0 4 3 100 5 0"), "f.txt:1:1: the topology has no host 4"),
        (of_trace("h9 h1 3 100 5 0\n0 1 3 100 5 0"), "f.txt:1:1: the topology has no host h9"),
        (of_trace("a b 3 5 0\n0 1 3 5 0"), "f.txt:1:1: the topology has no host a"),
        (of_trace("h1 h2 5\n0 1 3 5 0"), "f.txt:1:1: this line has 3 values"),
        (
            of_trace("job src dst size start\nx y z ? 0\nx 0 1 5 0"),
            "f.txt:2:1: the topology has no host y",
        ),
        (of_trace("src dst size start\n0 1 3 5 0"), "f.txt:2:1: this line has 5 values, where 4"),
        (of_trace("1 1 3 100 5 0"), "no path leads from host 1 to host 1"),
        (of_trace("0 1 3 100 0 0"), "f.txt:1:1: this flow has no bytes"),
        (of_trace("0 1 3 5 1700000000000"), "f.txt:1:1: the time 1700000000000 is too large"),
        (of_trace("0 1 3 5 0\r\n0 1\0 3 5 0"), "f.txt:2:4: here is the control character"),
        (of_trace(&long), "f.txt:2:1: this line is longer than 64 KiB"),
        (trace("columns: ns3-rdma", "0 1 3 5 2 1").err(), "f.txt:1:1: this flow stops at 1 s"),
        (trace("columns: [src, dst, size, t, stop_ticks]", "").err(), "`stop_ticks` is no known"),
        (of_trace("src,dst,size,start,stop_ticks\n0,1,5,0,9"), "the unit of column 5 is not known"),
        (trace("columns: [src, dst, size]", "").err(), "no column holds the start"),
        (trace("columns: [src, dst, size, strat]", "").err(), "`strat` is no known column"),
    ] {
        let problems = problems.expect(said).to_string();
        assert!(problems.contains(said), "{said}: {problems}");
    }
}

#[test]
fn a_file_that_many_workloads_name_is_read_and_copied_once() {
    let (loads, file) = (Cell::new(0), "1\n0 1 3 5 0\n0 1 3 5 0");
    let load = |name: &str| {
        loads.set(loads.get() + 1);
        Ok(Source::new(name, file))
    };
    let read =
        Scenario::parse(&scenario(&"{trace: f.txt}, {trace: ./f.txt},".repeat(32)), &load).unwrap();
    assert_eq!((loads.get(), read.attached_files().count(), read.warnings().len()), (1, 1, 1));
}

#[test]
fn scenarios_that_share_a_source_share_no_flows_unless_they_read_it_alike() {
    let file = Source::new("f.txt", "0 1 3 5 0");
    let sizes = ["B", "KB", "B"].map(|unit| {
        let scenario = scenario(&format!("{{trace: f.txt, unit: {unit}}}"));
        let read = Scenario::parse(&scenario, &|_| Ok(file.clone())).unwrap();
        trace_of(&read).arrivals().next().unwrap().unwrap().size.0
    });
    assert_eq!(sizes, [5, 5000, 5]);
}

#[test]
fn only_a_trace_may_pass_16_mib_and_its_copy_is_of_the_bytes_that_were_read() {
    let comment = format!("#{}\r\n", " ".repeat(1000));
    let text = format!("\u{feff}0 1 3 5 2\r\n{}h3 h2 3 7 1", comment.repeat(8400));
    let bytes = Vec::from_iter(text.encode_utf16().flat_map(u16::to_le_bytes));
    let mut file = tempfile::NamedTempFile::new().unwrap();
    file.write_all(&bytes).unwrap();
    let source = Source::open(file.path()).unwrap();
    let parse = |workload| Scenario::parse(&scenario(workload), &|_| Ok(source.clone()));

    let read = parse("{trace: f}").unwrap();
    let flows = trace_of(&read).arrivals().map(Result::unwrap);
    assert!(flows.eq([flow([2, 1], 7, 0), flow([0, 1], 5, 1_000_000_000)]));
    assert_eq!((trace_of(&read).flows, trace_of(&read).last_start), (2, Time::from_secs(1)));
    assert!(parse("{sizes: f, load: 1}").unwrap_err()[0].cause.contains("larger than 16 MiB"));
    assert!(Source::read(file.path()).unwrap_err().cause.contains("larger than 16 MiB"));

    let mut copy = Vec::new();
    io::copy(&mut read.attached_files().next().unwrap().reader(), &mut copy).unwrap();
    assert!(copy == bytes);
    file.write_all(b"\n\0").unwrap();
    assert!(io::copy(&mut source.reader(), &mut io::sink()).is_err());
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: prop::test_runner::RngSeed::Fixed(7), ..Default::default() })]

    #[test]
    fn any_file_is_refused_or_gives_sizes_that_rise(
        file in "(([0-9]{1,2}|1e3|-1|nan|x|size|cdf|\"|#)[ ,;\n]){0,6}(\n[0-9]{3} 100)?",
    ) {
        if let Ok((sizes, _)) = sizes("unit: B", &file) {
            let drawn = [0.0, 0.1, 0.5, 0.9, 0.999_999].map(|part| sizes.quantile(part).0);
            prop_assert!(drawn.is_sorted() && drawn[0] >= 1 && sizes.mean() <= 1000.0);
        }
    }

    #[test]
    fn a_line_that_ends_like_a_flow_is_read_or_refused_and_never_passed_over(
        lines in prop::collection::vec("((h[1-5]|[0-4]|x|src) ){2}3 100 [1-9]000 [0-9]", 1..4),
    ) {
        if let Ok((flows, _)) = trace("", &lines.join("\n")) {
            prop_assert_eq!(flows.len(), lines.len());
        }
    }

    #[test]
    fn a_heading_gives_the_order_and_the_units(
        rows in prop::collection::vec((0..4u32, 1..4u32, 1..99_999u64, 0..50u64), 1..20),
        order in Just(vec![0, 1, 2, 3, 4]).prop_shuffle(),
        (size, bytes) in prop::sample::select(vec![("size", 1), ("size_kb", 1000), ("Size(KiB)", 1024), ("packets", PAYLOAD)]),
        (start, nanoseconds) in prop::sample::select(vec![("start", 1_000_000_000), ("start_us", 1000), ("timeNs", 1)]),
        gap in prop::sample::select(vec![" ", "\t", ",", ";", ", "]),
        ending in prop::sample::select(vec!["\n", "\r\n", "\r"]),
    ) {
        let line = |cells: [String; 5]| Vec::from_iter(order.iter().map(|&at: &usize| &*cells[at])).join(gap) + ending;
        let mut file = line(["src", "dst", size, start, "tag"].map(String::from));
        let first = rows.iter().map(|row| row.3).min().unwrap();
        let mut expected = Vec::new();
        for (from, step, count, time) in rows {
            let to = (from + step) % 4;
            file += &line([format!("h{}", from + 1), to.to_string(), count.to_string(), time.to_string(), "web".into()]);
            expected.push(flow([from, to], count * bytes, (time - first) * nanoseconds));
        }
        expected.sort_by_key(|flow| flow.start);
        prop_assert_eq!(trace("", &file).unwrap(), (expected, vec![]));
    }
}
