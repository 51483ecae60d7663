//! Provides a policy's sender as a TCP congestion control of the kernel.

use std::hash::{DefaultHasher, Hash, Hasher};

use anyhow::{Context, Result, bail, ensure};
pub(crate) use quench_congestion::sender::Ecn;
use quench_congestion::sender::{FIXED_ONE, Linux, Sender};
use quench_linux::tcp;

use crate::bpf::{self, RegisteredAlgorithm};

/// The kernel's name for one of our programs is its prefix and this many hexadecimal digits.
const DIGITS: usize = 8;
/// How many names an owner tries. A name stays taken only if a killed agent could not pin it.
const MAX_NAMES: u32 = 64;

/// The eBPF form of a sender that declares [`Linux::Ebpf`].
struct Program {
    algorithm: &'static str,
    prefix: &'static str,
    object: &'static [u8],
    /// Gives the sender's `gain`, in fixed point, and its `queued_segments`.
    parameters: fn(Sender) -> Option<[u64; 2]>,
}

static DCTCP: &[u8] = include_bytes!("../bpf/compiled/dctcp.bpf.o");

static PROGRAMS: &[Program] = &[
    Program { algorithm: "dctcp", prefix: "dctcp_", object: DCTCP, parameters: dctcp_parameters },
    // This is DCTCP with a gain of 0. It is registered as not needing ECN, so that Linux treats its
    // connections as RFC 3168 says.
    Program { algorithm: "reno-ecn", prefix: "ecn_", object: DCTCP, parameters: |_| Some([0, 0]) },
    Program {
        algorithm: "dctcp-rtt-fair",
        prefix: "fair_",
        object: include_bytes!("../bpf/compiled/dctcp_rtt_fair.bpf.o"),
        parameters: dctcp_parameters,
    },
    Program {
        algorithm: "fast",
        prefix: "fast_",
        object: include_bytes!("../bpf/compiled/fast.bpf.o"),
        parameters: fast_parameters,
    },
];

fn dctcp_parameters(sender: Sender) -> Option<[u64; 2]> {
    Some([sender.dctcp_gain()?.of(FIXED_ONE).min(FIXED_ONE), 0])
}

fn fast_parameters(sender: Sender) -> Option<[u64; 2]> {
    let Sender::Fast { gamma, alpha } = sender else { return None };
    Some([gamma.of(FIXED_ONE).min(2 * FIXED_ONE), alpha.0])
}

impl Program {
    fn of(sender: Sender) -> Result<&'static Self> {
        let program = PROGRAMS.iter().find(|program| program.algorithm == sender.algorithm());
        program.with_context(|| format!("the agent has no eBPF program for TCP {sender}"))
    }

    /// Finds the program that the kernel knows as `name`.
    fn by_kernel_name(name: &str) -> Option<&'static Self> {
        let is_number = |rest: &str| rest.len() == DIGITS && u32::from_str_radix(rest, 16).is_ok();
        PROGRAMS.iter().find(|program| name.strip_prefix(program.prefix).is_some_and(is_number))
    }

    fn name(&self, owner: impl Hash) -> String {
        let mut hasher = DefaultHasher::new();
        owner.hash(&mut hasher);
        format!("{}{:0DIGITS$x}", self.prefix, hasher.finish() as u32)
    }

    /// Encodes `struct shared` of `sender.h`.
    fn globals(&self, sender: Sender) -> Result<[u8; 12]> {
        let parameters = (self.parameters)(sender)
            .with_context(|| format!("the program {} cannot run TCP {sender}", self.algorithm))?;
        let mut globals = [0; 12];
        for (field, value) in globals.chunks_exact_mut(4).zip(parameters) {
            field.copy_from_slice(&u32::try_from(value).unwrap_or(u32::MAX).to_ne_bytes());
        }
        Ok(globals)
    }
}

/// A TCP congestion control that the kernel knows for as long as this value lives.
pub struct Algorithm {
    sender: Sender,
    own: Option<RegisteredAlgorithm<12>>,
}

impl Algorithm {
    /// Makes `sender` available. The kernel's names are machine-wide, so `owner` tells our copies apart.
    ///
    /// Quench loads its own DCTCP even where the kernel has one. The kernel's rounds each reduction
    /// down to whole segments, so it needs more marks than the simulator and the models say.
    pub fn provide(sender: Sender, owner: impl Hash) -> Result<Self> {
        let algorithm = sender.algorithm();
        let traits = sender.spec().traits;
        let program = match traits.linux {
            Linux::Unsupported | Linux::Nic => bail!("Linux has no sender `{algorithm}`"),
            Linux::Kernel => {
                let fix = format!("try `modprobe tcp_{algorithm}`");
                ensure!(tcp::kernel_has(algorithm), "the kernel has no TCP {algorithm}; {fix}");
                return Ok(Self { sender, own: None });
            }
            Linux::Ebpf => Program::of(sender)?,
        };
        let names = (0..MAX_NAMES).map(|attempt| program.name((&owner, attempt)));
        let globals = program.globals(sender)?;
        let own =
            RegisteredAlgorithm::new(names, program.object, globals, traits.ecn == Ecn::Dctcp);
        let own =
            own.with_context(|| format!("TCP {sender} does not load ({})", bpf::REQUIREMENTS))?;
        Ok(Self { sender, own: Some(own) })
    }

    /// The kernel's name for the algorithm.
    pub fn name(&self) -> &str {
        self.own.as_ref().map_or(self.sender.algorithm(), |own| &own.name)
    }

    /// The policy's name for the algorithm that the kernel calls `name`.
    pub fn family(name: &str) -> &str {
        Program::by_kernel_name(name).map_or(name, |program| program.algorithm)
    }

    /// Whether `name` is one of Quench's own programs, which last no longer than their owners.
    pub(crate) fn is_own(name: &str) -> bool {
        Program::by_kernel_name(name).is_some()
    }

    pub(crate) fn ecn(&self) -> Ecn {
        self.sender.spec().traits.ecn
    }

    /// Whether the kernel still has the algorithm. Someone may unregister it, or remove its module.
    pub(crate) fn exists(&self) -> bool {
        tcp::kernel_has(self.name())
    }

    /// Takes on the parameters of `sender`, for live connections too. Gives false if `sender` is
    /// another algorithm.
    pub(crate) fn retune(&mut self, sender: Sender) -> Result<bool> {
        if let Some(own) = &self.own
            && sender != self.sender
            && sender.algorithm() == self.sender.algorithm()
        {
            own.globals.write(Program::of(sender)?.globals(sender)?)?;
            self.sender = sender;
        }
        Ok(sender == self.sender)
    }

    /// The most recently updated alpha of any connection, if this is Quench's own DCTCP.
    pub(crate) fn latest_alpha(&self) -> Option<f64> {
        self.sender.dctcp_gain()?;
        let globals = self.own.as_ref()?.globals.read().ok()?;
        Some(f64::from(u32::from_ne_bytes(*globals.last_chunk()?)) / FIXED_ONE as f64)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sender_has_a_program_exactly_if_it_declares_one() {
        for sender in Sender::all() {
            let globals = Program::of(sender).and_then(|program| program.globals(sender));
            assert_eq!(globals.is_ok(), sender.spec().traits.linux == Linux::Ebpf, "{sender}");
        }
    }
}
