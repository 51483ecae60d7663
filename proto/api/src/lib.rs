//! The clients and servers of the `quench.v1` gRPC API. The `.proto` files beside this crate
//! document it. Its messages are in a crate of their own, which does not need tonic.

pub use quench_messages::{DESCRIPTORS, deadlock, window};

pub mod v1 {
    pub use quench_messages::v1::*;

    tonic::include_proto!("quench.v1");
}
