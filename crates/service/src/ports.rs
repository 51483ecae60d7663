//! Lists, adds and removes the ports of a running software switch. The embedded switch has a gRPC
//! service for that, and bmv2 has methods of its Thrift API.

use std::collections::BTreeMap;
use std::io;
use std::path::PathBuf;

use anyhow::{Context, Result, bail};
use nix::ifaddrs::getifaddrs;
use nix::net::if_::InterfaceFlags;
use quench_api::v1::ports_client::PortsClient;
use quench_api::v1::{AddPortRequest, AttachedPort, ListPortsRequest, RemovePortRequest};
use quench_linux::{Link, Namespace, Netlink};
use tonic::Status;
use tonic::transport::Channel;

use crate::thrift::{self, Exception, Service, Value};

/// A snapshot of the interfaces of one network namespace, by name.
pub struct Interfaces(BTreeMap<String, Interface>);

pub struct Interface {
    pub link: Link,
    pub has_carrier: bool,
}

impl Interfaces {
    /// Reads the interfaces of this thread's namespace.
    pub fn read() -> io::Result<Self> {
        let named = |link: Link| (link.name.clone(), Interface { link, has_carrier: false });
        let mut all: BTreeMap<_, _> = Netlink::open()?.links()?.into_iter().map(named).collect();
        for one in getifaddrs()?.filter(|one| one.flags.contains(InterfaceFlags::IFF_LOWER_UP)) {
            all.entry(one.interface_name).and_modify(|interface| interface.has_carrier = true);
        }
        Ok(Self(all))
    }

    pub fn get(&self, name: &str) -> Option<&Interface> {
        self.0.get(name)
    }

    /// Describes the port `id`, which is attached to the interface `name`.
    pub fn port(&self, id: u32, name: &str) -> AttachedPort {
        let found = self.get(name).map(|it| (it.link.mtu.0 as u32, it.has_carrier));
        let (mtu, up) = found.unwrap_or_default();
        AttachedPort { id, interface: name.into(), mtu, up }
    }
}

/// Fails with `ALREADY_EXISTS` if one of the `attached` ports has this id or this interface.
pub fn require_unused<'a>(
    attached: impl IntoIterator<Item = (u32, &'a str)>,
    id: u32,
    interface: &str,
) -> Result<(), Status> {
    match attached.into_iter().find(|(own_id, own)| *own_id == id || *own == interface) {
        Some((id, interface)) => Err(Status::already_exists(format!(
            "port {id} is attached to {interface}; remove that port first"
        ))),
        None => Ok(()),
    }
}

pub fn no_such_port(id: u32) -> Status {
    Status::not_found(format!("the switch has no port {id}; `quench port list` lists them"))
}

/// The ports of one switch. A request that the switch refuses fails with a [`Status`].
pub enum SwitchPorts {
    /// The embedded switch, through the channel of its P4Runtime server.
    Embedded(Channel),
    /// bmv2, through its Thrift server at `HOST:PORT` in the network namespace `netns`.
    Bmv2 { thrift: String, netns: Option<PathBuf> },
}

impl SwitchPorts {
    /// Lists the ports in order of id. bmv2 does not tell the MTU, so that is read from the
    /// interface if bmv2 is reached over loopback, and is otherwise 0.
    pub async fn list(&self) -> Result<Vec<AttachedPort>> {
        let (thrift, netns) = match self {
            Self::Embedded(channel) => {
                let listed =
                    PortsClient::new(channel.clone()).list_ports(ListPortsRequest {}).await;
                return Ok(listed?.into_inner().ports);
            }
            Self::Bmv2 { thrift, netns } => (thrift, netns.clone()),
        };
        let call = thrift::with_client(thrift, netns.as_deref(), {
            let netns = netns.clone();
            move |client| {
                let mut ports = show_ports(client)?;
                if client.is_on_loopback() {
                    let local = match netns {
                        Some(path) => Namespace::open(&path)?.run(Interfaces::read)?,
                        None => Interfaces::read()?,
                    };
                    // bmv2 reads `up` from /sys, which may show another network namespace.
                    for port in ports.iter_mut().filter(|it| local.get(&it.interface).is_some()) {
                        *port = local.port(port.id, &port.interface);
                    }
                }
                Ok(ports)
            }
        });
        call.await.with_context(|| format!("cannot list the ports over Thrift at {thrift}"))
    }

    pub async fn add(&self, id: u16, interface: String) -> Result<()> {
        let (thrift, netns) = match self {
            Self::Embedded(channel) => {
                let request = AddPortRequest { id: id.into(), interface };
                return Ok(PortsClient::new(channel.clone()).add_port(request).await.map(drop)?);
            }
            Self::Bmv2 { thrift, netns } => (thrift, netns.as_deref()),
        };
        let call = thrift::with_client(thrift, netns, move |client| {
            let ports = show_ports(client)?;
            require_unused(ports.iter().map(|it| (it.id, &*it.interface)), id.into(), &interface)?;
            let (name, no_capture) = (Value::String(interface.clone()), Value::String("".into()));
            let arguments = [name, Value::I32(id.into()), no_capture];
            match client.call(Service::Standard, "bm_dev_mgr_add_port", &arguments) {
                // bmv2's exception gives no reason.
                Err(error) if error.is::<Exception>() => bail!(Status::invalid_argument(format!(
                    "bmv2 refused {interface}; it must exist and be up, and the switch must have \
                     fewer ports than its --max-port-count"
                ))),
                outcome => outcome.map(drop),
            }
        });
        call.await.with_context(|| format!("cannot add the port over Thrift at {thrift}"))
    }

    /// Removes a port. bmv2 deadlocks if a frame arrives at any of its ports meanwhile: it waits for
    /// its receive thread while it holds a lock which that thread needs (`bmi_port.c`).
    pub async fn remove(&self, id: u16) -> Result<()> {
        let (thrift, netns) = match self {
            Self::Embedded(channel) => {
                let request = RemovePortRequest { id: id.into() };
                return Ok(PortsClient::new(channel.clone())
                    .remove_port(request)
                    .await
                    .map(drop)?);
            }
            Self::Bmv2 { thrift, netns } => (thrift, netns.as_deref()),
        };
        let call = thrift::with_client(thrift, netns, move |client| {
            if !show_ports(client)?.iter().any(|port| port.id == u32::from(id)) {
                bail!(no_such_port(id.into()));
            }
            let arguments = [Value::I32(id.into())];
            client.call(Service::Standard, "bm_dev_mgr_remove_port", &arguments).map(drop)
        });
        call.await.with_context(|| format!("cannot remove the port over Thrift at {thrift}"))
    }
}

fn show_ports(client: &mut thrift::Client<'_>) -> Result<Vec<AttachedPort>> {
    let port = |info: Value| {
        let Value::Struct(mut fields) = info else { return None };
        match [1, 2, 3].map(|id| fields.remove(&id)) {
            [Some(Value::I32(id)), Some(Value::String(interface)), Some(Value::Bool(up))] => {
                Some(AttachedPort { id: id as u32, interface, mtu: 0, up })
            }
            _ => None,
        }
    };
    let ports = match client.call(Service::Standard, "bm_dev_mgr_show_ports", &[])? {
        Some(Value::List(ports)) => ports.into_iter().map(port).collect(),
        _ => None,
    };
    ports.context("the answer is not a list of ports")
}
