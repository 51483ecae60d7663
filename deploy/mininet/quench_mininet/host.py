"""Makes a Mininet host send as a lab's host does, and keeps it so when its interfaces change."""

from dataclasses import dataclass
from ipaddress import ip_interface

from mininet.link import Intf
from mininet.node import Node

from .daemon import run
from .errors import QuenchError
from .interfaces import (
    ADDRESS_EVENTS,
    LINK_EVENTS,
    ROUTE_EVENTS,
    Interface,
    InterfaceWatch,
    set_ip_options,
)

# A switch has no IP address, so these link-local addresses stand for it as a gateway.
GATEWAYS = {"-4": "169.254.0.1", "-6": "fe80::1"}
# The default route of a host's further link has this metric plus its port, which is above Linux's
# default in both families. That number is also the link's own routing table.
FURTHER_LINK_METRIC = 2000
ETHERNET_HEADER_BYTES = 14


@dataclass(frozen=True)
class Routing:
    """A default route through the switch that has this address, or with None an on-link one."""

    switch_mac: str | None
    is_preferred: bool


def _family(address: str) -> str:
    return "-6" if ":" in address else "-4"


def _families(interface: Interface) -> set[str]:
    return set(map(_family, interface.addresses))


def _via_switch(family: str) -> list[str]:
    return ["via", GATEWAYS[family], *(["onlink"] if family == "-4" else [])]


class HostSetup:
    """Each method makes its change only if the host does not have it already."""

    def __init__(self, node: Node):
        self.node = node
        self.interfaces = InterfaceWatch(node, LINK_EVENTS | ADDRESS_EVENTS | ROUTE_EVENTS)
        # These have what was last applied to each interface, by the interface's index.
        self._shapers: dict[int, list[str]] = {}
        self._routes: dict[int, object] = {}
        self._source_routes: dict[int, object] = {}
        self._events_at_cubic = -1
        if node.inNamespace:
            # A link that is down only loses its carrier, and its routes must not be used then.
            ignore = "all/ignore_routes_with_linkdown"
            set_ip_options(node, ("ipv4", ignore), ("ipv6", ignore))

    def shape(self, intf: Intf, rate_bps: int, buffer: str | None) -> None:
        interface = self.interfaces.get(intf)
        frame = interface.mtu + ETHERNET_HEADER_BYTES
        limit = "4mb" if buffer is None else str(_packets(intf, buffer) * frame)
        burst = frame + 8 + rate_bps // 32_000
        bucket = ["rate", f"{rate_bps}bit", "burst", str(burst), "limit", limit]
        if self._shapers.get(interface.index) == bucket:
            return
        if interface.index not in self._shapers and (kind := self.interfaces.added_qdisc(intf)):
            raise QuenchError(
                f"{intf} has a {kind} qdisc, where Quench puts the link's rate; remove it, and "
                "give the link `bw`, `delay` or `loss` instead"
            )
        device = ["dev", intf.name]
        run(self.node, "tc", "qdisc", "replace", *device, "root", "handle", "1:", "tbf", *bucket)
        # As in the lab, a GSO packet lasts at most 50 us. Longer bursts make DCTCP unfair.
        segments = min(max(rate_bps // (20_000 * 8 * frame), 1), 65535)
        run(self.node, "ip", "link", "set", *device, "gso_max_segs", str(segments))
        self._shapers[interface.index] = bucket

    def _read_and_forget_lost_routes(self, intf: Intf) -> Interface:
        """Linux drops an interface's routes and neighbors when it goes down or is readdressed."""
        interface = self.interfaces.get(intf)
        if interface.is_up and self.interfaces.take_reset(interface.index):
            self._routes.pop(interface.index, None)
            self._source_routes.pop(interface.index, None)
        return interface

    def route(self, intf: Intf, routing: Routing) -> None:
        interface = self._read_and_forget_lost_routes(intf)
        wanted = (routing, interface.mac, interface.addresses)
        if not interface.is_up or self._routes.get(interface.index) == wanted:
            return
        device = ["dev", intf.name]
        metric = ["metric", str(FURTHER_LINK_METRIC + self.node.ports[intf])]
        for family in _families(interface):
            ip, via = ["ip", family], []
            if routing.switch_mac:
                # No other host of a routed fabric is on-link, so the subnet's route goes too.
                run(self.node, *ip, "route", "flush", *device)
                neighbor = [GATEWAYS[family], "lladdr", routing.switch_mac]
                run(self.node, *ip, "neigh", "replace", *neighbor, *device)
                via = _via_switch(family)
            default = ["default", *via, *device, *([] if routing.is_preferred else metric)]
            run(self.node, *ip, "route", "replace", *default)
        self._routes[interface.index] = wanted

    def route_by_source(self, intf: Intf, switch_mac: str | None) -> None:
        """Makes what is sent from the addresses of a further link leave through that link.

        Otherwise Linux would use the first link, while the notifications come back on this one.
        """
        interface = self._read_and_forget_lost_routes(intf)
        wanted = (switch_mac, interface.addresses)
        if not interface.is_up or self._source_routes.get(interface.index) == wanted:
            return
        # Each interface must answer ARP for its own addresses alone.
        set_ip_options(self.node, ("ipv4", "all/arp_ignore"), ("ipv4", "all/arp_announce"))
        table = ["table", str(FURTHER_LINK_METRIC + self.node.ports[intf])]
        for family in _families(interface):
            run(self.node, "ip", family, "rule", "flush", *table)
        for address in interface.addresses:
            family, own = _family(address), ip_interface(address)
            route = ["default", *_via_switch(family)] if switch_mac else [str(own.network)]
            route += ["dev", intf.name, "congctl", "cubic"]
            run(self.node, "ip", family, "route", "replace", *route, *table)
            run(self.node, "ip", family, "rule", "add", "from", str(own.ip), *table)
        self._source_routes[interface.index] = wanted

    def default_to_cubic(self, intfs: list[Intf]) -> None:
        """Makes TCP use CUBIC unless the policy has a sender: the machine's default may be BBR."""
        if self.interfaces.count_events() == self._events_at_cubic:
            return
        for intf in intfs:
            for family in _families(self.interfaces.get(intf)):
                ip, device = ["ip", "-oneline", family, "route"], ["dev", intf.name]
                for route in run(self.node, *ip, "show", *device).splitlines():
                    words = [word for word in route.split() if word not in ("dead", "linkdown")]
                    # A route that expires is the kernel's, from a router advertisement.
                    if {"congctl", "expires", "nexthop"} & set(words) or route.startswith("fe80:"):
                        continue
                    # `change` would take the first route to the prefix, whatever its interface.
                    run(self.node, *ip, "delete", *words, *device)
                    run(self.node, *ip, "append", *words, *device, "congctl", "cubic")
        self._events_at_cubic = self.interfaces.count_events()


def _packets(intf: Intf, buffer: str) -> int:
    number = buffer.removesuffix("pkt").strip()
    if not number.isdecimal() or number == buffer.strip():
        raise QuenchError(f"the buffer of {intf} cannot be {buffer!r}; write one such as '100 pkt'")
    return int(number)
