//! Finds what this machine lacks, by trying each kernel feature in a temporary network namespace.

use anyhow::{Context, Result, ensure};
use quench_agent::Algorithm;
use quench_congestion::sender::Sender;
use quench_linux::process::{is_root, which};
use quench_linux::qdisc::{Handle, Qdisc};
use quench_linux::{
    Cgroup, DefaultRoute, FrameFilter, Link, Namespace, Netlink, PacketSocket, VethEnd, offload,
};
use quench_targets::v1model::BMV2_PROGRAM;
use quench_units::{Bytes, Fraction, Rate};

use crate::Check;

fn check(name: &'static str, required: bool, outcome: Result<String>, fix: &'static str) -> Check {
    let ok = outcome.is_ok();
    let detail = outcome.unwrap_or_else(|error| format!("{error:#}"));
    Check { name, required, ok, examined: true, detail, fix: (!ok).then(|| fix.into()) }
}

fn find_program(name: &str) -> Result<String> {
    Ok(which(name).with_context(|| format!("{name} is not on PATH"))?.display().to_string())
}

pub fn examine() -> Vec<Check> {
    let root = || {
        ensure!(is_root(), "the lab and the agent need it, and so do the checks of the kernel");
        Ok("yes".into())
    };
    let mut checks = vec![check("root", true, root(), "sudo quench doctor")];
    if is_root() {
        let inside = Namespace::create()
            .and_then(|namespace| namespace.run(|| Ok(kernel_checks(&namespace))));
        let found =
            inside.as_ref().map(|_| "yes".into()).map_err(|error| anyhow::anyhow!("{error}"));
        checks.push(check("network namespaces", true, found, "in a container, add --privileged"));
        let fix = "mount cgroup2 for writing; in a container, add --privileged";
        checks.push(check("cgroup v2", true, try_cgroup(), fix));
        checks.extend(inside.unwrap_or_default());
    }
    checks.extend([
        check(
            "bmv2",
            false,
            find_program(BMV2_PROGRAM),
            "install p4lang's `p4lang-bmv2` package; until then the embedded switch is used",
        ),
        check("Mininet", false, find_program("mnexec"), "sudo apt install mininet"),
    ]);
    checks
}

/// Tries to make a cgroup. An agent sets the congestion control of connections through a cgroup,
/// and a lab makes one for its agents.
fn try_cgroup() -> Result<String> {
    let id = std::process::id();
    Cgroup::of(id)?.create_child(&format!("quench-doctor-{id}"))?.remove()?;
    Ok("yes".into())
}

fn create_veth(namespace: &Namespace) -> Result<(Netlink, Link)> {
    let mut netlink = Netlink::open()?;
    let end = |name| VethEnd { name, namespace, mac: None };
    netlink.add_veth(&end("near"), &end("far"), Bytes(1500))?;
    offload::disable("near")?;
    let link = netlink.link("near")?;
    Ok((netlink, link))
}

/// The calling thread must be inside `namespace`.
fn kernel_checks(namespace: &Namespace) -> Vec<Check> {
    let done = |outcome: std::io::Result<()>| Ok(outcome.map(|()| "yes".to_owned())?);
    let mut checks = Vec::new();
    match create_veth(namespace) {
        Err(error) => checks.push(check("veth", true, Err(error), "sudo modprobe veth")),
        Ok((mut netlink, link)) => {
            let bucket = Qdisc::TokenBucket {
                rate: Rate::from_mbps(1),
                burst: Bytes(2000),
                limit: Bytes(2000),
            };
            let mut add = |major, qdisc| {
                done(netlink.set_qdisc(&link, Handle::ROOT, Handle { major, minor: 0 }, qdisc))
            };
            let socket = done(PacketSocket::open(&link, FrameFilter::All).map(drop));
            checks.extend([
                check("veth", true, done(Ok(())), ""),
                check("packet sockets", true, socket, "sudo modprobe af_packet"),
                check("TBF qdisc", true, add(1, bucket), "sudo modprobe sch_tbf"),
                check(
                    "HTB qdisc",
                    true,
                    add(2, Qdisc::Htb { default_class: 1 }),
                    "sudo modprobe sch_htb",
                ),
            ]);
            let route = DefaultRoute {
                ecn: false,
                ipv6: false,
                gateway: None,
                congestion_control: "reno",
                mark: Some(1),
            };
            let added =
                netlink.set_up(&link).and_then(|()| netlink.add_default_route(&link, route));
            let fix = "for a flow's own `sender`, use a kernel with CONFIG_IP_MULTIPLE_TABLES";
            checks.push(check("routing rules", false, done(added), fix));
        }
    }
    let sender = |sender: Sender| {
        let algorithm = sender.algorithm();
        let provided = Algorithm::provide(sender, (namespace.id()?, "doctor"))?;
        Ok(if provided.name() == algorithm { "the kernel's own" } else { "Quench's own, in eBPF" }
            .into())
    };
    checks.extend([
        check("CUBIC", true, sender(Sender::Cubic), "sudo modprobe tcp_cubic"),
        check(
            "DCTCP",
            true,
            sender(Sender::Dctcp { g: Fraction::new(1, 16) }),
            "use Linux 6.1 or later with BTF (CONFIG_DEBUG_INFO_BTF); in a container, add --privileged",
        ),
    ]);
    checks
}
