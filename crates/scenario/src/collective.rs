//! A job of hosts that exchange data in steps, as those that train a model do.

use quench_units::{Bytes, Time};
use serde::{Serialize, Serializer};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Operation {
    RingAllReduce,
    AllToAll,
    AllGather,
    ReduceScatter,
    Permutation,
}

#[derive(Debug, Clone, Serialize)]
pub struct Collective {
    #[serde(rename = "collective")]
    pub operation: Operation,
    /// Each host's whole buffer, as NCCL's tests count it.
    pub size: Bytes,
    /// The hosts, by rank. There are at least two.
    pub hosts: Vec<String>,
    pub repeats: u32,
    pub compute: Time,
}

impl Operation {
    pub const ALL: [(&str, Self); 5] = [
        ("ring-all-reduce", Self::RingAllReduce),
        ("all-to-all", Self::AllToAll),
        ("all-gather", Self::AllGather),
        ("reduce-scatter", Self::ReduceScatter),
        ("permutation", Self::Permutation),
    ];

    pub fn name(self) -> &'static str {
        Self::ALL[self as usize].0
    }
}

impl Serialize for Operation {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.name())
    }
}

impl Collective {
    /// The number of hosts to which each host sends, and from which it receives.
    pub fn peers(&self) -> usize {
        if self.operation == Operation::AllToAll { self.hosts.len() - 1 } else { 1 }
    }

    pub fn flows(&self) -> usize {
        self.hosts.len() * self.peers()
    }

    /// The steps of one repeat. In each, a host sends one message to each of its peers.
    pub fn steps(&self) -> u64 {
        let others = self.hosts.len() as u64 - 1;
        match self.operation {
            Operation::RingAllReduce => 2 * others,
            Operation::AllGather | Operation::ReduceScatter => others,
            Operation::AllToAll | Operation::Permutation => 1,
        }
    }

    pub fn message(&self) -> Bytes {
        let parts = if self.operation == Operation::Permutation { 1 } else { self.hosts.len() };
        Bytes(self.size.0.div_ceil(parts as u64))
    }

    /// The payload that one host sends in one repeat. Over the repeat's time, it is the bus bandwidth.
    pub fn bus_bytes(&self) -> Bytes {
        Bytes(self.message().0 * self.steps() * self.peers() as u64)
    }
}
