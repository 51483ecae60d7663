//! `quench tune` asks the tuner for a policy, for a fabric file or for one port that flags
//! describe. `workload` tunes for a scenario.

mod workload;

use std::path::PathBuf;

use anyhow::Result;
use quench_analysis::tune::{Algorithm, Goal, Infeasible, TuneRequest};
use quench_fabric::{
    DEFAULT_PACKET_SIZE, Fabric, FlowRange, MAX_BUFFER, PACKET_SIZES, Port, RATES, ROUND_TRIPS,
    Switch,
};
use quench_units::{Bytes, Fraction, Packets, QueueSize, Rate, Time};
use quench_verify::Confirmed;
use quench_verify::workload::MIN_BUDGET;

use crate::commands::policy::verdict;
use crate::values::{self, span, within};
use crate::writer::{Force, Writer};
use crate::{BadInput, input, output, progress};

#[derive(clap::Args)]
#[command(after_help = "Examples:
  quench tune --fabric examples/fabric.yaml --algorithm qcn
  quench tune --rate 25Gb/s --rtt 50us..200us --flows 2..40 --buffer 1MB --latency 100us
  quench tune --scenario examples/roce-tuning.yaml --out tuned.yaml")]
pub struct Arguments {
    /// The ports, round trips and flows to tune for
    #[arg(long, value_name = "FILE", conflicts_with = "Link")]
    fabric: Option<PathBuf>,
    /// Tune this scenario's policy for its own traffic, in the simulator
    #[arg(long, value_name = "FILE", conflicts_with_all = ["fabric", "Link", "algorithm", "goal", "latency", "convergence", "margin", "min_threshold"])]
    scenario: Option<PathBuf>,
    /// The profile of the scenario's policy to tune [default: its only one, or all that have `dcqcn-nic`]
    #[arg(long, value_name = "NAME", requires = "scenario")]
    profile: Option<String>,
    /// What to make smaller in the scenario, with no loss of throughput
    #[arg(long, value_enum, ignore_case = true, requires = "scenario", default_value = "tail")]
    minimize: ObjectiveName,
    /// The most runs of the scenario to make
    #[arg(long, value_name = "RUNS", requires = "scenario", default_value_t = 150)]
    #[arg(value_parser = clap::value_parser!(u32).range(MIN_BUDGET as i64..=100_000))]
    budget: u32,
    /// The algorithm that the policy will use
    #[arg(long, value_enum, ignore_case = true, default_value = "dctcp")]
    algorithm: AlgorithmName,
    /// What to optimize [default: lowest-queue, or latency if --latency is given]
    #[arg(long, value_enum, ignore_case = true)]
    goal: Option<GoalName>,
    /// The longest that a packet may wait in a queue
    #[arg(long, value_name = "TIME", required_if_eq("goal", "latency"))]
    #[arg(value_parser = within(Time(1)..=Time::from_secs(3600)))]
    latency: Option<Time>,
    /// The longest that convergence may take
    #[arg(long, value_name = "TIME", value_parser = within(Time(1)..=Time(u64::MAX)))]
    convergence: Option<Time>,
    /// The safety margin that the loop of DCTCP or QCN must have, beyond what it needs
    #[arg(long, value_name = "FRACTION", default_value = "25%")]
    #[arg(value_parser = within(Fraction::ZERO..=Fraction::new(9, 1)))]
    margin: Fraction,
    /// The least K, Qeq or top of the ramp, as room for bursts [default: 12 pkt for DCTCP, 22 pkt for QCN, 40 pkt for DCQCN]
    #[arg(long, value_name = "PACKETS", value_parser = threshold)]
    min_threshold: Option<Packets>,
    /// Write the policy there
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
    /// Print the policy and its figures as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    force: Force,
    #[command(flatten)]
    link: Link,
}

