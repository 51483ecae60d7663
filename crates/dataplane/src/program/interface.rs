//! The slots through which a compiled program and the v1model architecture exchange values.

use std::collections::HashMap;
use std::ops::Range;

use anyhow::Result;

use crate::ir::{Operand, Slot};

macro_rules! intrinsics {
    ($($header:literal: $($field:ident),*;)* own: $($(#[$doc:meta])* $own:ident),*) => {
        /// The metadata that the switch uses, followed by the requests that externs make to the
        /// switch. Each has a slot to itself.
        #[derive(Debug, Clone, Copy, Default)]
        pub struct Intrinsics {
            $($(pub $field: Operand,)*)*
            $($(#[$doc])* pub $own: Operand,)*
        }

        impl Intrinsics {
            /// `find` looks a field up by the header and the name that bmv2 knows it by. `slot`
            /// allocates a slot, for a request or for a field that the program lacks.
            pub fn new(
                find: impl Fn(&str, &str) -> Result<Option<Operand>>,
                mut slot: impl FnMut() -> Slot,
            ) -> Result<Self> {
                Ok(Self {
                    $($($field: find($header, stringify!($field))?
                        .unwrap_or_else(|| Operand::of(slot())),)*)*
                    $($own: Operand::of(slot()),)*
                })
            }

            pub fn map(self, f: impl Fn(Operand) -> Operand) -> Self {
                Self { $($($field: f(self.$field),)*)* $($own: f(self.$own),)* }
            }
        }
    };
}

intrinsics!(
    "standard_metadata": ingress_port, egress_spec, egress_port, instance_type, packet_length,
    parser_error, checksum_error;
    "queueing_metadata": enq_timestamp, enq_qdepth, deq_timedelta, deq_qdepth, qid;
    "intrinsic_metadata": ingress_global_timestamp, egress_global_timestamp, mcast_grp, egress_rid,
    priority;
    own:
    /// The requested clone session plus 2^15, or 0 if there is no request.
    clone,
    /// This and the next three hold the id of a field list.
    clone_fields, resubmit, recirculate, digest,
    /// The bitwise complement of the maximum number of bytes to send, so that 0 means no limit.
    truncation,
    /// The frame's length, adjusted for the headers that were added and removed.
    length,
    /// The number of loop iterations so far.
    loop_iterations,
    /// Set if an assertion failed, or if a loop in an action did not end.
    aborted
);

impl Intrinsics {
    /// The fields that the switch sets before the parser runs.
    pub fn set_on_arrival(&self) -> [Operand; 4] {
        [self.ingress_port, self.ingress_global_timestamp, self.packet_length, self.length]
    }

    /// The fields that the switch sets before egress runs.
    pub fn set_at_dequeue(&self) -> [Operand; 8] {
        [
            self.egress_port,
            self.egress_spec,
            self.egress_global_timestamp,
            self.enq_qdepth,
            self.enq_timestamp,
            self.deq_timedelta,
            self.deq_qdepth,
            self.qid,
        ]
    }

    /// The fields that the switch sets in a packet that is a copy, or that comes round again.
    pub fn set_in_copies(&self) -> [Operand; 3] {
        [self.instance_type, self.egress_rid, self.priority]
    }
}

/// The field list of a `digest` call.
#[derive(Debug, Clone)]
pub struct DigestFields {
    pub name: String,
    /// The segments of each field with their widths, least significant first.
    pub fields: Vec<Vec<(Operand, u32)>>,
}

/// Tells the architecture where a program keeps the values that the two exchange.
#[derive(Debug, Clone)]
pub struct Interface {
    pub intrinsics: Intrinsics,
    /// The slots to zero for each packet: the headers, and any metadata that may be read before it
    /// is written.
    pub zeroed_slots: Range<usize>,
    /// The first part of `zeroed_slots`, which is stored with a packet while it is queued.
    pub queued_slots: Range<usize>,
    /// The first slot after the headers.
    pub metadata_start: usize,
    /// The field lists and the digests, by their ids in the JSON.
    pub field_lists: HashMap<u64, Vec<Operand>>,
    pub digests: HashMap<u64, DigestFields>,
}
