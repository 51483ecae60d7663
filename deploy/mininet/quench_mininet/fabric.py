"""Describes a Mininet network as a fabric file."""

import json
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path
from typing import Any

from mininet.link import Intf
from mininet.node import Node

from .errors import QuenchError, located
from .interfaces import Interface
from .link import QuenchIntf, QuenchLink
from .shaping import Shaping
from .switch import QuenchSwitch

Entry = dict[str, Any]


@dataclass
class Description:
    fabric: Entry
    # The interface behind each of the fabric's hosts.
    hosts: dict[str, QuenchIntf] = field(default_factory=dict)
    # Where the user made each switch, port and host, in the order in which the file has them.
    origins: list[str] = field(default_factory=list)
    packet_bytes: int = 0

    def text(self) -> str:
        return json.dumps(self.fabric, indent=1, ensure_ascii=False)

    def explain(self, error: QuenchError, path: Path) -> QuenchError:
        """Replaces the lines of the fabric file, which the user never wrote, by the user's own."""
        lines = self.text().split("\n")

        def origin(line: str) -> str:
            # Only the file itself and the entries of its lists open with a brace on its own line.
            entries = sum(text.strip() == "{" for text in lines[1 : int(line)])
            return self.origins[entries - 1] if entries else "the network"

        message = str(error)
        place = re.compile(rf"\S*{re.escape(path.name)}:(\d+):\d+")
        if not place.search(message):
            return error
        message = re.sub(r"on line (\d+)", lambda it: f"by {origin(it[1])}", message)
        return QuenchError(place.sub(lambda it: origin(it[1]), message))


def link_ends(node: Node) -> list[QuenchIntf]:
    """Returns the node's interfaces that have a link."""
    ends = [intf for intf in node.intfList() if intf.link]
    for intf in ends:
        if not isinstance(intf.link, QuenchLink):
            kind = type(intf.link).__name__
            raise QuenchError(f"{intf.link} was made as a {kind}; make it with `net.addLink`")
    return ends


def attached_ends(node: Node) -> list[QuenchIntf]:
    """Returns the node's interfaces whose link is in the fabric."""
    return [intf for intf in link_ends(node) if not intf.link.is_detached]