#[derive(clap::Args)]
#[command(next_help_heading = "In place of a fabric")]
struct Link {
    /// The port's rate
    #[arg(long, required_unless_present_any = ["fabric", "scenario"], value_parser = within(RATES))]
    rate: Option<Rate>,
    /// The port's buffer
    #[arg(long, value_name = "SIZE", required_unless_present_any = ["fabric", "scenario"])]
    #[arg(value_parser = values::quantity::<QueueSize>)]
    buffer: Option<QueueSize>,
    /// The round trip without queueing, or FROM..TO
    #[arg(long, value_name = "TIME", required_unless_present_any = ["fabric", "scenario"])]
    #[arg(value_parser = span(within(ROUND_TRIPS)))]
    rtt: Option<(Time, Time)>,
    /// The long flows that share the port, or FROM..TO [default: 2..10]
    #[arg(long, value_name = "COUNT", value_parser = span(count))]
    flows: Option<(u32, u32)>,
    /// How long a host takes to act on a notification
    #[arg(long, value_name = "TIME", value_parser = within(ROUND_TRIPS))]
    reaction_delay: Option<Time>,
    /// The size of an IP packet [default: 1500 B]
    #[arg(long, value_name = "SIZE", value_parser = within(PACKET_SIZES))]
    packet_size: Option<Bytes>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum AlgorithmName {
    Dctcp,
    Qcn,
    Dcqcn,
    DcqcnNic,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum GoalName {
    /// The lowest queue at full throughput
    LowestQueue,
    /// The most room for the loop within --latency
    Latency,
    /// The quickest return to fair shares
    FastestConvergence,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum ObjectiveName {
    /// The time of the collectives, or else the p99 slowdown of the smallest flows
    Tail,
    /// The pauses of PFC
    Pauses,
}

fn count(text: &str) -> Result<u32, String> {
    let count = text.trim().parse().ok().filter(|count| (1..=1_000_000).contains(count));
    count.ok_or_else(|| "write a whole number from 1 to 1000000".into())
}

fn threshold(text: &str) -> Result<Packets, String> {
    match values::quantity(text)? {
        QueueSize::Packets(packets) if (Packets(1)..=MAX_BUFFER).contains(&packets) => Ok(packets),
        _ => Err(format!("write 1 pkt to {MAX_BUFFER}")),
    }
}

/// Turns each line into a comment of a policy file.
fn comment(text: &str) -> String {
    text.lines().map(|line| format!("# {line}\n")).collect()
}

impl Link {
    /// Returns a fabric that has only this port.
    fn fabric(&self) -> Result<Fabric, BadInput> {
        let packet_size = self.packet_size.unwrap_or(DEFAULT_PACKET_SIZE);
        let buffer = self.buffer.and_then(|size| size.in_packets(packet_size, self.rate));
        let buffer = buffer.unwrap_or_default();
        if !(Packets(1)..=MAX_BUFFER).contains(&buffer) {
            return Err(BadInput(format!(
                "--buffer: it is {buffer}; make it 1 pkt to {MAX_BUFFER}"
            )));
        }
        let (min_rtt, rtt) = self.rtt.unzip();
        Ok(Fabric {
            packet_size,
            min_rtt,
            rtt,
            reaction_delay: self.reaction_delay,
            flows: self.flows.map(|(min, max)| FlowRange { min, max }),
            switches: vec![Switch::new("the switch", vec![Port::new(1, self.rate, buffer, None)])],
            ..Fabric::default()
        })
    }
}

impl Arguments {
    pub fn run(self) -> Result<()> {
        if let Some(scenario) = &self.scenario {
            return workload::run(scenario, &self);
        }
        let fabric = match &self.fabric {
            Some(file) => input::fabric(file)?,
            None => self.link.fabric()?,
        };
        let writer = Writer::new("tune", self.force, Vec::from_iter(self.fabric.clone()))?;
        let file = self.out.as_ref().map(|path| writer.file(path)).transpose()?;
        let tuned = quench_verify::tune(&fabric, &self.request(), &progress::simulations);
        let mut confirmed = tuned.or_else(|error| {
            let infeasible: Infeasible = error.downcast()?;
            if self.json {
                output::json(&infeasible)?;
            }
            Err(anyhow::Error::new(BadInput(infeasible.to_string())))
        })?;
        let Confirmed { tuning, simulation } = &mut confirmed;
        output::warn(&simulation.skipped);
        tuning.policy += &comment(&verdict::runs_table(simulation).unwrap_or_default());
        file.map_or(Ok(()), |file| file.write(&tuning.policy))?;
        if self.json { output::json(&confirmed) } else { output::show(tuning.policy.trim_end()) }
    }

    fn request(&self) -> TuneRequest {
        let algorithm = match self.algorithm {
            AlgorithmName::Dctcp => Algorithm::Dctcp,
            AlgorithmName::Qcn => Algorithm::Qcn,
            AlgorithmName::Dcqcn => Algorithm::Dcqcn,
            AlgorithmName::DcqcnNic => Algorithm::DcqcnNic,
        };
        let goal = match (self.goal, self.latency) {
            (Some(GoalName::LowestQueue), _) | (None, None) => Goal::LowestQueue,
            (Some(GoalName::Latency), _) | (None, Some(_)) => Goal::Latency,
            (Some(GoalName::FastestConvergence), _) => Goal::FastestConvergence,
        };
        let Self { latency, convergence, margin, min_threshold, .. } = *self;
        TuneRequest { algorithm, goal, latency, convergence, margin, min_threshold, refuted: 0 }
    }
}
