//! The capabilities that the agent keeps.

use anyhow::{Result, ensure};
use caps::{CapSet, Capability, CapsHashSet};

const NEEDED: [Capability; 4] = [
    Capability::CAP_BPF,
    Capability::CAP_PERFMON,
    Capability::CAP_NET_ADMIN,
    Capability::CAP_NET_RAW,
];
/// A higher priority, and files of the user who ran `sudo`, such as keys that are read again later.
const USEFUL: [Capability; 2] = [Capability::CAP_SYS_NICE, Capability::CAP_DAC_OVERRIDE];

/// Gives up all others for good. Call it before any thread starts, since each has its own.
pub fn shed_privileges() -> Result<()> {
    let held = caps::read(None, CapSet::Permitted)?;
    let missing: Vec<_> =
        NEEDED.iter().filter(|one| !held.contains(one)).map(ToString::to_string).collect();
    ensure!(missing.is_empty(), "the agent lacks {}", missing.join(", "));
    let kept: CapsHashSet =
        NEEDED.into_iter().chain(USEFUL).filter(|one| held.contains(one)).collect();
    caps::clear(None, CapSet::Inheritable)?;
    caps::set(None, CapSet::Effective, &kept)?;
    caps::set(None, CapSet::Permitted, &kept)?;
    Ok(nix::sys::prctl::set_no_new_privs()?)
}
