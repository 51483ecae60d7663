"""The topology of a scenario file: a star, a leaf-spine or any fabric."""

import json
import re
from pathlib import Path
from typing import Any

from mininet.node import Node

from .daemon import quench, run
from .errors import blame
from .file_topo import FileTopo
from .link import QuenchIntf


class DualStackIntf(QuenchIntf):
    """Keeps a known IPv6 address.

    Mininet finds only IPv4 addresses, and its prompt fails on a host that has no address.
    """

    ip: str | None

    def updateIP(self) -> str | None:
        known = self.ip
        self.ip = super().updateIP() or known
        return self.ip


def _interface(node: str, port: int) -> str:
    long = f"{node}-eth{port}"
    return long if re.fullmatch(r"\w[\w.-]{,14}", long, re.ASCII) else f"eth{port}"


def _shaping(port: dict[str, Any]) -> dict[str, Any]:
    return {key: port[key] for key in ("rate", "buffer") if key in port}


class ScenarioTopo(FileTopo):
    """A topology with the names, ports, addresses and delays that the lab gives a scenario."""

    def build(self, path: str | Path) -> None:
        described = json.loads(run(None, quench(), "lab", "describe", "--", str(path)))
        self.fabric = {"forwarding": "bridged"} | described["fabric"]
        self.policy, self.warnings = described["policy"], described["warnings"]
        self.packet_bytes: int = described["packet_bytes"]
        self.needs_routes = True
        self._addresses = {host["name"]: host.get("ip", []) for host in self.fabric["hosts"]}
        with blame(str(path)):
            self._add_fabric(self.fabric["hosts"], self.fabric["switches"])

    def _add_fabric(self, hosts: list[Any], switches: list[Any]) -> None:
        unlinked = {host["name"] for host in hosts}
        for host in hosts:
            self.addHost(host["name"], mac=host["mac"], ip=None)
        for switch in switches:
            self.addSwitch(switch["name"])
        ports = {(it["name"], port["id"]): port for it in switches for port in it["ports"]}
        for near, port in ports.items():
            options = {"delay": port.get("delay"), "params2": _shaping(port)}
            if (peer := port.get("peer")) in unlinked:
                unlinked.remove(peer)
                self._link((peer, 0), near, params1={"rate": port.get("rate")}, **options)
            elif peer:
                name, number = peer.rsplit(":", 1)
                if (far := (name, int(number))) < near:
                    self._link(far, near, params1=_shaping(ports[far]), **options)
        # A host with no link still needs an interface for its agent.
        for name in sorted(unlinked):
            self._link((name, 0), (name, 1))

    def _link(self, near: tuple[str, int], far: tuple[str, int], **options: Any) -> None:
        options |= {"intfName1": _interface(*near), "intfName2": _interface(*far)}
        options |= {"intf": DualStackIntf, "mtu": self.packet_bytes}
        self.addLink(near[0], far[0], near[1], far[1], **options)

    def give_addresses(self, host: Node) -> None:
        """Mininet would give a host only one address."""
        interface, given = host.defaultIntf(), self._addresses.get(host.name, [])
        for address in [given] if isinstance(given, str) else given:
            at_once = ["nodad"] if ":" in address else []
            run(host, "ip", "address", "add", address, "dev", interface.name, *at_once)
            interface.ip = interface.ip or address
