//! Times the model calls that the review of a DCTCP port makes, for `benchmarks/analysis.py`.

use std::hint::black_box;
use std::time::{Duration, Instant};

use quench_analysis::dctcp::{Dctcp, Setting};
use quench_analysis::{Flows, Port, Step};
use quench_units::{Bytes, Fraction, Packets, Rate, Time};

/// Returns the median time of a call in seconds.
fn time<T>(call: impl Fn() -> T) -> f64 {
    let once = |_| {
        let start = Instant::now();
        black_box(call());
        start.elapsed()
    };
    let mut times: Vec<Duration> = (0..101).map(once).collect();
    times.sort();
    times[times.len() / 2].as_secs_f64()
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let count = std::env::args().nth(1).ok_or("give the number of flows")?.parse()?;
    let model = Dctcp::new(Setting {
        port: Port { rate: Rate::from_mbps(10_000), packet_size: Bytes(1500) },
        flows: Flows { count, rtt: Time::from_micros(100) },
        k: Packets(65),
        g: Fraction::new(1, 16),
    })?;
    let steady = model.steady(Step::Full);
    let (queue, cycle) = (steady.queue_packets, steady.cycle.ok_or("there is no cycle")?);
    let result = serde_json::json!({
        "figures": [queue.min, queue.max, queue.mean, cycle.period.as_secs_f64()],
        "steady_s": time(|| black_box(&model).steady(Step::Full)),
        "least_k_s": time(|| black_box(&model).min_k()),
    });
    println!("{result}");
    Ok(())
}
