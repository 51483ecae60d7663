#![no_main]

use quench_scenario::{Arrivals, Scenario};
use quench_yaml::Source;

const STAR: &str = "{kind: star, senders: 3, rate: 10 Gb/s, buffer: 100 pkt}";
const WORKLOADS: [&str; 4] = [
    "{sizes: input, load: 1}",
    "{sizes: input, load: 1, unit: pkt}",
    "{trace: input}",
    "{trace: input, columns: ns3-rdma, unit: KB}",
];

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Ok(input) = Source::decode("input", bytes) else { return };
    for workload in WORKLOADS {
        let text = format!("{{version: 1, topology: {STAR}, workloads: {workload}}}");
        match Scenario::parse(&Source::new("scenario", &text), &|_| Ok(input.clone())) {
            Ok(scenario) => check(&scenario.workloads[0].arrivals),
            Err(problems) => assert!(problems.iter().all(|problem| !problem.fix.is_empty())),
        }
    }
});

fn check(arrivals: &Arrivals) {
    match arrivals {
        Arrivals::Poisson { sizes, .. } => {
            let drawn = [0.0, 0.1, 0.5, 0.999].map(|part| sizes.value.quantile(part).0);
            assert!(drawn.is_sorted() && drawn[0] >= 1 && sizes.value.mean().is_finite());
        }
        Arrivals::Trace { trace } => {
            let flows = Vec::from_iter(trace.value.arrivals().map(Result::unwrap));
            assert_eq!(flows.len() as u64, trace.value.flows);
            assert!(flows.is_sorted_by_key(|flow| flow.start));
            assert!(flows.last().is_none_or(|flow| flow.start == trace.value.last_start));
            for flow in flows {
                assert!(flow.size.0 >= 1 && flow.hosts[0] != flow.hosts[1]);
                assert!(flow.stop.is_none_or(|stop| stop > flow.start));
            }
        }
    }
}
