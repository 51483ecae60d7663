//! Attaches network interfaces to the switch's ports, and keeps them attached.
//!
//! A port names its interface. The kernel resumes a packet socket when its interface comes up
//! again, but a new socket is needed if the interface was deleted and made anew, or has a larger
//! MTU. Opening and closing one takes milliseconds, so it never happens on the forwarding thread.

use std::collections::BTreeMap;
use std::io;
use std::os::fd::AsRawFd;
use std::sync::Arc;

use anyhow::{Context, Result};
use nix::errno::Errno;
use nix::libc::RTMGRP_LINK;
use nix::sys::socket::{
    AddressFamily, MsgFlags, NetlinkAddr, SockFlag, SockProtocol, SockType, bind, recv, socket,
};
use quench_api::v1::AttachedPort;
use quench_linux::{FrameFilter, Link, PacketSocket};
use quench_service::ports::{Interface, Interfaces, no_such_port, require_unused};
use tokio::sync::{Mutex, mpsc, watch};
use tonic::Status;

use crate::SwitchOptions;
use crate::handle::{Attachment, SwitchHandle};

/// Limits the interfaces that may be attached.
pub struct PortRules {
    pub max_count: usize,
    /// The interfaces that callers other than root may add. A last `*` matches any ending.
    pub allowed_interfaces: Vec<String>,
}

impl PortRules {
    /// Returns `number` if it may be given an interface, on a switch with `count` other ports.
    pub fn check_new(
        &self,
        options: &SwitchOptions,
        number: u32,
        count: usize,
    ) -> Result<u16, Status> {
        let port = options.port(number)?;
        if options.cpu_port == Some(port) {
            return Err(Status::invalid_argument(format!(
                "{port} is the CPU port; choose another"
            )));
        }
        if count >= self.max_count {
            let fix = "remove a port, or start it with a higher --max-port-count";
            return Err(Status::resource_exhausted(format!("the switch has {count} ports; {fix}")));
        }
        Ok(port)
    }

    pub(crate) fn allows(&self, interface: &str) -> bool {
        self.allowed_interfaces.iter().any(|allowed| match allowed.strip_suffix('*') {
            Some(prefix) => interface.starts_with(prefix),
            None => allowed == interface,
        })
    }
}

struct Port {
    interface: String,
    /// The interface as it was when the socket was opened, or `None` while there is no socket.
    bound: Option<Link>,
    is_up: bool,
}

/// The ports that have an interface.
pub struct PortTable {
    pub rules: PortRules,
    options: SwitchOptions,
    switch: Arc<SwitchHandle>,
    ports: Mutex<BTreeMap<u16, Port>>,
    changes: watch::Sender<()>,
}

/// Runs system calls that may block on another thread.
async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> Result<T, Status> {
    let outcome = tokio::task::spawn_blocking(work).await.map_err(io::Error::from).flatten();
    outcome.map_err(|error| Status::failed_precondition(error.to_string()))
}

async fn open(link: Link) -> Result<Attachment, Status> {
    let open = move || {
        let socket = PacketSocket::open(&link, FrameFilter::All)?;
        Ok(Attachment { interface: link.name, socket })
    };
    blocking(open).await
}

impl PortTable {
    pub fn new(rules: PortRules, options: SwitchOptions, switch: Arc<SwitchHandle>) -> Self {
        Self { rules, options, switch, ports: Mutex::default(), changes: watch::Sender::new(()) }
    }

    /// Lists the ports in order of id, each with its interface if that exists.
    pub async fn states(&self) -> Result<Vec<(AttachedPort, Option<Link>)>, Status> {
        let interfaces = blocking(Interfaces::read).await?;
        let state = |(&id, Port { interface, .. }): (&u16, &Port)| {
            (
                interfaces.port(id.into(), interface),
                interfaces.get(interface).map(|it| it.link.clone()),
            )
        };
        Ok(self.ports.lock().await.iter().map(state).collect())
    }

    /// Signals each port that is added or removed, or that goes up or down.
    pub fn changes(&self) -> watch::Receiver<()> {
        self.changes.subscribe()
    }

    fn announce(&self, id: u16, is_up: bool) {
        self.switch.set_port_up(id, is_up);
        self.changes.send_replace(());
    }

