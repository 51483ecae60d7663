//! `quench agent status` and `quench agent trace`.

use std::io::{self, Write};
use std::time::Duration;

use anyhow::{Result, bail};
use quench_agent::inspect::{self, Client, Event, Limiter, Status};
use quench_agent::{Algorithm, Pacer};
use quench_yaml::printable;

use crate::format::rate;
use crate::{BadInput, output, runtime, values};

#[derive(clap::Subcommand)]
pub enum Command {
    /// List the live limiters of this host's agent
    #[command(after_help = "Example: sudo quench agent status --json")]
    Status {
        #[command(flatten)]
        agent: AgentFlag,
        /// Print one JSON document
        #[arg(long)]
        json: bool,
    },
    /// Stream the events of its limiters
    Trace(Trace),
}

#[derive(clap::Args)]
pub struct AgentFlag {
    /// The agent's interface, if the host has several agents
    #[arg(long, value_name = "IF")]
    interface: Option<String>,
}

#[derive(clap::Args)]
#[command(after_help = "Example: sudo quench agent trace --duration 5s")]
pub struct Trace {
    #[command(flatten)]
    agent: AgentFlag,
    /// Stop after so many events
    #[arg(long, value_name = "N")]
    count: Option<u64>,
    /// Stop after this time, such as 5s
    #[arg(long, value_name = "TIME", value_parser = values::period)]
    duration: Option<Duration>,
    /// Print one JSON array, which closes when the trace stops
    #[arg(long)]
    json: bool,
    /// Print a JSON object on each line
    #[arg(long, conflicts_with = "json")]
    json_lines: bool,
}

impl AgentFlag {
    fn interface(&self) -> Result<String> {
        match (&self.interface, &inspect::interfaces()?[..]) {
            (Some(named), _) | (None, [named]) => Ok(named.clone()),
            (None, []) => bail!(
                "no agent runs in this network namespace; in a lab, put `quench lab exec HOST --` first"
            ),
            (None, all) => {
                let all = printable(&all.join(", "), 200);
                bail!(BadInput(format!("agents run on {all}; choose one with --interface")))
            }
        }
    }
}

impl Command {
    pub fn run(self) -> Result<()> {
        match self {
            Self::Trace(trace) => trace.run(),
            Self::Status { agent, json } => {
                let status = runtime::block_on(Client::status(&agent.interface()?))?;
                let warning = Some(&status.warning).filter(|warning| !warning.is_empty());
                output::warn(warning.map(|warning| printable(warning, 2000)));
                if json { output::json(&status) } else { output::show(summary(&status)) }
            }
        }
    }
}

fn summary(status: &Status) -> String {
    let Status { name, interface, revision, error, max_limiters, limiters, .. } = status;
    let mut parts = vec![match revision {
        0 if error.is_empty() => format!("{name} on {interface} has had no settings yet."),
        0 => format!("{name} on {interface} has an error: {error}"),
        _ => format!("{name} on {interface} holds revision {revision}."),
    }];
    parts[0] = printable(&parts[0], 2000);
    parts.extend(status.congestion_control.as_ref().map(|name| {
        let sender = Algorithm::family(name);
        printable(&format!("New connections into the fabric get {sender}, as `{name}`."), 200)
    }));
    parts.push(match status.pacer {
        None if *revision == 0 => "It limits nothing.".into(),
        None => "It limits nothing without a `reaction`.".into(),
        Some(pacer) => {
            let pacer = match pacer {
                Pacer::Fq => "fq",
                Pacer::Htb => "HTB",
            };
            format!("{} of {max_limiters} limiters are live, paced by {pacer}.", limiters.len())
        }
    });
    let row = |one: &Limiter| {
        let [traffic, algorithm, point, phase] =
            [&one.traffic, &one.algorithm, &one.point, &one.phase].map(|text| printable(text, 300));
        [
            traffic,
            algorithm,
            point,
            phase,
            rate(one.rate_bps),
            rate(one.target_bps),
            one.notifications.to_string(),
        ]
    };
    let header = ["traffic", "reaction", "point", "phase", "rate", "target", "notifications"];
    parts.extend(
        (!limiters.is_empty())
            .then(|| format!("\n{}", output::table(header, 4, limiters.iter().map(row)))),
    );
    parts.join("\n")
}

fn line(Event { time_ns, event, feedback, limiter, .. }: &Event) -> String {
    let Limiter { traffic, phase, point, .. } = limiter;
    let (seconds, now, target) =
        (*time_ns as f64 / 1e9, rate(limiter.rate_bps), rate(limiter.target_bps));
    let feedback = feedback.map_or(String::new(), |value| format!(", feedback {value}"));
    printable(
        &format!(
            "{seconds:.6} {event:9} {traffic}: {now}, target {target}, {phase}, from {point}{feedback}"
        ),
        1000,
    )
}

impl Trace {
    fn run(self) -> Result<()> {
        let mut is_open = false;
        let ended = runtime::until_stopped(async {
            let (status, mut client) = Client::trace(&self.agent.interface()?).await?;
            output::status(printable(
                &format!("Tracing {} on {}.", status.name, status.interface),
                200,
            ));
            let stream = self.stream(&mut client, &mut is_open);
            tokio::time::timeout(self.duration.unwrap_or(Duration::MAX), stream)
                .await
                .unwrap_or(Ok(()))
        });
        if is_open {
            output::show("\n]")?;
        }
        match ended {
            Err(error)
                if error.downcast_ref().map(io::Error::kind) == Some(io::ErrorKind::BrokenPipe) =>
            {
                Ok(())
            }
            ended => ended.map(drop),
        }
    }

    async fn stream(&self, client: &mut Client, is_open: &mut bool) -> Result<()> {
        let mut out = io::stdout();
        if self.json {
            write!(out, "[")?;
            *is_open = true;
        }
        for number in 0..self.count.unwrap_or(u64::MAX) {
            let Some(event) = client.event().await? else { bail!("the agent has stopped") };
            output::warn(event.missed.map(|count| format!("{count} events came too fast to show")));
            match (self.json, self.json_lines) {
                (true, _) => write!(
                    out,
                    "{}\n{}",
                    if number == 0 { "" } else { "," },
                    serde_json::to_string(&event)?
                ),
                (_, true) => writeln!(out, "{}", serde_json::to_string(&event)?),
                _ => writeln!(out, "{}", line(&event)),
            }?;
        }
        Ok(())
    }
}
