//! Serves Quench's `Ports` API, which lists, attaches and detaches the switch's interfaces.

use nix::unistd::Uid;
use quench_api::v1::ports_server::Ports;
use quench_api::v1::{
    AddPortRequest, AddPortResponse, ListPortsRequest, ListPortsResponse, RemovePortRequest,
    RemovePortResponse,
};
use quench_service::{Caller, User};
use tonic::{Request, Response, Status};

use super::{RpcResult, authorize_change};
use crate::ports::PortTable;

/// Tells whether the kernel has identified the caller as root. A certificate can have any name.
async fn is_root(caller: &Caller) -> bool {
    let Ok(root) = User::new(Uid::from_raw(0)) else { return false };
    !caller.has_certificate() && caller.name().await == Some(root.name().await)
}

#[tonic::async_trait]
impl Ports for PortTable {
    async fn list_ports(&self, _: Request<ListPortsRequest>) -> RpcResult<ListPortsResponse> {
        let ports = self.states().await?.into_iter().map(|(port, _)| port).collect();
        Ok(Response::new(ListPortsResponse { ports }))
    }

    /// Whoever may change the switch can read and forge every frame of its interfaces, by way of
    /// the CPU port. Only root could do that on any interface anyway.
    async fn add_port(&self, request: Request<AddPortRequest>) -> RpcResult<AddPortResponse> {
        let caller = Caller::of(&request)?;
        let AddPortRequest { id, interface } = authorize_change(request).await?;
        if !self.rules.allows(&interface) && !is_root(&caller).await {
            return Err(Status::permission_denied(format!(
                "only root may add {interface:.80?}, because a port can read all of its traffic; \
                 use sudo, or start the switch with --allow-interface"
            )));
        }
        self.add(vec![(id, interface)]).await?;
        self.await_forwarding().await?;
        Ok(Response::new(AddPortResponse {}))
    }

    async fn remove_port(
        &self,
        request: Request<RemovePortRequest>,
    ) -> RpcResult<RemovePortResponse> {
        self.remove(authorize_change(request).await?.id).await?;
        self.await_forwarding().await?;
        Ok(Response::new(RemovePortResponse {}))
    }
}
