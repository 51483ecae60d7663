//! Helpers for loading BPF objects with aya, and the parts of BPF that aya lacks.

mod struct_ops;
mod syscall;
mod unlinked;

use anyhow::{Context, Result, anyhow};
use aya::Ebpf;
use aya::maps::{Map, MapError};
use aya::programs::{Program, ProgramError};

pub use self::struct_ops::RegisteredAlgorithm;
pub use self::syscall::sock_ops_programs;
pub use self::unlinked::remove_abandoned_senders;

/// The hint that an error message gives when a sender's programs do not load.
pub const REQUIREMENTS: &str =
    "that takes Linux 6.1 with BTF, and CAP_BPF, CAP_PERFMON and CAP_NET_ADMIN";

pub fn take_map<T: TryFrom<Map, Error = MapError>>(object: &mut Ebpf, name: &str) -> Result<T> {
    Ok(object.take_map(name).with_context(|| format!("there is no map `{name}`"))?.try_into()?)
}

pub fn program<'a, T>(object: &'a mut Ebpf, name: &str) -> Result<&'a mut T>
where
    &'a mut T: TryFrom<&'a mut Program, Error = ProgramError>,
{
    Ok(object.program_mut(name).with_context(|| format!("there is no `{name}`"))?.try_into()?)
}

/// Explains in one line why the program `name` did not load.
pub fn load_error(name: &str, error: &ProgramError) -> anyhow::Error {
    // The verifier's log lists the program, and then gives the reason and statistics.
    const STATISTICS: [&str; 3] = ["processed ", "stack depth ", "verification time "];
    let is_reason =
        |line: &&str| !line.is_empty() && !STATISTICS.iter().any(|s| line.starts_with(s));
    let log = error.to_string();
    anyhow!("the kernel refuses `{name}`: {}", log.lines().rfind(is_reason).unwrap_or_default())
}
