"""Brings the hosts, switches, controller and agents to what a Mininet network is at present."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from mininet.link import Intf
from mininet.net import Mininet
from mininet.node import Node

from .control import ControlPlane
from .daemon import Daemon
from .errors import QuenchError, Warnings, blame
from .fabric import Describer, Description, attached_ends, link_ends
from .file_topo import FileTopo
from .host import HostSetup, Routing
from .interfaces import Interface, InterfaceWatch, set_mtu
from .link import DEFAULT_MTU
from .paths import count_shortest_paths
from .shaping import Shaping, bits_per_second
from .switch import QuenchSwitch

KERNEL_ALGORITHMS = Path("/proc/sys/net/ipv4/tcp_available_congestion_control")


class Deployment:
    """`update` compares and repairs, so the start and every later change take the same steps."""

    def __init__(self, net: Mininet, warnings: Warnings, next_cgroup: Callable[[], str]):
        self._net, self._warnings = net, warnings
        self._topo = net.topo if isinstance(net.topo, FileTopo) else FileTopo()
        given = {"version": 1, "forwarding": net.forwarding} | self._topo.fabric
        self._is_routed = given["forwarding"] == "routed"
        defaults = Shaping(bits_per_second(net.rate), net.buffer)
        self._describer = Describer(given, defaults, net.origins)
        self._hosts: dict[Node, HostSetup] = {}
        self._events_seen: dict[Node, int] = {}
        self._switch_daemons: dict[str, Daemon] = {}
        self.control = ControlPlane(warnings, next_cgroup)

    def start(self, policy: Path | None, metrics_port: int | None) -> None:
        """Checks the network and the policy, and only then starts any daemon."""
        described = self._prepare()
        policy = policy or self.control.policy_file(self._topo.policy, "policy.json")
        plan = self.control.check(described, policy)
        for warning in (*self._topo.warnings, *plan["warnings"], *_sender_warnings(plan)):
            self._warnings.add(warning)
        self._check_paths(described)
        self._raise_mtus(described)
        Mininet.start(self._net)
        new = self._await_switches()
        self.control.start(described, policy, metrics_port)
        self._run_agents(described, new, must_wait=True)

    def update(self) -> None:
        described = self._prepare()
        if is_new := not self.control.is_current(described):
            self.control.check(described, self.control.policy_in_force())
        self._raise_mtus(described)
        for switch in self._net.switches:
            switch.update_ports()
        new = self._await_switches()
        if is_new:
            self.control.reload(described)
        self._run_agents(described, new, must_wait=is_new)

    def has_changed(self, node: Node) -> bool:
        """Whether something has changed the node's interfaces or routes since the last update."""
        seen = self._events_seen.get(node)
        return seen is not None and seen != self._watch(node).count_events()

    def _watch(self, node: Node) -> InterfaceWatch:
        return (node if isinstance(node, QuenchSwitch) else self._hosts[node]).interfaces

    def _read(self, intf: Intf) -> Interface:
        return self._watch(intf.node).get(intf)

    def _prepare(self) -> Description:
        """Sets up the links and the hosts, and describes the result."""
        hosts, switches = self._net.hosts, self._net.switches
        for node in self._hosts.keys() - set(hosts):
            self._hosts.pop(node).interfaces.close()
        self._hosts |= {node: HostSetup(node) for node in hosts if node not in self._hosts}
        self._events_seen = {it: self._watch(it).count_events() for it in (*hosts, *switches)}
        for link in {intf.link for node in (*hosts, *switches) for intf in link_ends(node)}:
            link.changes = self._net.changes
            if link.is_detached:
                continue
            has_end_down = not all(self._read(intf).is_up for intf in link.ends())
            if has_end_down != link.has_end_down:
                link.has_end_down = has_end_down
                link.update_cable()
        for host in self._hosts.values():
            self._set_up_host(host)
        for switch in switches:
            switch.check_queues()
        staying = [switch for switch in switches if switch not in self._net.leaving]
        return self._describer.describe(staying, hosts, self._read, self._packet_bytes())

    def _set_up_host(self, host: HostSetup) -> None:
        ends, is_preferred = attached_ends(host.node), True
        for intf in ends:
            far = intf.link.far_end(intf).node
            with blame(intf.link.origin):
                if rate := self._describer.rate_bps(intf):
                    host.shape(intf, rate, intf.shaping.buffer)
                if self._is_routed and isinstance(far, QuenchSwitch):
                    self._check_can_be_routed(host.node)
                    host.route(intf, Routing(self._describer.switch_mac(far), is_preferred))
                elif self._topo.needs_routes and intf is ends[0] and host.node.inNamespace:
                    host.route(intf, Routing(None, is_preferred=True))
                if isinstance(far, QuenchSwitch):
                    if not is_preferred and host.node.inNamespace:
                        mac = self._describer.switch_mac(far) if self._is_routed else None
                        host.route_by_source(intf, mac)
                    is_preferred = False
        host.default_to_cubic(ends)

    def _check_can_be_routed(self, host: Node) -> None:
        if not host.inNamespace:
            raise QuenchError(
                f"{host} shares the machine's routes, which a routed fabric would replace; give "
                "it a namespace, or use a bridged fabric"
            )
        if host.params.get("defaultRoute") and not self._topo.needs_routes:
            message = "a routed fabric replaces `defaultRoute` by a route through the host's switch"
            self._warnings.add(message, self._net.origins.get(host.name, ""))

    def _ports(self) -> list[Intf]:
        ports = [intf for switch in self._net.switches for intf in switch.data_ports().values()]
        return [port for port in ports if not (port.link and port.link.is_detached)]

    def _raise_mtus(self, described: Description) -> None:
        """The controller wants every port to fit. A host's own MTU still limits its link."""
        for port in self._ports():
            if self._read(port).mtu < described.packet_bytes:
                set_mtu(port, described.packet_bytes)

    def _packet_bytes(self) -> int:
        """Returns the largest MTU of a host on a switch, which every port must be able to carry."""
        ports = self._ports()
        far_ends = {port: port.link.far_end(port) for port in ports if port.link}
        hosts = {port: far for port, far in far_ends.items() if far.node in self._hosts}
        mtus = {self._read(intf).mtu: intf for intf in hosts.values() or ports}
        largest = max(mtus, default=DEFAULT_MTU) if hosts else min(mtus, default=DEFAULT_MTU)
        small = {port: mtu for port in ports if (mtu := self._read(port).mtu) < largest}
        for port, mtu in small.items():
            sender = hosts.get(port, mtus[largest])
            if mtu < (needed := self._read(sender).mtu):
                with blame(port.link.origin if port.link and not self.control.address else ""):
                    raise QuenchError(
                        f"an MTU of {mtu} on {port} would lose the packets of {needed} B from "
                        f"{sender}; give the port an `mtu` of at least that"
                    )
        if hosts and len(mtus) > 1:
            self._warnings.add(
                f"the hosts' MTUs differ, and a queue's packets and bmv2's rates are counted in "
                f"the largest, which is {largest} on {mtus[largest]}"
            )
        return largest

    def _check_paths(self, described: Description) -> None:
        paths = count_shortest_paths(described.fabric)
        apart = next((ends for ends, number in paths.items() if number == 0), None)
        spread = next((ends for ends, number in paths.items() if number > 1), None)
        routers = [host for host in self._net.hosts if len(link_ends(host)) > 1]
        if self._is_routed and apart and routers and not self._topo.fabric:
            raise QuenchError(
                f"no switches join {apart[0]} to {apart[1]}, and a routed fabric does not route "
                f"through a node such as {routers[0]}; use a bridged fabric"
            )
        if not self._is_routed and spread:
            self._warnings.add(
                f"{spread[0]} has {paths[spread]} equal paths to {spread[1]}, and a bridged fabric "
                "uses only one; to spread flows over all of them, "
                + (
                    "give the fabric `forwarding: routed`"
                    if self._topo.fabric
                    else 'start with --forwarding routed (in Python, forwarding="routed")'
                )
            )

    def _await_switches(self) -> list[Daemon]:
        """Waits for the switches that have been started since the last call, and returns them."""
        running = {it.name: it.daemon for it in self._net.switches if it.daemon}
        new = [name for name, it in running.items() if self._switch_daemons.get(name) is not it]
        self._switch_daemons = running
        for name in new:
            self._net[name].await_servers()
        return [running[name] for name in new]

    def _run_agents(self, described: Description, new: list[Daemon], must_wait: bool) -> None:
        hosts = {name: (intf.node, self._read(intf)) for name, intf in described.hosts.items()}
        new = new + self.control.set_agents(hosts)
        if new or must_wait:
            self.control.await_devices(self._switch_daemons, new)

    def stop(self) -> None:
        self.control.stop()
        for host in self._hosts.values():
            host.interfaces.close()


def _sender_warnings(plan: Any) -> list[str]:
    """A program that asks for an algorithm by name fails if only Quench has that algorithm."""
    senders = {host["sender"]["algorithm"] for host in plan["hosts"] if host.get("sender")}
    return [
        f"TCP between the hosts gets {name} from the policy; leave out iperf3's `-C {name}`, "
        "because the kernel has no algorithm loaded under that name"
        for name in sorted(senders - set(KERNEL_ALGORITHMS.read_text().split()))
    ]