    /// Attaches each interface to its port. It stops at the first that is refused.
    pub async fn add(&self, wanted: Vec<(u32, String)>) -> Result<(), Status> {
        let mut ports = self.ports.lock().await;
        let interfaces = blocking(Interfaces::read).await?;
        for (number, interface) in wanted {
            let attached = ports.iter().map(|(&id, port)| (id.into(), &*port.interface));
            require_unused(attached, number, &interface)?;
            let id = self.rules.check_new(&self.options, number, ports.len())?;
            let Some(Interface { link, has_carrier }) = interfaces.get(&interface) else {
                let text =
                    format!("the switch's network namespace has no interface {interface:.80?}");
                return Err(Status::not_found(text));
            };
            self.switch.attach(id, Some(open(link.clone()).await?));
            self.announce(id, *has_carrier);
            ports.insert(id, Port { interface, bound: Some(link.clone()), is_up: *has_carrier });
        }
        let links = ports.values().filter_map(|port| port.bound.as_ref());
        let mtus: BTreeMap<_, _> = links.map(|link| (link.mtu, &link.name)).collect();
        if mtus.len() > 1 {
            let each: Vec<_> = mtus.iter().map(|(mtu, name)| format!("{mtu} on {name}")).collect();
            tracing::warn!("MTUs differ ({}), so large frames will be lost", each.join(", "));
        }
        Ok(())
    }

    pub async fn remove(&self, number: u32) -> Result<(), Status> {
        let mut ports = self.ports.lock().await;
        let removed = u16::try_from(number).ok().and_then(|id| ports.remove_entry(&id));
        let (id, _) = removed.ok_or_else(|| no_such_port(number))?;
        self.switch.attach(id, None);
        self.announce(id, false);
        Ok(())
    }

    /// Waits until the forwarding thread has taken up all changes so far.
    pub async fn await_forwarding(&self) -> Result<(), Status> {
        self.switch.call(|_| Ok(())).await
    }

    /// Follows the changes of the interfaces. It returns only if it fails.
    pub async fn follow(&self, mut changes: LinkChanges) -> Result<()> {
        loop {
            changes.0.recv().await.context("cannot follow the changes of the interfaces")?;
            let mut ports = self.ports.lock().await;
            match blocking(Interfaces::read).await {
                Ok(interfaces) => {
                    for (&id, port) in ports.iter_mut() {
                        self.update(id, port, interfaces.get(&port.interface)).await;
                    }
                }
                Err(status) => tracing::warn!("cannot read the interfaces: {}", status.message()),
            }
        }
    }

    async fn update(&self, id: u16, port: &mut Port, interface: Option<&Interface>) {
        let link = interface.map(|interface| &interface.link);
        let is_current = match (&port.bound, link) {
            (Some(bound), Some(link)) => bound.index == link.index && bound.mtu >= link.mtu,
            (bound, link) => bound.is_none() && link.is_none(),
        };
        if !is_current {
            let mut attachment = None;
            if let Some(link) = link {
                let warn = |status: &Status| tracing::warn!("port {id}: {}", status.message());
                attachment = open(link.clone()).await.inspect_err(warn).ok();
            }
            port.bound = link.filter(|_| attachment.is_some()).cloned();
            self.switch.attach(id, attachment);
        }
        let is_up = port.bound.is_some() && interface.is_some_and(|it| it.has_carrier);
        if std::mem::replace(&mut port.is_up, is_up) != is_up {
            self.announce(id, is_up);
            let state = if is_up { "up" } else { "down" };
            tracing::info!("port {id} ({}) is {state}", port.interface);
        }
    }
}

/// Signals that an interface of this network namespace has changed.
pub struct LinkChanges(mpsc::Receiver<()>);

impl LinkChanges {
    /// Starts a thread that waits for the kernel's notices. Their content is not needed, because
    /// the receiver reads all interfaces anew, and so it does not matter if some are dropped.
    pub fn subscribe() -> io::Result<Self> {
        let (family, flags) = (AddressFamily::Netlink, SockFlag::SOCK_CLOEXEC);
        let notices = socket(family, SockType::Raw, flags, SockProtocol::NetlinkRoute)?;
        bind(notices.as_raw_fd(), &NetlinkAddr::new(0, RTMGRP_LINK as u32))?;
        let (sender, receiver) = mpsc::channel(1);
        std::thread::Builder::new().name("link-changes".into()).spawn(move || {
            while let Ok(_) | Err(Errno::ENOBUFS | Errno::EINTR) =
                recv(notices.as_raw_fd(), &mut [0], MsgFlags::empty())
                && !sender.is_closed()
            {
                let _ = sender.try_send(());
            }
        })?;
        Ok(Self(receiver))
    }
}
