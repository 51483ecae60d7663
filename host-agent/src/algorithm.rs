//! Makes a policy's sender exist in the kernel, under some name.

use std::hash::{DefaultHasher, Hash, Hasher};

use anyhow::{Context, Result, ensure};
use quench_congestion::tcp::Sender;
use quench_congestion::units::Fraction;
use quench_linux::tcp;

use crate::bpf::Registered;

const OBJECT: &[u8] = include_bytes!("../bpf/compiled/dctcp.bpf.o");
/// The unit of g and alpha in the eBPF program.
const ONE: u64 = 1 << 20;
const KERNEL_SHIFT: &str = "/sys/module/tcp_dctcp/parameters/dctcp_shift_g";

/// A TCP congestion control that the kernel knows for as long as this lives.
pub struct Algorithm {
    name: String,
    own_dctcp: Option<Registered<8>>,
}

/// The kernel's DCTCP has one g for the whole machine, which is not ours to change.
fn kernel_dctcp_has(g: Fraction) -> bool {
    let shift = || std::fs::read_to_string(KERNEL_SHIFT).ok()?.trim().parse().ok();
    tcp::kernel_has("dctcp") && g.log2() == Some(-shift().unwrap_or(4))
}

fn globals(g: Fraction) -> [u8; 8] {
    let mut globals = [0; 8];
    globals[..4].copy_from_slice(&(g.of(ONE).min(ONE) as u32).to_ne_bytes());
    globals
}

impl Algorithm {
    /// Names are machine-wide, so `owner` tells our copies apart.
    pub fn provide(sender: Sender, owner: impl Hash) -> Result<Self> {
        let algorithm = sender.algorithm();
        let g = sender.gain().filter(|_| matches!(sender, Sender::Dctcp { .. }));
        let Some(g) = g.filter(|g| !kernel_dctcp_has(*g)) else {
            let fix = format!("try `modprobe tcp_{algorithm}`");
            ensure!(tcp::kernel_has(algorithm), "the kernel has no TCP {algorithm}; {fix}");
            return Ok(Self { name: algorithm.into(), own_dctcp: None });
        };
        let mut hasher = DefaultHasher::new();
        owner.hash(&mut hasher);
        let name = format!("dctcp_{:08x}", hasher.finish() as u32);
        let registered = Registered::new(&name, OBJECT, globals(g)).with_context(|| {
            format!(
                "the kernel has no DCTCP with g = {g} (try `modprobe tcp_dctcp`), and Quench's own \
                 does not load (it needs root, and Linux 6.4 with BTF)"
            )
        })?;
        Ok(Self { name, own_dctcp: Some(registered) })
    }

    /// What the kernel calls it.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The policy's word for the algorithm that the kernel calls `name`.
    pub fn family(name: &str) -> &str {
        if name.starts_with("dctcp_") { "dctcp" } else { name }
    }

    /// Changes g, for live connections too. Gives false if this is not our own DCTCP.
    pub(crate) fn set_gain(&self, g: Fraction) -> Result<bool> {
        let Some(dctcp) = &self.own_dctcp else { return Ok(false) };
        dctcp.globals.write(globals(g))?;
        Ok(true)
    }

    /// The alpha of the connection that last updated its own, if this is our own DCTCP.
    pub(crate) fn latest_alpha(&self) -> Option<f64> {
        let [_, _, _, _, alpha @ ..] = self.own_dctcp.as_ref()?.globals.read().ok()?;
        Some(f64::from(u32::from_ne_bytes(alpha)) / ONE as f64)
    }
}
