//! Quantized Congestion Notification (IEEE 802.1Qau), as a host sees it.
//!
//! The congestion point is in `p4/qcn.p4`.

mod constants;
mod notification;
mod reaction;

pub use constants::{Constants, default_sampling};
pub use notification::{ETHERTYPE, MAX_FEEDBACK, Malformed, Notification, PointId};
pub use reaction::{Phase, ReactionPoint};
