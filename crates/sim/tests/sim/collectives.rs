//! Flows that wait for others, and collectives.

use super::*;

const STAR: &str =
    "kind: star, senders: 7, rate: 100 Gb/s, link_delay: 1 us, buffer: 4 MB, packet_size: 4200 B";
/// A RoCE frame has 58 B beside its 4,096 B of payload, and a TCP frame 66 B beside its 4,148 B.
const GOODPUTS: [(&str, f64); 2] =
    [("roce", 12.5e9 * 4096.0 / 4154.0), ("tcp", 12.5e9 * 4148.0 / 4214.0)];
/// A message's last packet crosses two links, and is stored in the switch between them.
const STEP_DELAY: f64 = 2e-6 + 4200.0 / 12.5e9;

fn jobs(workloads: &str) -> Outcome {
    run(
        STAR,
        "ecn: {k: 200 pkt}, sender: dctcp",
        "",
        &format!("workloads: [{workloads}], tcp: {{min_rto: 1 ms}}, duration: 10 ms"),
    )
}

#[test]
fn on_an_idle_fabric_a_collective_takes_its_bytes_over_the_goodput_and_its_steps_delays() {
    for (kind, goodput) in GOODPUTS {
        for (collective, share, steps) in [
            ("ring-all-reduce", 2.0 * 7.0 / 8.0, 14.0),
            ("all-gather", 7.0 / 8.0, 7.0),
            ("reduce-scatter", 7.0 / 8.0, 7.0),
            ("permutation", 1.0, 1.0),
        ] {
            let job = &jobs(&format!("{{kind: {kind}, collective: {collective}, size: 4 MB}}"))
                .collectives[0];
            let expected = share * 4e6 / goodput + steps * STEP_DELAY;
            near(job.completion_s.unwrap(), expected, 0.05);
            near(job.bus_bandwidth_bps.unwrap() as f64, 8.0 * share * 4e6 / expected, 0.05);
        }
    }
}

#[test]
fn all_to_all_gives_each_host_an_eighth_from_each_other() {
    let outcome = jobs("{kind: roce, collective: all-to-all, size: 4 MB}");
    near(outcome.collectives[0].completion_s.unwrap(), 3.5e6 / GOODPUTS[0].1, 0.08);
    outcome
        .ports
        .iter()
        .for_each(|port| near(port.throughput_bps as f64 * 10e-3 / 8.0, 3.5e6, 0.04));
}

#[test]
fn repeats_are_apart_by_the_compute_time_and_those_past_the_end_are_reported() {
    // Each repeat takes 0.17 ms, and the fourth would begin after 10.5 ms.
    let outcome = jobs(
        "{name: j, kind: roce, collective: permutation, size: 2 MB, repeats: 5, compute: 3333 us}",
    );
    let job = &outcome.collectives[0];
    assert_eq!((job.repeats_s.len(), job.unfinished), (3, 2));
    job.repeats_s.iter().for_each(|time| near(*time, 2e6 / GOODPUTS[0].1 + STEP_DELAY, 0.05));
    assert!(outcome.warnings.iter().any(|it| it.contains("the collective j finished 3 of its 5")));
}

#[test]
fn two_jobs_that_share_a_host_slow_each_other_and_name_its_port() {
    let job =
        |hosts| format!("{{kind: roce, collective: permutation, size: 2 MB, hosts: [{hosts}]}}");
    let outcome = jobs(&["h1, h2", "h1, h3", "h4, h5"].map(job).join(", "));
    let [first, second, apart] = &outcome.collectives[..] else { panic!() };
    for job in [first, second] {
        near(job.completion_s.unwrap(), 2.0 * apart.completion_s.unwrap(), 0.06);
        assert_eq!(job.slowest_ports[0].port, "s1:1");
    }
}

#[test]
fn a_flow_starts_once_enough_of_those_that_it_names_have_finished() {
    let flow = |from, to, size, rest| {
        format!("{{kind: roce, from: h{from}, to: h{to}, size: {size} KB, {rest}}}")
    };
    let traffic = [
        flow(1, 2, 1000, "name: first"),
        flow(3, 4, 3000, "name: first"),
        flow(5, 6, 9000, "after: first, after_flows: 1"),
        flow(7, 8, 9000, "after: first, start: 100 us"),
    ];
    let outcome = run(STAR, "ecn: {k: 200 pkt}", &traffic.join(", "), "duration: 500 us");
    // Each of the last two sends from its start until the end of the run.
    let sent_from = |start: f64| (500e-6 - start) * GOODPUTS[0].1;
    near(outcome.flows[2].bytes as f64, sent_from(1e6 / GOODPUTS[0].1 + 3.0 * STEP_DELAY), 0.02);
    near(
        outcome.flows[3].bytes as f64,
        sent_from(3e6 / GOODPUTS[0].1 + 100e-6 + 3.0 * STEP_DELAY),
        0.02,
    );
}

#[test]
fn flows_that_wait_for_each_other_or_for_no_one_are_refused() {
    for (traffic, cause) in [
        ("{kind: tcp, from: h1, to: h2, size: 1 KB, name: a, after: a}", "can never start"),
        (
            "{kind: tcp, from: h1, to: h2, name: a}, {kind: tcp, from: h1, to: h2, size: 1 KB, after: a}",
            "can never start",
        ),
        ("{kind: tcp, from: h1, to: h2, size: 1 KB, after: b}", "has the `name` b"),
    ] {
        let text = format!("{{version: 1, topology: {{{STAR}}}, traffic: [{traffic}]}}");
        let error =
            Scenario::parse(&Source::new("s", &text), &|_| unreachable!()).unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn news_of_a_finished_flow_goes_straight_to_each_host_that_waits() {
    let traffic = "{kind: roce, from: h1, to: h3, size: 4 B, name: a}, {kind: roce, from: [h2, h3], to: h4, size: 4 B, after: a}";
    let run = |duration| {
        run(
            "kind: star, senders: 3, rate: 100 Gb/s, link_delay: 100 us, buffer: 1 MB",
            "",
            traffic,
            duration,
        )
    };
    // The flow of h3 starts at 200 us and takes as long. That of h2 starts 200 us later.
    let arrived = |outcome: Outcome| Vec::from_iter(outcome.flows.iter().map(|flow| flow.bytes));
    assert_eq!(
        (arrived(run("duration: 410 us")), arrived(run("duration: 610 us"))),
        (vec![4, 0, 4], vec![4; 3])
    );
    let early = run("duration: 300 us");
    assert_eq!(early.all_completions.unwrap().unfinished, 2);
    assert!(
        early
            .warnings
            .iter()
            .any(|it| it.starts_with("1 of 3 flows (the first is h2 > h4) never started"))
    );
}

#[test]
fn a_job_takes_the_sender_of_a_new_policy() {
    let change = format!("{{at: 100 us, policy: {}}}", policy("ecn: {k: 5 pkt}, sender: dctcp"));
    let rest = format!(
        "workloads: {{collective: all-to-all, size: 8 MB}}, changes: [{change}], duration: 500 us"
    );
    let dumbbell = "kind: dumbbell, senders: 4, rate: 100 Gb/s, link_delay: 1 us, buffer: 4 MB";
    assert!(run(dumbbell, "sender: reno", "", &rest).marks > 100);
}
