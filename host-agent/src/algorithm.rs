//! Makes a policy's sender exist in the kernel, under some name.

use std::hash::{DefaultHasher, Hash, Hasher};

use anyhow::{Context, Result, ensure};
use quench_congestion::tcp::{FIXED_ONE, Sender};
use quench_linux::tcp;

use crate::bpf::{self, Registered};

/// A name is a prefix and so many hexadecimal digits.
const DIGITS: usize = 8;
/// How many names an owner tries. Only what a killed agent could not pin takes one for good.
const NAMES: u32 = 64;

/// One of Quench's own senders.
struct Program {
    algorithm: &'static str,
    prefix: &'static str,
    object: &'static [u8],
}

static DCTCP: &[u8] = include_bytes!("../bpf/compiled/dctcp.bpf.o");

static PROGRAMS: [Program; 4] = [
    Program { algorithm: "dctcp", prefix: "dctcp_", object: DCTCP },
    // With a gain of 0. It does not say that it needs ECN, so Linux treats it as RFC 3168 says.
    Program { algorithm: "reno-ecn", prefix: "ecn_", object: DCTCP },
    Program {
        algorithm: "dctcp-rtt-fair",
        prefix: "fair_",
        object: include_bytes!("../bpf/compiled/dctcp_rtt_fair.bpf.o"),
    },
    Program {
        algorithm: "fast",
        prefix: "fast_",
        object: include_bytes!("../bpf/compiled/fast.bpf.o"),
    },
];

impl Program {
    fn called(name: &str) -> Option<&'static Self> {
        let is_number = |rest: &str| rest.len() == DIGITS && u32::from_str_radix(rest, 16).is_ok();
        PROGRAMS.iter().find(|program| name.strip_prefix(program.prefix).is_some_and(is_number))
    }

    fn name(&self, owner: impl Hash) -> String {
        let mut hasher = DefaultHasher::new();
        owner.hash(&mut hasher);
        format!("{}{:0DIGITS$x}", self.prefix, hasher.finish() as u32)
    }
}

/// `struct shared` of `sender.h`.
fn globals(sender: Sender) -> [u8; 12] {
    let (gain, queued) = match sender {
        Sender::Fast { gamma, alpha } => (gamma.of(FIXED_ONE).min(2 * FIXED_ONE), alpha.0),
        _ => (sender.gain().map_or(0, |g| g.of(FIXED_ONE).min(FIXED_ONE)), 0),
    };
    let mut globals = [0; 12];
    globals[..4].copy_from_slice(&(gain as u32).to_ne_bytes());
    globals[4..8].copy_from_slice(&u32::try_from(queued).unwrap_or(u32::MAX).to_ne_bytes());
    globals
}

/// How a sender's connections use ECN.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Ecn {
    None,
    /// RFC 8257: every packet has ECT, the SYN too, and each mark is echoed once.
    Dctcp,
    /// RFC 3168: only new data has ECT, and a mark is echoed until the sender has reacted.
    Classic,
}

impl Ecn {
    fn of(sender: Sender) -> Self {
        match sender {
            Sender::RenoEcn => Self::Classic,
            _ if sender.needs_ecn() => Self::Dctcp,
            _ => Self::None,
        }
    }
}

/// A TCP congestion control that the kernel knows for as long as this lives.
pub struct Algorithm {
    sender: Sender,
    own: Option<Registered<12>>,
}

impl Algorithm {
    /// Names are machine-wide, so `owner` tells our copies apart.
    ///
    /// DCTCP is Quench's own even where the kernel has one. That rounds each cut down to whole
    /// segments, so it needs more marks than the simulator and the models say.
    pub fn provide(sender: Sender, owner: impl Hash) -> Result<Self> {
        let algorithm = sender.algorithm();
        let Some(program) = PROGRAMS.iter().find(|program| program.algorithm == algorithm) else {
            let fix = format!("try `modprobe tcp_{algorithm}`");
            ensure!(tcp::kernel_has(algorithm), "the kernel has no TCP {algorithm}; {fix}");
            return Ok(Self { sender, own: None });
        };
        let names = (0..NAMES).map(|attempt| program.name((&owner, attempt)));
        let own =
            Registered::new(names, program.object, globals(sender), Ecn::of(sender) == Ecn::Dctcp);
        let own = own.with_context(|| format!("TCP {sender} does not load ({})", bpf::NEEDS))?;
        Ok(Self { sender, own: Some(own) })
    }

    /// What the kernel calls it.
    pub fn name(&self) -> &str {
        self.own.as_ref().map_or(self.sender.algorithm(), |own| &own.name)
    }

    /// The policy's word for the algorithm that the kernel calls `name`.
    pub fn family(name: &str) -> &str {
        Program::called(name).map_or(name, |program| program.algorithm)
    }

    /// Whether `name` is that of one of Quench's own, which lasts no longer than its owner.
    pub(crate) fn is_own(name: &str) -> bool {
        Program::called(name).is_some()
    }

    pub(crate) fn ecn(&self) -> Ecn {
        Ecn::of(self.sender)
    }

    /// It is false once someone has unregistered it, or removed its module for good.
    pub(crate) fn exists(&self) -> bool {
        tcp::kernel_has(self.name())
    }

    /// Becomes `sender`, for live connections too. Gives false if that takes another algorithm.
    pub(crate) fn retune(&mut self, sender: Sender) -> Result<bool> {
        if let Some(own) = &self.own
            && sender != self.sender
            && sender.algorithm() == self.sender.algorithm()
        {
            own.globals.write(globals(sender))?;
            self.sender = sender;
        }
        Ok(sender == self.sender)
    }

    /// The alpha of the connection that last updated its own, if this is our own DCTCP.
    pub(crate) fn latest_alpha(&self) -> Option<f64> {
        self.sender.gain()?;
        let globals = self.own.as_ref()?.globals.read().ok()?;
        Some(f64::from(u32::from_ne_bytes(*globals.last_chunk()?)) / FIXED_ONE as f64)
    }
}
