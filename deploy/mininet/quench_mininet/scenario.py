"""The topology of a scenario file: a star, a leaf-spine or any fabric."""

import json
import re
from pathlib import Path
from typing import Any

from mininet.link import Intf
from mininet.net import Mininet
from mininet.topo import Topo

from .daemon import quench, run
from .fabric import addresses_of


class DualStackIntf(Intf):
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


class ScenarioTopo(Topo):
    """A topology with the names, ports, addresses and delays that the lab gives a scenario."""

    def build(self, path: str | Path) -> None:
        described = json.loads(run(None, quench(), "lab", "describe", "--", str(path)))
        self.fabric: dict[str, Any] = described["fabric"]
        self.policy: dict[str, Any] = described["policy"]
        self.warnings: list[str] = described["warnings"]
        self.packet_bytes: int = described["packet_bytes"]
        hosts, switches = self.fabric["hosts"], self.fabric["switches"]
        unlinked = {host["name"] for host in hosts}
        for host in hosts:
            self.addHost(host["name"], mac=host["mac"], ip=None)
        for switch in switches:
            self.addSwitch(switch["name"])

        for switch in switches:
            for port in (port for port in switch["ports"] if "peer" in port):
                near, peer = (switch["name"], port["id"]), port["peer"]
                delay = port.get("delay", "0 s")
                if peer in unlinked:
                    unlinked.remove(peer)
                    self._link((peer, 0), near, delay=delay)
                else:
                    name, number = peer.rsplit(":", 1)
                    if near < (name, int(number)):
                        self._link(near, (name, int(number)), delay=delay)
        # A host with no link still needs an interface for its agent.
        for name in sorted(unlinked):
            self._link((name, 0), (name, 1))

    def _link(self, near: tuple[str, int], far: tuple[str, int], **options: str) -> None:
        names = {"intfName1": _interface(*near), "intfName2": _interface(*far)}
        self.addLink(near[0], far[0], near[1], far[1], intf=DualStackIntf, **names, **options)

    def configure(self, net: Mininet) -> None:
        """Sets the MTU and the addresses of a network that was built from this topology."""
        mtu = str(self.packet_bytes)
        for interface in (end for link in net.links for end in (link.intf1, link.intf2)):
            run(interface.node, "ip", "link", "set", "dev", interface.name, "mtu", mtu)
        for host in self.fabric["hosts"]:
            interface = net[host["name"]].defaultIntf()
            for address in addresses_of(host):
                at_once = ["nodad"] if ":" in address else []
                add = ["ip", "address", "add", address, "dev", interface.name, *at_once]
                run(interface.node, *add)
                interface.ip = interface.ip or address
