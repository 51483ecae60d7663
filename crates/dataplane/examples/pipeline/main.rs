//! Measures the processing time of a packet without I/O, for `make bench`.
//!
//! `pipeline PROGRAM SCRIPT SECONDS` prints the output for each packet of an STF script, and then
//! the nanoseconds per packet. PROGRAM is a bmv2 JSON file, or `by-hand` for the baseline in Rust.

mod by_hand;

use std::fs;
use std::hint::black_box;
use std::time::Instant;

use anyhow::{Result, bail};
use quench_dataplane::Program;
use quench_dataplane::stf::Runner;
use quench_units::Time;

/// Times `forward`, which writes the outgoing frame to its last argument and returns the port.
fn measure(
    frames: &[(u16, Vec<u8>)],
    seconds: f64,
    mut forward: impl FnMut(u16, &[u8], &mut Vec<u8>) -> Option<u16>,
) {
    let mut sent = Vec::new();
    for (port, frame) in frames {
        if let Some(port) = forward(*port, frame, &mut sent) {
            println!("{port} {}", hex::encode(&sent));
        }
    }
    let (started, mut count) = (Instant::now(), 0);
    while started.elapsed().as_secs_f64() < seconds {
        frames
            .iter()
            .for_each(|(port, frame)| _ = black_box(forward(*port, frame, black_box(&mut sent))));
        count += frames.len();
    }
    println!("{}", started.elapsed().as_nanos() as f64 / count as f64);
}

fn main() -> Result<()> {
    let [program, script, seconds] = &Vec::from_iter(std::env::args().skip(1))[..] else {
        bail!("name a program, a script and the seconds to run for");
    };
    let (script, mut frames) = (fs::read_to_string(script)?, Vec::new());
    let (entries, packets) = script.split_at(script.find("packet ").unwrap_or_default());
    for [_, port, digits] in Vec::from_iter(packets.split_whitespace()).as_chunks().0 {
        frames.push((port.parse()?, hex::decode(digits)?));
    }
    if program == "by-hand" {
        let mut bridge = by_hand::Bridge::new(entries)?;
        measure(&frames, seconds.parse()?, |port, frame, sent| bridge.forward(port, frame, sent));
        return Ok(());
    }
    let mut runner = Runner::new(Program::compile(&fs::read(program)?)?);
    runner.run(entries)?;
    measure(&frames, seconds.parse()?, |port, frame, sent| {
        runner.switch.receive(port, frame, Time(0));
        Some(runner.switch.depart(sent)?.port)
    });
    Ok(())
}
