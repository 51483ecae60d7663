//! Drops the capabilities that the agent does not need.

use anyhow::{Result, ensure};
use caps::{CapSet, Capability, CapsHashSet};

const REQUIRED: [Capability; 4] = [
    Capability::CAP_BPF,
    Capability::CAP_PERFMON,
    Capability::CAP_NET_ADMIN,
    Capability::CAP_NET_RAW,
];
/// These are kept if the agent has them. They let it raise its priority, and reread files, such as
/// TLS keys, that belong to the user who ran `sudo`.
const OPTIONAL: [Capability; 2] = [Capability::CAP_SYS_NICE, Capability::CAP_DAC_OVERRIDE];

/// Permanently drops every other capability. Call it before any thread starts, because each thread
/// has its own capabilities.
pub fn drop_privileges() -> Result<()> {
    let held = caps::read(None, CapSet::Permitted)?;
    let missing: Vec<_> =
        REQUIRED.iter().filter(|one| !held.contains(one)).map(ToString::to_string).collect();
    ensure!(missing.is_empty(), "the agent lacks {}", missing.join(", "));
    let kept: CapsHashSet =
        REQUIRED.into_iter().chain(OPTIONAL).filter(|one| held.contains(one)).collect();
    caps::clear(None, CapSet::Inheritable)?;
    caps::set(None, CapSet::Effective, &kept)?;
    caps::set(None, CapSet::Permitted, &kept)?;
    Ok(nix::sys::prctl::set_no_new_privs()?)
}