class Describer:
    """Keeps the names and addresses that it gives out, so that a change moves no other device.

    `given` has the keys of the fabric that a topology cannot express, as a scenario's fabric does.
    `defaults` is for the ends of links that have no rate or buffer, and that `given` does not list.
    """

    def __init__(self, given: Entry, defaults: Shaping, origins: dict[str, str]):
        self._given, self._defaults, self._origins = given, defaults, origins
        self._given_switches = {it["name"]: it for it in given.get("switches", [])}
        self._given_hosts = {it["name"]: it for it in given.get("hosts", [])}
        self._given_ports = {
            (name, port["id"]): port
            for name, switch in self._given_switches.items()
            for port in switch["ports"]
        }
        self._macs = {name: switch["mac"] for name, switch in self._given_switches.items()}
        self._numbers = count(1)
        self._host_names: dict[Intf, str] = {}

    def switch_mac(self, switch: Node) -> str:
        if switch.name not in self._macs:
            self._macs[switch.name] = (0x0600_0000_0000 + next(self._numbers)).to_bytes(6).hex(":")
        return str(self._macs[switch.name])

    def rate_bps(self, intf: Intf) -> int | None:
        return getattr(intf, "shaping", Shaping()).rate_bps or self._defaults_of(intf).rate_bps

    def _defaults_of(self, intf: Intf) -> Shaping:
        ends = intf.link.ends() if intf.link else [intf]
        is_given = any((it.node.name, it.node.ports[it]) in self._given_ports for it in ends)
        return Shaping() if is_given else self._defaults

    def describe(
        self,
        switches: list[QuenchSwitch],
        hosts: list[Node],
        read: Callable[[Intf], Interface],
        packet_bytes: int,
    ) -> Description:
        usable = {intf for switch in switches for intf in switch.data_ports().values()}
        usable |= {intf for host in hosts for intf in link_ends(host)}
        ports = {
            intf
            for intf in usable
            if not intf.link or (not intf.link.is_detached and usable >= {*intf.link.ends()})
        }
        self._name_hosts(hosts, ports)
        places = dict(zip(self._given_switches, count()))
        switches = sorted(switches, key=lambda switch: places.get(switch.name, len(places)))
        described = Description(self._given | {"packet_size": f"{packet_bytes} B"})
        described.packet_bytes = packet_bytes
        described.fabric["switches"] = [self._switch(it, ports, described) for it in switches]
        described.fabric["hosts"] = []
        names = set(self._host_names.values())
        for intf, name in self._host_names.items():
            interface = read(intf)
            entry = self._given_hosts.get(name, {}) | {"name": name, "mac": interface.mac}
            if name != intf.node.name and intf.node.name in names:
                entry["link_of"] = intf.node.name
            entry["ip"] = sorted(address.split("/")[0] for address in interface.addresses)
            described.fabric["hosts"].append({key: it for key, it in entry.items() if it})
            described.hosts[name] = intf
            described.origins.append(located(self._origins.get(intf.node.name, ""), f"host {name}"))
        return described

    def _name_hosts(self, hosts: list[Node], ports: set[Intf]) -> None:
        """A fabric lists a node once for each link to a switch."""
        names = {}
        for host in hosts:
            ends = attached_ends(host)
            attached = [
                intf
                for intf in ends
                if intf in ports and isinstance(intf.link.far_end(intf).node, QuenchSwitch)
            ]
            listed = attached or ends[:1]
            taken = {self._host_names.get(intf) for intf in listed}
            for intf in listed:
                further = f"{host}-{intf.name.removeprefix(f'{host}-')}"
                fresh = further if host.name in taken else host.name
                names[intf] = self._host_names.get(intf, fresh)
                taken.add(names[intf])
        self._host_names = names

    def _switch(self, switch: QuenchSwitch, ports: set[Intf], described: Description) -> Entry:
        given: Entry = self._given_switches.get(switch.name, {})
        origin = self._origins.get(switch.name, "")
        # A port of a given fabric that has no peer has no interface either.
        entries = {it["id"]: (it, origin) for it in given.get("ports", []) if "peer" not in it}
        for intf in (intf for intf in switch.intfList() if intf in ports):
            entry = self._port(intf)
            entries[entry["id"]] = (entry, intf.link.origin if intf.link else origin)
        order = list(dict.fromkeys([*(it["id"] for it in given.get("ports", [])), *entries]))
        listed = [entries[port] for port in order if port in entries]
        described.origins.append(located(origin, f"switch {switch}"))
        described.origins += [located(at, f"port {it['id']} of {switch}") for it, at in listed]
        own = {"mac": self.switch_mac(switch), "ports": [entry for entry, _ in listed]}
        return given | switch.describe() | own

    def _port(self, intf: Intf) -> Entry:
        number, rate = intf.node.ports[intf], self.rate_bps(intf)
        buffer = getattr(intf, "shaping", Shaping()).buffer or self._defaults_of(intf).buffer
        entry = {"id": number, "rate": rate and f"{rate} b/s", "buffer": buffer}
        if intf.link:
            far = intf.link.far_end(intf)
            is_switch = isinstance(far.node, QuenchSwitch)
            peer = f"{far.node}:{far.node.ports[far]}" if is_switch else self._host_names[far]
            # A fabric's link has one delay, and the mean of both ways gives the same round trip.
            delay = sum(end.shaping.impairment.delay_ns for end in intf.link.ends()) // 2
            entry |= {"delay": f"{delay} ns" if delay else None, "peer": peer}
        merged = self._given_ports.get((intf.node.name, number), {}) | entry
        return {key: value for key, value in merged.items() if value is not None}
