//! Attaches the data path's tc programs, ahead of any others on the interface.
//!
//! From Linux 6.6, the programs on the interface are `tcx` links, which end with the process. On
//! older kernels they are filters of a `clsact` qdisc. Those outlive a killed agent, but do nothing
//! once its lease has ended.

use std::mem;

use anyhow::{Context, Result, anyhow, ensure};
use aya::Ebpf;
use aya::programs::tc::{
    NlOptions, SchedClassifierLinkId, TcAttachOptions, TcHandle, qdisc_detach_program,
};
use aya::programs::{LinkOrder, SchedClassifier, TcAttachType};
use quench_linux::qdisc::{CLSACT_HANDLE, CLSACT_PARENT, Handle, Qdisc};
use quench_linux::{Link, Netlink};

use super::veth::PacingVeth;
use crate::bpf::load_error;

const INTERFACE_PROGRAMS: [(&str, TcAttachType); 2] =
    [("quench_enter", TcAttachType::Egress), ("quench_listen", TcAttachType::Ingress)];
/// The handle by which an agent recognizes Quench's filters.
const FILTER_HANDLE: Handle = Handle { major: 0x7163, minor: 1 };

/// The attached programs. Dropping it detaches them.
pub struct TcPrograms {
    /// This is an `Option` so that `drop` can detach the programs before it removes the qdisc.
    object: Option<Ebpf>,
    netlink: Netlink,
    interface: Link,
    /// The interface of each filter that was added.
    filter_interfaces: Vec<Link>,
    created_clsact: bool,
    /// The `tcx` links, by their programs' names.
    tcx_links: Vec<(&'static str, SchedClassifierLinkId)>,
}

impl TcPrograms {
    /// Removes the filters that a killed agent left.
    pub fn remove_stale(interface: &Link, netlink: &mut Netlink) -> Result<()> {
        if netlink.filters(interface)?.contains(&FILTER_HANDLE) {
            for (name, direction) in INTERFACE_PROGRAMS {
                // One may be missing, if the agent died after it had attached only the other.
                let _ = qdisc_detach_program(&interface.name, direction, name);
            }
            remove_unused_clsact(interface, netlink)?;
        }
        Ok(())
    }

    /// Loads the programs into the kernel, without attaching them.
    pub fn load(object: &mut Ebpf) -> Result<()> {
        for (name, program) in object.programs_mut() {
            <&mut SchedClassifier>::try_from(program)?
                .load()
                .map_err(|error| load_error(name, &error))?;
        }
        Ok(())
    }

    pub fn attach(object: Ebpf, interface: &Link, veth: &PacingVeth) -> Result<Self> {
        let mut attached = Self {
            object: Some(object),
            netlink: Netlink::open()?,
            interface: interface.clone(),
            filter_interfaces: Vec::new(),
            created_clsact: false,
            tcx_links: Vec::new(),
        };
        // These are filters on every kernel, so that queued packets still leave after the agent has
        // died.
        for (name, link, direction) in [
            ("quench_split", &veth.pacer, TcAttachType::Ingress),
            ("quench_stamp", &veth.pacer, TcAttachType::Egress),
            ("quench_leave", &veth.splitter, TcAttachType::Ingress),
        ] {
            attached.add_filter(name, link, direction)?;
        }
        for (name, direction) in INTERFACE_PROGRAMS {
            let first = TcAttachOptions::TcxOrder(LinkOrder::first());
            match attached.program(name)?.attach_with_options(&interface.name, direction, first) {
                Ok(link) => attached.tcx_links.push((name, link)),
                Err(_) => attached.add_filter(name, interface, direction)?,
            }
        }
        Ok(attached)
    }

    fn program(&mut self, name: &str) -> Result<&mut SchedClassifier> {
        let program = self.object.as_mut().and_then(|object| object.program_mut(name));
        Ok(program.with_context(|| format!("the data path has no `{name}`"))?.try_into()?)
    }

    fn add_filter(&mut self, name: &str, link: &Link, direction: TcAttachType) -> Result<()> {
        match self.netlink.qdiscs(link)?.into_iter().find(|qdisc| qdisc.parent == CLSACT_PARENT) {
            Some(other) => ensure!(
                other.kind == "clsact",
                "{} has an ingress qdisc, which excludes the clsact that the agent needs before \
                 Linux 6.6; move its filters to a clsact",
                link.name
            ),
            None => {
                self.netlink.set_qdisc(link, CLSACT_PARENT, CLSACT_HANDLE, Qdisc::Clsact)?;
                self.created_clsact |= link.index == self.interface.index;
            }
        }
        let program = self.program(name)?;
        let mut attach = |priority| {
            let options = NlOptions {
                priority,
                handle: TcHandle::new(FILTER_HANDLE.major, FILTER_HANDLE.minor),
                classid: None,
            };
            program.attach_with_options(&link.name, direction, TcAttachOptions::Netlink(options))
        };
        // All filters of one priority must be of one kind, so try several. With 0, the kernel picks
        // one.
        let attached =
            (1..=16).find_map(|priority| attach(priority).ok()).map_or_else(|| attach(0), Ok);
        attached.with_context(|| format!("cannot attach `{name}` to {}", link.name))?;
        self.filter_interfaces.push(link.clone());
        Ok(())
    }

    /// Fails if someone has detached a link or removed a filter.
    pub fn check(&mut self) -> Result<()> {
        for (name, link) in mem::take(&mut self.tcx_links) {
            // Updating a link with the program that it already has changes nothing, but fails if
            // the link has been detached.
            let program = self.program(name)?;
            let link = program.take_link(link).and_then(|link| program.attach_to_link(link));
            let link =
                link.map_err(|_| anyhow!("`{name}` was detached from {}", self.interface.name))?;
            self.tcx_links.push((name, link));
        }
        for group in self.filter_interfaces.chunk_by(|a, b| a.index == b.index) {
            let filters = self.netlink.filters(&group[0])?;
            let own = filters.iter().filter(|handle| **handle == FILTER_HANDLE).count();
            ensure!(own == group.len(), "a filter of {} was removed", group[0].name);
        }
        Ok(())
    }
}

fn remove_unused_clsact(interface: &Link, netlink: &mut Netlink) -> Result<()> {
    if netlink.filters(interface)?.is_empty() {
        netlink.delete_qdisc(interface, CLSACT_PARENT, CLSACT_HANDLE)?;
    }
    Ok(())
}

impl Drop for TcPrograms {
    fn drop(&mut self) {
        self.object = None;
        if self.created_clsact {
            // This fails if the qdisc or the interface is already gone.
            let _ = remove_unused_clsact(&self.interface, &mut self.netlink);
        }
    }
}
