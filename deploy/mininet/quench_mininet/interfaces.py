"""Reads and sets a node's interfaces in the kernel, and notices when a command changes them."""

import ctypes
import errno
import json
import os
import socket
import struct
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

from mininet.link import Intf
from mininet.node import Node

from .daemon import run
from .errors import QuenchError

# These are from <linux/rtnetlink.h>, <linux/if.h> and <linux/sched.h>.
LINK_EVENTS, QDISC_EVENTS = 0x1, 0x8
ADDRESS_EVENTS, ROUTE_EVENTS = 0x10 | 0x100, 0x40 | 0x400
RTM_NEWLINK, RTM_DELADDR, IFF_UP, CLONE_NEWNET = 16, 21, 0x1, 0x4000_0000
# An event's type, and for a link or an address the interface's index. A link's flags come next.
EVENT = struct.Struct("=4xH14xiI")


@dataclass(frozen=True)
class Interface:
    name: str
    index: int
    mac: str
    mtu: int
    is_up: bool
    qdisc: str
    # The global addresses, each with its prefix length.
    addresses: tuple[str, ...]


def _subscribe(node: Node, events: int) -> socket.socket:
    """Moves the calling thread into the node's namespace for good, and listens there."""
    with open(f"/proc/{node.pid}/ns/net") as namespace:
        if ctypes.CDLL(None, use_errno=True).setns(namespace.fileno(), CLONE_NEWNET) != 0:
            raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    listener = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW | socket.SOCK_NONBLOCK)
    listener.bind((0, events))
    return listener


class InterfaceWatch:
    """A node's interfaces, which are read again only after the kernel has reported an event."""

    def __init__(self, node: Node, events: int):
        self._node = node
        with ThreadPoolExecutor(1) as thread:
            self._listener = thread.submit(_subscribe, node, events).result()
        self._interfaces: dict[str, Interface] | None = None
        self._resets: set[int] = set()
        self._events = 0

    def count_events(self) -> int:
        """Returns a number that rises whenever something has changed."""
        while True:
            try:
                kind, index, flags = EVENT.unpack(self._listener.recv(EVENT.size))
                if kind == RTM_DELADDR or (kind == RTM_NEWLINK and not flags & IFF_UP):
                    self._resets.add(index)
            except BlockingIOError:
                return self._events
            except OSError as error:
                if error.errno != errno.ENOBUFS:
                    raise
            self._events += 1
            self._interfaces = None

    def take_reset(self, index: int) -> bool:
        """Returns whether an interface was down or lost an address since this was last asked."""
        self.count_events()
        was_reset = index in self._resets
        self._resets.discard(index)
        return was_reset

    def get(self, intf: Intf | str) -> Interface:
        self.count_events()
        if self._interfaces is None:
            self._interfaces = {it.name: it for it in self._read()}
        if str(intf) not in self._interfaces:
            raise QuenchError(
                f"{self._node} has no interface {intf}; to remove or rename an interface, use "
                "Mininet's `delLink` or `rename`"
            )
        return self._interfaces[str(intf)]

    def _read(self) -> list[Interface]:
        return [
            Interface(
                name=it["ifname"],
                index=it["ifindex"],
                mac=it.get("address", ""),
                mtu=it["mtu"],
                is_up="UP" in it["flags"],
                qdisc=it["qdisc"],
                addresses=tuple(
                    f"{address['local']}/{address['prefixlen']}"
                    for address in it["addr_info"]
                    if address["scope"] == "global"
                ),
            )
            for it in json.loads(run(self._node, "ip", "-json", "address", "show"))
        ]

    def added_qdisc(self, intf: Intf) -> str | None:
        """Returns the kind of the interface's root qdisc, unless that is the kernel's default."""
        if self.get(intf).qdisc == "noqueue":
            return None
        qdiscs = json.loads(run(self._node, "tc", "-json", "qdisc", "show", "dev", intf.name))
        return next((it["kind"] for it in qdiscs if it.get("root") and it["handle"] != "0:"), None)

    def close(self) -> None:
        self._listener.close()


def read_mtu(intf: Intf) -> int:
    return int(
        json.loads(run(intf.node, "ip", "-json", "link", "show", "dev", intf.name))[0]["mtu"]
    )


def set_mtu(intf: Intf, mtu: int) -> None:
    run(intf.node, "ip", "link", "set", "dev", intf.name, "mtu", str(mtu))


def set_ip_options(node: Node, *settings: tuple[str, str]) -> None:
    """Turns on options such as ("ipv6", "default/disable_ipv6"), in the families Linux has."""
    paths = [Path("/proc/sys/net", family, "conf", option) for family, option in settings]
    if present := [str(path) for path in paths if path.exists()]:
        run(node, "tee", *present, stdin="1")


def disable_ipv6(node: Node) -> None:
    """Keeps a node's future interfaces from sending frames, which bmv2 would take as input."""
    set_ip_options(node, ("ipv6", "default/disable_ipv6"))


def disable_offloads(intf: Intf) -> None:
    """With offloads, frames have unfinished checksums and can be larger than the MTU."""
    features = [word for name in ("tso", "gso", "gro", "sg", "tx", "rx") for word in (name, "off")]
    run(intf.node, "ethtool", "-K", intf.name, *features)
    if "tx-checksumming: on" in run(intf.node, "ethtool", "-k", intf.name):
        raise QuenchError(f"checksum offload stays on for {intf}", bad_input=False)
