//! Generates a workload's flows, one at a time.

use std::io;

use quench_scenario::{Arrival, Arrivals, Incast, Sizes, Workload};
use quench_units::Time;
use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{RngExt, SeedableRng};

use crate::links::Links;

pub type Stream<'a> = Box<dyn Iterator<Item = io::Result<Arrival>> + Send + 'a>;

/// Poisson arrivals. They have their own random stream, so that a seed gives the same flows under every policy.
struct Poisson<'a> {
    sizes: &'a Sizes,
    sources: Vec<u32>,
    /// For each source, the flows a second that it and the sources before it start.
    cumulative_rates: Vec<f64>,
    sinks: Vec<u32>,
    seconds: f64,
    random: Xoshiro256PlusPlus,
}

/// A collective has no flows that arrive.
pub fn stream<'a>(
    workload: &'a Workload,
    Links { hosts, uplinks, .. }: &Links<'_>,
    seed: u64,
) -> Stream<'a> {
    let arrivals: Stream<'a> = match &workload.arrivals {
        Arrivals::Collective(_) => Box::new(std::iter::empty()),
        Arrivals::Trace { trace } => Box::new(trace.value.arrivals()),
        Arrivals::Poisson { sizes, load, from, to } => {
            let [sources, sinks] =
                [from, to].map(|all| Vec::from_iter(all.iter().map(|n| hosts[&**n])));
            let (mut total, bits) = (0.0, 8.0 * sizes.value.mean());
            let add = |&host: &u32| {
                total +=
                    uplinks[host as usize].rate.unwrap_or_default().0 as f64 * load.as_f64() / bits;
                total
            };
            let (cumulative_rates, random) =
                (sources.iter().map(add).collect(), SeedableRng::seed_from_u64(seed));
            let sizes = &sizes.value;
            Box::new(
                Poisson { sizes, sources, cumulative_rates, sinks, seconds: 0.0, random }.map(Ok),
            )
        }
        Arrivals::Incast { incast, load, from, to } => {
            let [sources, sinks] =
                [from, to].map(|all| Vec::from_iter(all.iter().map(|n| hosts[&**n])));
            let rates = sources.iter().filter_map(|&host| uplinks[host as usize].rate);
            let offered = rates.map(|rate| rate.0 as f64).sum::<f64>() * load.as_f64();
            Box::new(incasts(*incast, offered, sources, sinks, seed).map(Ok))
        }
    };
    let shifted = arrivals.map(|one| one.map(|one| one.shifted(|time| workload.start + time)));
    let is_late = |one: &Arrival| workload.stop.is_some_and(|stop| one.start >= stop);
    Box::new(shifted.take_while(move |one| !one.as_ref().is_ok_and(is_late)))
}

/// Gives the flows of bursts that begin as a Poisson process, and offer `offered` bits a second.
fn incasts(
    Incast { senders, size }: Incast,
    offered: f64,
    sources: Vec<u32>,
    sinks: Vec<u32>,
    seed: u64,
) -> impl Iterator<Item = Arrival> {
    let (mut random, mut seconds) = (Xoshiro256PlusPlus::seed_from_u64(seed), 0.0);
    let mean_gap = 8.0 * f64::from(senders) * size.0 as f64 / offered;
    let burst = move || {
        seconds += mean_gap * exponential(&mut random);
        let (sink, start) = (*sinks.choose(&mut random)?, Time((seconds * 1e9) as u64));
        let mut others = Vec::from_iter(sources.iter().copied().filter(|source| *source != sink));
        let flow = |&source| Arrival { hosts: [source, sink], size, start, stop: None, port: 0 };
        Some(Vec::from_iter(others.partial_shuffle(&mut random, senders.into()).0.iter().map(flow)))
    };
    std::iter::from_fn(burst).flatten()
}

/// Draws an exponential variate with a mean of 1. `libm` gives the same result on every machine,
/// which the platform's logarithm may not.
pub fn exponential(random: &mut Xoshiro256PlusPlus) -> f64 {
    -libm::log(1.0 - random.random::<f64>())
}

impl Iterator for Poisson<'_> {
    type Item = Arrival;

    fn next(&mut self) -> Option<Arrival> {
        let total = *self.cumulative_rates.last()?;
        self.seconds += exponential(&mut self.random) / total;
        let drawn = total * self.random.random::<f64>();
        let source = self.sources[self.cumulative_rates.partition_point(|rate| *rate < drawn)];
        let size = self.sizes.quantile(self.random.random());
        let mut sinks = std::iter::repeat_with(|| self.random.random_range(0..self.sinks.len()));
        let sink = self.sinks[sinks.find(|at| self.sinks[*at] != source)?];
        let start = Time((self.seconds * 1e9) as u64);
        Some(Arrival { hosts: [source, sink], size, start, stop: None, port: 0 })
    }
}
