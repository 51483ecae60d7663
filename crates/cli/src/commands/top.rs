//! `quench top` shows a fabric's queues and limiters as they change.

mod reading;
mod screen;
mod sources;

use std::num::NonZero;
use std::time::Duration;

use anyhow::Result;
use quench_api::v1::Observation;
use quench_service::leader::{Client, Controllers};
use reading::Reading;
use screen::Screen;

use crate::remote::{ControllerFlags, link_status, observe};
use crate::{output, runtime, values};

/// The number of rows of a reading when no terminal limits them.
const DEFAULT_ROWS: usize = 60;

#[derive(clap::Args)]
#[command(
    after_help = "On a terminal it runs until q or Ctrl-C. Anywhere else it prints one reading.

Examples:
  quench top
  quench top --interval 5s --count 12 --json-lines"
)]
pub struct Arguments {
    /// The time that each reading covers
    #[arg(long, value_name = "TIME", default_value = "1 s", value_parser = values::period)]
    interval: Duration,
    /// Stop after so many readings
    #[arg(long, value_name = "N", conflicts_with = "json")]
    count: Option<NonZero<u64>>,
    /// Print a JSON object on each line, until stopped
    #[arg(long, conflicts_with = "json")]
    json_lines: bool,
    #[command(flatten)]
    remote: ControllerFlags,
}

/// Takes one reading after another, each starting where the last one ended.
struct Poller {
    controllers: Controllers,
    interval: Duration,
    last: Option<(Client, Observation)>,
}

impl Poller {
    async fn next(&mut self) -> Result<Reading> {
        let (mut client, earlier) = match self.last.take() {
            Some(last) => last,
            None => {
                let mut client = self.controllers.connect().await?;
                let first = observe(&mut client).await?;
                (client, first)
            }
        };
        tokio::time::sleep(self.interval).await;
        let (now, links) = (observe(&mut client).await?, link_status(&mut client).await?);
        let (_, now) = self.last.insert((client, now));
        Ok(Reading::new(&earlier, now, &links))
    }
}

impl Arguments {
    pub fn run(self) -> Result<()> {
        let controllers = self.remote.controllers_or_lab()?;
        let poller = Poller { controllers, interval: self.interval, last: None };
        let is_plain = self.remote.json || self.json_lines || self.count.is_some();
        match !is_plain && Screen::is_available() {
            true => runtime::until_stopped(draw(poller)),
            false => runtime::until_stopped(self.print(poller)),
        }
        .map(drop)
    }

    async fn print(&self, mut poller: Poller) -> Result<()> {
        let usual = if self.json_lines { u64::MAX } else { 1 };
        for _ in 0..self.count.map_or(usual, NonZero::get) {
            let reading = poller.next().await?;
            let text = match (self.remote.json, self.json_lines) {
                (true, _) => serde_json::to_string_pretty(&reading)?,
                (_, true) => serde_json::to_string(&reading)?,
                _ => reading.to_text(DEFAULT_ROWS) + "\n",
            };
            if !output::try_show(text)? {
                break;
            }
        }
        Ok(())
    }
}

/// Redraws the screen until the user quits. Once the controller has answered, later errors are
/// retried, to ride out restarts and elections.
async fn draw(mut poller: Poller) -> Result<()> {
    let mut latest = Ok(poller.next().await?);
    let (screen, quit) = Screen::open()?;
    let refresh = async {
        loop {
            match latest {
                Ok(reading) => screen.show(&reading.to_text(screen.rows()))?,
                Err(error) => {
                    screen.show(&format!("{}\nTrying again.", quench_service::describe(&error)))?;
                    tokio::time::sleep(poller.interval).await;
                }
            }
            latest = poller.next().await;
        }
    };
    tokio::select! {
        failed = refresh => failed,
        Ok(()) = quit => Ok(()),
    }
}
