//! Quantized Congestion Notification (IEEE 802.1Qau), as a host sees it.
//!
//! The congestion point is in `p4/include/quench/qcn.p4`.

mod alpha;
mod constants;
mod notification;
mod reaction;

pub use constants::{Algorithm, Constants, default_sampling};
pub use notification::{ETHERTYPE, MAX_FEEDBACK, Notification, PointId, UDP_PORT};
pub use reaction::{Phase, ReactionPoint};

pub use crate::frame::Malformed;
