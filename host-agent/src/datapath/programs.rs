//! Attaches the programs, ahead of any others on the interface.
//!
//! From Linux 6.6 those on the interface are `tcx` links, which end with the process. Before it they
//! are filters of a `clsact` qdisc, which outlive a killed agent but do nothing once its lease ends.

use anyhow::{Context, Result, anyhow, ensure};
use aya::Ebpf;
use aya::programs::tc::{
    NlOptions, SchedClassifierLinkId, TcAttachOptions, TcHandle, qdisc_detach_program,
};
use aya::programs::{LinkOrder, SchedClassifier, TcAttachType};
use quench_linux::qdisc::{HOOKS, Handle, Qdisc};
use quench_linux::{Link, Netlink};

use crate::bpf::refusal;

use super::detour::Detour;

const ON_INTERFACE: [(&str, TcAttachType); 2] =
    [("quench_enter", TcAttachType::Egress), ("quench_listen", TcAttachType::Ingress)];
/// It marks a filter as Quench's.
const FILTER: Handle = Handle { major: 0x7163, minor: 1 };

pub struct Hooks {
    /// Dropping it detaches the programs.
    programs: Option<Ebpf>,
    netlink: Netlink,
    interface: Link,
    /// The link of each filter.
    filtered: Vec<Link>,
    made_clsact: bool,
    /// The `tcx` links, by their programs' names.
    links: Vec<(&'static str, SchedClassifierLinkId)>,
}

impl Hooks {
    /// Removes the filters that a killed agent left.
    pub fn remove_leftovers(interface: &Link, netlink: &mut Netlink) -> Result<()> {
        if netlink.filters(interface)?.contains(&FILTER) {
            for (name, side) in ON_INTERFACE {
                // The agent may have died between the two.
                let _ = qdisc_detach_program(&interface.name, side, name);
            }
            remove_unused_clsact(interface, netlink)?;
        }
        Ok(())
    }

    pub fn verify(programs: &mut Ebpf) -> Result<()> {
        for (name, program) in programs.programs_mut() {
            <&mut SchedClassifier>::try_from(program)?
                .load()
                .map_err(|error| refusal(name, &error))?;
        }
        Ok(())
    }

    pub fn attach(programs: Ebpf, interface: &Link, detour: &Detour) -> Result<Self> {
        let mut hooks = Self {
            programs: Some(programs),
            netlink: Netlink::open()?,
            interface: interface.clone(),
            filtered: Vec::new(),
            made_clsact: false,
            links: Vec::new(),
        };
        // These are filters on every kernel, so that what waits still leaves once the agent is dead.
        for (name, link, side) in [
            ("quench_split", &detour.pacer, TcAttachType::Ingress),
            ("quench_stamp", &detour.pacer, TcAttachType::Egress),
            ("quench_leave", &detour.splitter, TcAttachType::Ingress),
        ] {
            hooks.add_filter(name, link, side)?;
        }
        for (name, side) in ON_INTERFACE {
            let first = TcAttachOptions::TcxOrder(LinkOrder::first());
            match hooks.program(name)?.attach_with_options(&interface.name, side, first) {
                Ok(link) => hooks.links.push((name, link)),
                Err(_) => hooks.add_filter(name, interface, side)?,
            }
        }
        Ok(hooks)
    }

    fn program(&mut self, name: &str) -> Result<&mut SchedClassifier> {
        let program = self.programs.as_mut().and_then(|programs| programs.program_mut(name));
        Ok(program.with_context(|| format!("the data path has no `{name}`"))?.try_into()?)
    }

    fn add_filter(&mut self, name: &str, link: &Link, side: TcAttachType) -> Result<()> {
        match self.netlink.qdiscs(link)?.into_iter().find(|qdisc| qdisc.parent == HOOKS[0]) {
            Some(other) => ensure!(
                other.kind == "clsact",
                "{} has an ingress qdisc, which excludes the clsact that the agent needs before \
                 Linux 6.6; move its filters to a clsact",
                link.name
            ),
            None => {
                self.netlink.set_qdisc(link, HOOKS[0], HOOKS[1], Qdisc::Hooks)?;
                self.made_clsact |= link.index == self.interface.index;
            }
        }
        let program = self.program(name)?;
        let mut attach = |priority| {
            let options = NlOptions {
                priority,
                handle: TcHandle::new(FILTER.major, FILTER.minor),
                classid: None,
            };
            program.attach_with_options(&link.name, side, TcAttachOptions::Netlink(options))
        };
        // A priority holds filters of one kind. With 0, the kernel picks one.
        let attached =
            (1..=16).find_map(|priority| attach(priority).ok()).map_or_else(|| attach(0), Ok);
        attached.with_context(|| format!("cannot attach `{name}` to {}", link.name))?;
        self.filtered.push(link.clone());
        Ok(())
    }

    /// Fails if someone has detached a link or removed a filter.
    pub fn check(&mut self) -> Result<()> {
        for (name, link) in std::mem::take(&mut self.links) {
            // To give a link the program that it has changes nothing, and fails once it is detached.
            let program = self.program(name)?;
            let link = program.take_link(link).and_then(|link| program.attach_to_link(link));
            let link =
                link.map_err(|_| anyhow!("`{name}` was detached from {}", self.interface.name))?;
            self.links.push((name, link));
        }
        for same in self.filtered.chunk_by(|a, b| a.index == b.index) {
            let filters = self.netlink.filters(&same[0])?;
            let own = filters.iter().filter(|handle| **handle == FILTER).count();
            ensure!(own == same.len(), "a filter of {} was removed", same[0].name);
        }
        Ok(())
    }
}

fn remove_unused_clsact(interface: &Link, netlink: &mut Netlink) -> Result<()> {
    if netlink.filters(interface)?.is_empty() {
        netlink.delete_qdisc(interface, HOOKS[0], HOOKS[1])?;
    }
    Ok(())
}

impl Drop for Hooks {
    fn drop(&mut self) {
        self.programs = None;
        if self.made_clsact {
            // It fails if the qdisc or the interface is gone already.
            let _ = remove_unused_clsact(&self.interface, &mut self.netlink);
        }
    }
}
