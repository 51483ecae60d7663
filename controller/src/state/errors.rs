//! Turns the errors of the store and of files into the statuses that callers get.

use quench_service::describe;
use quench_yaml::Problems;
use tonic::Status;

/// Keeps the status that a store has given, and makes any other error `INTERNAL`.
pub fn store_error(error: anyhow::Error) -> Status {
    error.downcast().unwrap_or_else(|error| Status::internal(describe(&error)))
}

/// Runs `read` on a blocking thread, and makes its problems an `INVALID_ARGUMENT`.
pub async fn run_blocking<T: Send + 'static>(
    read: impl FnOnce() -> Result<T, Problems> + Send + 'static,
) -> Result<T, Status> {
    let outcome = tokio::task::spawn_blocking(read).await;
    let outcome = outcome.map_err(|error| Status::internal(error.to_string()))?;
    outcome.map_err(|problems| Status::invalid_argument(abridged(&problems)))
}

/// Lists as many problems as fit in a status. That travels percent-encoded in metadata, which most
/// gRPC clients limit to 8 KiB.
fn abridged(problems: &Problems) -> String {
    const MAX_ESCAPED_BYTES: usize = 7000;
    let (mut lines, mut bytes) = (Vec::new(), 0);
    for text in problems.iter().map(ToString::to_string) {
        bytes += text.bytes().map(|b| if b.is_ascii_alphanumeric() { 1 } else { 3 }).sum::<usize>();
        if bytes > MAX_ESCAPED_BYTES && !lines.is_empty() {
            lines.push(format!("and {} more", problems.len() - lines.len()));
            break;
        }
        lines.push(text);
    }
    lines.join("\n")
}
