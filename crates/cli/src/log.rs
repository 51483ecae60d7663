//! A daemon's log, and what it tells systemd.

use std::fmt;
use std::os::unix::fs::MetadataExt;

use sd_notify::NotifyState;
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::{FmtContext, FormatEvent, FormatFields};
use tracing_subscriber::registry::LookupSpan;

/// Starts logging to standard error.
pub fn start() {
    let log = tracing_subscriber::fmt().with_ansi(false).with_target(false);
    // A log that cannot be written, as on a full disk, must not stop the daemon.
    let log = log.with_writer(std::io::stderr).log_internal_errors(false);
    if goes_to_journal() { log.event_format(Journal).init() } else { log.init() }
}

/// Tells systemd that the daemon is ready. Outside systemd it does nothing.
pub fn notify_ready() {
    if let Err(error) = sd_notify::notify(&[NotifyState::Ready]) {
        tracing::warn!("cannot tell systemd that it is ready: {error}");
    }
}

/// Returns whether standard error is the journal. systemd.exec(5) says to compare the device and
/// inode, because a child may inherit the variable without the stream.
pub fn goes_to_journal() -> bool {
    let own = std::fs::metadata("/proc/self/fd/2").map(|it| format!("{}:{}", it.dev(), it.ino()));
    std::env::var("JOURNAL_STREAM").is_ok_and(|named| own.is_ok_and(|own| own == named))
}

/// Prefixes each line with its priority, as in sd-daemon(3).
pub fn for_journal(level: Level, text: &str) -> String {
    let priority = match level {
        Level::ERROR => 3,
        Level::WARN => 4,
        _ => 6,
    };
    Vec::from_iter(text.lines().map(|line| format!("<{priority}>{line}"))).join("\n")
}

/// The log format for the journal. It has no timestamp, because the journal adds one.
struct Journal;

impl<S, N> FormatEvent<S, N> for Journal
where
    S: Subscriber + for<'a> LookupSpan<'a>,
    N: for<'a> FormatFields<'a> + 'static,
{
    fn format_event(
        &self,
        context: &FmtContext<'_, S, N>,
        mut writer: Writer<'_>,
        event: &Event<'_>,
    ) -> fmt::Result {
        let mut text = String::new();
        context.format_fields(Writer::new(&mut text), event)?;
        writeln!(writer, "{}", for_journal(*event.metadata().level(), &text))
    }
}
