//! A run's progress: a bar on a terminal, and a few lines anywhere else.

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use quench_congestion::units::Time;
use quench_results::Progress;

use crate::{output, report};

const LINES: u64 = 4;

pub struct Bar {
    bar: ProgressBar,
    duration: Time,
    lines: u64,
}

impl Bar {
    pub fn new(title: &str, duration: Time) -> Self {
        let style =
            ProgressStyle::with_template("{prefix} {bar:24} {msg}").expect("it is well formed");
        let bar = ProgressBar::new(duration.0).with_style(style).with_prefix(title.to_owned());
        Self { bar: bar.with_finish(ProgressFinish::AndClear), duration, lines: 0 }
    }

    pub fn show(&mut self, progress: &Progress<'_>) {
        let (message, is_news) = match progress {
            Progress::Stage(stage) => (stage.to_string(), true),
            Progress::Running(time, port) => {
                self.bar.set_position(time.0);
                let due = time.0 * LINES / self.duration.0;
                let message = format!(
                    "{} of {}: queue {:.0} pkt at {}, link {:.0}% full",
                    report::time(time.as_secs_f64()),
                    self.duration,
                    port.queue_packets.mean,
                    port.port,
                    100.0 * port.utilization
                );
                (message, std::mem::replace(&mut self.lines, due) < due)
            }
        };
        if self.bar.is_hidden() && is_news {
            output::note(format_args!("{}: {message}", self.bar.prefix()));
        }
        self.bar.set_message(message);
    }
}
