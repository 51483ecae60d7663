//! One network namespace of a lab.

use std::cell::{RefCell, RefMut};
use std::{fs, io};

use anyhow::{Context, Result};
use quench_linux::{Link, Namespace, Netlink, VethEnd, offload};

pub struct Node {
    pub name: String,
    pub namespace: Namespace,
    netlink: RefCell<Netlink>,
}

impl Node {
    /// A node that is `transit_only` gets no IPv6, so that it sends no frames of its own. bmv2
    /// would take those as input.
    pub fn new(name: &str, transit_only: bool) -> Result<Self> {
        let namespace = Namespace::create()?;
        let netlink = namespace.run(|| {
            match transit_only
                .then(|| fs::write("/proc/sys/net/ipv6/conf/default/disable_ipv6", "1"))
            {
                Some(Err(error)) if error.kind() != io::ErrorKind::NotFound => Err(error),
                _ => Netlink::open(),
            }
        });
        let mut netlink =
            netlink.with_context(|| format!("cannot prepare the namespace of {name}"))?;
        let loopback = netlink.link("lo")?;
        netlink.set_up(&loopback)?;
        Ok(Self { name: name.into(), namespace, netlink: netlink.into() })
    }

    pub(super) fn netlink(&self) -> RefMut<'_, Netlink> {
        self.netlink.borrow_mut()
    }

    pub(super) fn link(&self, interface: &str) -> io::Result<Link> {
        self.netlink().link(interface)
    }

    pub(super) fn veth_end<'a>(&'a self, name: &'a str) -> VethEnd<'a> {
        VethEnd { name, namespace: &self.namespace, mac: None }
    }

    /// Turns the interface's offloads off, and brings it up.
    pub(super) fn bring_up(&self, interface: &str) -> Result<Link> {
        self.namespace.run(|| offload::disable(interface))?;
        let link = self.link(interface)?;
        self.netlink().set_up(&link)?;
        Ok(link)
    }
}
