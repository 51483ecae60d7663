//! Finds how much more memory this process may take.

use std::fs;

use quench_units::Bytes;

use crate::Cgroup;

/// Gives the machine's available memory and free swap, or the limit of one of the process's cgroups if
/// that is lower. Slurm and containers set such limits.
pub fn available() -> Option<Bytes> {
    let info = fs::read_to_string("/proc/meminfo").ok()?;
    let field = |name| {
        info.lines().find_map(|line| {
            line.strip_prefix(name)?.trim().strip_suffix(" kB")?.parse::<u64>().ok()
        })
    };
    let machine = Bytes(1024 * (field("MemAvailable:")? + field("SwapFree:").unwrap_or(0)));
    let limit = Cgroup::of(std::process::id()).ok().and_then(|own| own.memory_limit());
    Some(limit.map_or(machine, |limit| limit.min(machine)))
}
