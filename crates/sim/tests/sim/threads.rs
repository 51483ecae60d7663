//! A result does not depend on the number of threads, nor on what is observed.

use quench_results::Completion;
use quench_sim::{Observer, Wanted};
use quench_units::{Bytes, Time};

use super::*;

struct Log(usize, Vec<String>);

impl Observer for Log {
    fn wanted(&self) -> Wanted {
        Wanted {
            threads: self.0.try_into().ok(),
            captures: vec![2, 50],
            traces: vec![0],
            ..Wanted::default()
        }
    }

    fn completion(&mut self, completion: &Completion<'_>) {
        self.1.push(format!("{completion:?}"));
    }

    fn frame(&mut self, port: usize, now: Time, start: &[u8], _: Bytes) {
        self.1.push(format!("{port} {now} {start:?}"));
    }
}

#[test]
fn any_number_of_threads_gives_the_same_result_and_the_same_logs() {
    let traffic = "{kind: tcp, from: h1, to: h16}, {kind: udp, from: [h2, h5], to: h16, burst: 50 us, pause: 50 us}, \
                   {kind: roce, from: h3, to: [h9, h16], size: 50 KB, name: a}, {kind: tcp, from: h12, to: h1, size: 50 KB, after: a}";
    let rest = format!(
        "workloads: [{{sizes: 8k, load: 10%}}, {{kind: roce, collective: ring-all-reduce, size: 100 KB, repeats: 2}}], duration: 2 ms, \
         changes: [{{at: 700 us, policy: {}}}, {{at: 1500 us, link_down: \"agg1:3\"}}]",
        policy("qcn: {qeq: 10 pkt}")
    );
    for (delay, profile) in [
        ("link_delay: 1 us", "ecn: {min: 5 pkt, max: 40 pkt, probability: 20%}, sender: dctcp"),
        (
            "link_delay: 700 ns",
            "queue: {id: 3, lossless: true}, ecn: {k: 9 pkt}, reaction: dcqcn-nic",
        ),
        ("rtt: 10 us", "ecn: {k: 9 pkt}, sender: dctcp"),
    ] {
        let scenario = scenario(
            &format!("kind: fat-tree, k: 4, rate: 10 Gb/s, {delay}, buffer: 60 pkt"),
            profile,
            traffic,
            &rest,
        );
        let run = |threads| {
            let mut log = Log(threads, Vec::new());
            let outcome = quench_sim::run(&scenario, 1, &mut log).unwrap();
            assert!(outcome.marks > 0 && outcome.notifications > 0 && log.1.len() > 500);
            (
                serde_json::to_string(&outcome).unwrap(),
                format!("{:?}{:?}", outcome.series, outcome.traces),
                log.1,
            )
        };
        let one = run(1);
        assert!([2, 5].into_iter().all(|threads| run(threads) == one), "{delay}");
        let unobserved = quench_sim::run(&scenario, 1, &mut ()).unwrap();
        assert_eq!(serde_json::to_string(&unobserved).unwrap(), one.0);
    }
}
