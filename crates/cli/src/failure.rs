//! Reports a command's error, and chooses the exit status.

use std::fmt;
use std::io::{self, ErrorKind};

use quench_yaml::Problems;

use crate::{log, output};

/// An error that a flag or a file caused. It gives the exit status 2.
#[derive(Debug)]
pub struct BadInput(pub String);

impl fmt::Display for BadInput {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for BadInput {}

pub fn is_bad_input(error: &anyhow::Error) -> bool {
    let code = error.downcast_ref().map(tonic::Status::code);
    error.is::<Problems>()
        || error.is::<BadInput>()
        || matches!(code, Some(tonic::Code::InvalidArgument | tonic::Code::NotFound))
}

/// Prints the error, and returns the exit status.
pub fn report(error: &anyhow::Error) -> u8 {
    let mut text = format!("error: {}", quench_service::describe(error));
    let has_advice = text.contains("; ") || text.contains('\n');
    if let Some(fix) = error.root_cause().downcast_ref().and_then(advice).filter(|_| !has_advice) {
        text += &format!("\n  fix: {fix}");
    }
    match log::goes_to_journal() {
        true => output::status(log::for_journal(tracing::Level::ERROR, &text)),
        false => output::status(text),
    }
    if is_bad_input(error) { 2 } else { 1 }
}

/// Returns general advice for a failed system call.
fn advice(error: &io::Error) -> Option<&'static str> {
    Some(match error.kind() {
        ErrorKind::PermissionDenied => "check its permissions, or use sudo",
        ErrorKind::NotFound | ErrorKind::NotADirectory | ErrorKind::IsADirectory => {
            "check the path"
        }
        ErrorKind::StorageFull | ErrorKind::QuotaExceeded => "free some space, and try again",
        ErrorKind::ReadOnlyFilesystem => "name a place that can be written",
        ErrorKind::AddrInUse => "stop what listens there (`ss -lp` lists it), or name another",
        ErrorKind::AddrNotAvailable => "name an address of this machine (`ip address` lists them)",
        _ => return None,
    })
}
