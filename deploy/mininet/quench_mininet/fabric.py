"""Describes a Mininet network as a fabric file."""

import json
from typing import Any

from mininet.node import Node, Switch

from .daemon import QuenchError, run
from .switch import QuenchSwitch


def common_mtu(nodes: list[Node]) -> int:
    """Returns the MTU that every interface must share.

    A software switch silently loses a frame that is too large for a port.
    """
    mtus = {}
    for node in nodes:
        for link in json.loads(run(node, "ip", "-json", "link", "show", "type", "veth")):
            mtus[int(link["mtu"])] = link["ifname"]
    if len(mtus) > 1:
        each = ", ".join(f"{mtu} on {name}" for mtu, name in mtus.items())
        raise QuenchError(f"MTUs differ ({each}); give every interface the same")
    return next(iter(mtus), 1500)


def addresses_of(host: dict[str, Any]) -> list[str]:
    """Returns the IP addresses of a host's entry in a fabric file."""
    given = host.get("ip", [])
    return [given] if isinstance(given, str) else list(given)


def _describe_host(host: Node) -> dict[str, Any]:
    interface = host.defaultIntf()
    (shown,) = json.loads(run(host, "ip", "-json", "address", "show", "dev", interface.name))
    addresses = [found["local"] for found in shown["addr_info"] if found["scope"] == "global"]
    entry = {"name": host.name, "mac": interface.updateMAC()}
    return {**entry, "ip": addresses} if addresses else entry


def describe(
    switches: list[QuenchSwitch], hosts: list[Node], rate: str, buffer: str, forwarding: str
) -> dict[str, Any]:
    """Returns the fabric file's contents. `rate` and `buffer` are for links that have none."""

    def port(switch: QuenchSwitch, number: int, link: Any) -> dict[str, Any]:
        far = link.far_end(switch)
        is_switch = isinstance(far.node, Switch)
        peer = f"{far.node.name}:{far.node.ports[far]}" if is_switch else far.node.name
        queue = {"rate": link.rate or rate, "buffer": link.buffer or buffer}
        delay = {"delay": f"{link.delay_ns} ns"} if link.delay_ns else {}
        return {"id": number, **queue, **delay, "peer": peer}

    fabric: dict[str, Any] = {"version": 1, "packet_size": f"{common_mtu([*switches, *hosts])} B"}
    fabric["switches"] = [
        {**s.describe(), "ports": [port(s, n, intf.link) for n, intf in s.data_ports().items()]}
        for s in switches
    ]
    fabric["hosts"] = [_describe_host(host) for host in hosts]
    fabric["forwarding"] = forwarding
    for number, switch in enumerate(fabric["switches"], 1):
        switch["mac"] = (0x0600_0000_0000 + number).to_bytes(6).hex(":")
    return fabric
