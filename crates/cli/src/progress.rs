//! Shows progress as a bar on a terminal, and as a few lines anywhere else.

use std::sync::LazyLock;
use std::sync::atomic::{AtomicUsize, Ordering};

use indicatif::{MultiProgress, ProgressBar, ProgressDrawTarget, ProgressFinish, ProgressStyle};
use quench_results::Progress;
use quench_units::Time;

use crate::{format, output};

const LINES_PER_RUN: u64 = 4;

static BARS: LazyLock<MultiProgress> = LazyLock::new(MultiProgress::new);

fn bar(title: &str, length: u64, template: &str) -> ProgressBar {
    let style = ProgressStyle::with_template(template).expect("it is well formed");
    let bar = BARS.add(ProgressBar::new(length)).with_style(style).with_prefix(title.to_owned());
    bar.with_finish(ProgressFinish::AndClear)
}

/// Removes all bars from the terminal, and keeps them from being drawn again.
pub fn hide_all() {
    let _ = BARS.clear();
    BARS.set_draw_target(ProgressDrawTarget::hidden());
}

/// The progress of many tasks, which may finish on any thread.
pub struct TaskProgress {
    bar: ProgressBar,
    done: AtomicUsize,
    total: usize,
}

impl TaskProgress {
    pub fn new(title: &str, total: usize) -> Self {
        let bar = bar(title, total as u64, "{prefix} {bar:24} {pos} of {len}, {eta} left");
        Self { bar, done: AtomicUsize::new(0), total }
    }

    /// Counts one finished task. Without a terminal it prints a line for each tenth of the tasks,
    /// except in the first second.
    pub fn finish_one(&self) {
        let done = self.done.fetch_add(1, Ordering::Relaxed) + 1;
        self.bar.inc(1);
        let is_due = done * 10 / self.total > (done - 1) * 10 / self.total && self.total > 1;
        if self.bar.is_hidden() && is_due && self.bar.elapsed().as_secs() > 0 {
            output::status(format_args!("{}: {done} of {}", self.bar.prefix(), self.total));
        }
    }
}

/// The progress of one run of a scenario.
pub struct RunProgress {
    bar: ProgressBar,
    duration: Time,
    lines: u64,
}

impl RunProgress {
    pub fn new(title: &str, duration: Time) -> Self {
        Self { bar: bar(title, duration.0, "{prefix} {bar:24} {msg}"), duration, lines: 0 }
    }

    pub fn show(&mut self, progress: &Progress<'_>) {
        let (message, is_due) = match progress {
            Progress::Stage(stage) => (stage.to_string(), true),
            Progress::Running(time, port) => {
                self.bar.set_position(time.0);
                let due = time.0 * LINES_PER_RUN / self.duration.0;
                let message = format!(
                    "{} of {}: queue {:.0} pkt at {}, link {:.0}% full",
                    format::time(time.as_secs_f64()),
                    self.duration,
                    port.queue_packets.mean,
                    port.port,
                    100.0 * port.utilization
                );
                (message, std::mem::replace(&mut self.lines, due) < due)
            }
        };
        if self.bar.is_hidden() && is_due {
            output::status(format_args!("{}: {message}", self.bar.prefix()));
        }
        self.bar.set_message(message);
    }
}

/// Shows the progress of simulations, in the form of `quench_verify::Progress`.
pub fn simulations(total: usize) -> Box<dyn Fn() + Send + Sync> {
    let progress = TaskProgress::new("simulating", total);
    Box::new(move || progress.finish_one())
}
